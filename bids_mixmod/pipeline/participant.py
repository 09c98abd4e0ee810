"""The work that both commands share: plan the steps, run those that are due, and sum up."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ..analysis.cleaning import estimate_brain_voxels, spooled_megabytes
from ..analysis.decomposition import bytes_to_hold
from ..derivatives.comparison import ASSUMED, assumed
from ..derivatives.folder import Review
from ..derivatives.inputs import read_inputs
from ..derivatives.root import page_of
from ..derivatives.steps import Step, plan_steps, refuse_conflicts, results_locked
from ..errors import FILE_ONLY, Failure
from ..group.outdated import mark_group_outputs
from ..ica.order import MOST_COMPONENTS
from ..images.formats import open_image
from ..images.templates import template_grid
from ..inputs.plain import distinct_names
from ..inputs.source import Source
from ..workflows.steps import run_steps
from .flag_summary import report_flags
from .job import Job
from .notices import many_warnings, tell_of_statistics, warn_of_unused_options
from .pages import finish, listed
from .workers import Task, run_tasks

LOGGER = logging.getLogger(__name__)
_UNCORRECTED = (
    "Results kept from an earlier release: %d. It fitted z and t maps with free noise, which is "
    "often wrong. Add --overwrite to get the corrected ones."
)
#: Noted beforehand, since a run that is killed can note nothing.
_UNFINISHED = "Its run has not finished. If that was stopped or killed, run it again."
#: Measured peaks, rounded up: a worker's own megabytes, and bytes for each voxel of a volume.
_BASE_MB, _BYTES_PER_VOXEL = 250, 50
#: For each voxel of the input, with the spatial model or a guide.
_SPATIAL_BYTES = 45


def fit_sources(
    job: Job,
    sources: Sequence[Source],
    other_units: Sequence[str] = (),
    then: Callable[[Review], None] | None = None,
) -> bool:
    """Bring the results of `sources` up to date, and tell whether none failed.

    The `other_units` are reviewed too, though they may have no input any more. `then` is as in
    `finish`.
    """
    settings, folder, say = job.settings, job.folder, job.console.say
    with results_locked(folder.root, sources):
        with many_warnings() as warn:
            inputs = read_inputs(folder, sources, settings, warn, job.atlases)
        warn_of_unused_options(settings, inputs)
        tell_of_statistics(inputs)
        plans = plan_steps(folder, inputs)
        steps = [step for plan in plans for step in plan]
        if not settings.overwrite:
            refuse_conflicts(step.conflict() for step in steps if not step.input.failure)
        fits = [step for step in steps if step.record.model]
        names = distinct_names(source.path for source in sources)
        _announce(job, fits)
        _run(job, [[step for step in plan if step.is_due] for plan in plans], names)
        on_flags = report_flags([fit for fit in fits if not fit.input.failure], settings, names)
    failed = {own.uri: own.failure for own in inputs if own.failure}
    has_tables, pages = finish(job, [fit.unit for fit in fits], other_units, failed, then)

    if uncorrected := sum(map(_is_uncorrected, fits)):
        LOGGER.warning(_UNCORRECTED, uncorrected)
    fitted = len({fit.input.uri for fit in fits if fit.is_due} - failed.keys())
    finished = len(inputs) - len(failed) - fitted
    models = ", ".join(dict.fromkeys(fit.record.model for fit in fits))
    say(f"Inputs: {fitted} fitted with {models}, {finished} already finished, {len(failed)} failed")
    for line in on_flags:
        say(line)
    if fitted or finished:
        say(f"Results: {folder.root}")
    if pages:
        say(f"Reports: {listed(pages)}")
    say(f"Log: {job.console.log_file}")
    for failure in failed.values():
        LOGGER.error("Failed: %s", failure)
    return has_tables and not failed


def _is_uncorrected(fit: Step) -> bool:
    """Tell whether a result of version 0.1 is kept, which would now be fitted as a z or t map."""
    is_early = fit.earlier and not fit.is_due and ASSUMED not in fit.earlier.settings
    return bool(is_early) and assumed(fit.record.settings) != "unknown"


def _announce(job: Job, fits: Sequence[Step]) -> None:
    """Note the fits that are due as unfinished, and withdraw what shows their earlier results."""
    for fit in fits:
        if not fit.is_due:
            job.folder.note_success(fit.unit, fit.record, is_new=False)
            continue
        failure = fit.input.failure
        cause = failure.cause_alone if failure else _UNFINISHED
        job.folder.note_failure(fit.unit, fit.record, cause, replace=bool(failure))
        page_of(job.folder.root, fit.unit).unlink(missing_ok=True)
    replaced = (fit.earlier for fit in fits if fit.is_due and not fit.input.failure)
    mark_group_outputs(job.folder.root, list(filter(None, replaced)))


def _run(job: Job, plans: Sequence[Sequence[Step]], names: dict[Path, str]) -> None:
    """Run each input's steps as one task, and note how they end. A failed input gets its cause."""
    settings, due = job.settings, [plan for plan in plans if plan and not plan[0].input.failure]
    paths = [plan[0].input.source.path for plan in due]
    spooled = spooled_megabytes(job.work_dir) if settings.reads_runs else 0
    tasks = [
        Task(path, partial(run_steps, plan, job.work_dir), _memory(plan) + spooled, names[path])
        for path, plan in zip(paths, due, strict=True)
    ]
    LOGGER.debug("Using up to %d processes and %d MB.", settings.nprocs, settings.mem_mb)
    progress = job.console.progress(len(tasks), "Fitting")

    def done(index: int, failure: Failure | None) -> None:
        progress(tasks[index].ended(failure))
        due[index][0].input.failure = failure
        if failure:
            LOGGER.debug("%s", failure.trace, extra=FILE_ONLY)
        for fit in (step for step in due[index] if step.record.model):
            if failure and not fit.has_run:
                job.folder.note_failure(fit.unit, fit.record, failure.cause_alone)
            else:
                job.folder.note_success(fit.unit, fit.record, is_new=True)

    if job.plugin:
        job.plugin(tasks, job, done)
    else:
        for index, failure in run_tasks(tasks, settings.nprocs, settings.mem_mb):
            done(index, failure)


def _memory(steps: Sequence[Step]) -> int:
    """Estimate from the headers the peak megabytes of one input's steps."""
    own, settings = steps[0].input, steps[0].settings
    n_maps = MOST_COMPONENTS if settings.ica else own.n_maps
    if settings.group_maps:
        n_maps = len(own.facts.get("AtlasLabels", ())) or open_image(settings.group_maps).count
    voxels = own.size * (n_maps if own.is_surface else 1)
    if settings.resolution:
        voxels = max(
            voxels, template_grid(str(own.source.name.space.name), settings.resolution).size
        )
    needed = voxels * _BYTES_PER_VOXEL + settings.is_refined * own.size * _SPATIAL_BYTES
    if not steps[0].record.model:
        # A dual regression needs double precision for each regressor.
        regressors = n_maps + len(own.facts.get("ConfoundColumns", settings.confounds))
        regressing = 2**28 + 8 * regressors * estimate_brain_voxels(own.size, own.is_surface)
        holding = bytes_to_hold(own.n_maps, own.size, own.is_surface)
        needed = max(needed, holding if settings.ica else regressing)
    return _BASE_MB + needed // 2**20
