"""The work that both commands share: plan the steps, run those that are due, and sum up."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ..analysis.cleaning import likely_brain
from ..analysis.decomposition import bytes_to_hold
from ..analysis.fit_settings import name_of_fit
from ..analysis.metrics import flagged_components, read_metrics
from ..errors import FILE_ONLY, Failure
from ..group.outdated import mark_group_outputs
from ..ica.order import MOST_COMPONENTS
from ..images.formats import open_image
from ..images.templates import template_grid
from ..inputs.plain import distinct_names
from ..inputs.source import Source
from ..reports.situation import situation_of
from ..results.comparison import ASSUMED, assumed
from ..results.inputs import read_inputs
from ..results.root import page_of
from ..results.steps import Step, plan_steps, refuse_conflicts, results_locked
from ..workflows.steps import run_steps
from .job import Job
from .notices import many_warnings, warn_of_unused_options
from .pages import finish, listed
from .plugins import read_plugin
from .workers import Task, run_tasks

LOGGER = logging.getLogger(__name__)
_UNCORRECTED = (
    "Results kept from an earlier release: %d. It fitted z and t maps with free noise, which is "
    "often wrong. Add --overwrite to get the corrected ones."
)
#: Noted beforehand, since a run that is killed can note nothing.
_UNFINISHED = "Its run has not finished. If that was stopped or killed, run it again."
#: Measured peaks, rounded up: a worker's own megabytes, and bytes for each voxel of a volume.
_BASE_MB, _BYTES_PER_VOXEL = 250, 45
#: For each voxel of the input, with the spatial model.
_SPATIAL_BYTES = 45


def fit_sources(job: Job, sources: Sequence[Source], other_units: Sequence[str] = ()) -> bool:
    """Bring the results of `sources` up to date, and tell whether none failed.

    The `other_units` are reviewed too, though they may have no input any more.
    """
    settings, folder = job.settings, job.folder
    with results_locked(folder.root, sources):
        with many_warnings() as warn:
            inputs = read_inputs(folder, sources, settings, warn, job.atlases)
        warn_of_unused_options(settings, inputs)
        plans = plan_steps(folder, inputs)
        steps = [step for plan in plans for step in plan]
        fits = [step for step in steps if step.record.model]
        if not settings.overwrite:
            refuse_conflicts(step.conflict() for step in steps if not step.input.failure)
        _run_due(job, plans)
        names = distinct_names(source.path for source in sources)
        flagged = sum(_warn_of_flags(job, fit, names) for fit in fits if not fit.input.failure)
    failed = {own.uri: own.failure for own in inputs if own.failure}
    has_tables, pages = finish(job, [step.unit for step in steps], other_units, told=failed)

    kept = [
        (fit.earlier.settings, fit.record.settings)
        for fit in fits
        if fit.earlier and not fit.is_due
    ]
    if uncorrected := sum(ASSUMED not in old and assumed(new) != "unknown" for old, new in kept):
        LOGGER.warning(_UNCORRECTED, uncorrected)
    fitted = len({step.input.uri for step in steps if step.is_due} - failed.keys())
    models = ", ".join(dict.fromkeys(name_of_fit(fit.settings) for fit in fits))
    finished = len(inputs) - len(failed) - fitted
    lines = {
        f"Inputs: {fitted} fitted with {models}, {finished} already finished, "
        f"{len(failed)} failed": 1,
        f"Flagged fits: {flagged}; see the warnings above": flagged,
        f"Results: {folder.root}": fitted + finished,
        f"Reports: {listed(pages)}": pages,
        f"Log: {job.console.log_file}": 1,
    }
    for line in filter(lines.get, lines):
        job.console.say(line)
    for failure in failed.values():
        LOGGER.error("Failed: %s", failure)
    return has_tables and not failed


def _run_due(job: Job, plans: Sequence[Sequence[Step]]) -> None:
    """Run the steps that are due, and keep the notes of failures true. Inputs get their failure."""
    folder, settings = job.folder, job.settings
    for step in (step for plan in plans for step in plan if step.record.model):
        if not step.is_due:
            folder.note_success(step.unit, step.record, is_new=False)
            continue
        failure = step.input.failure
        cause = failure.cause_alone if failure else _UNFINISHED
        folder.note_failure(step.unit, step.record, cause, replace=bool(failure))
        # A page must never show a result that has since been replaced.
        page_of(folder.root, step.unit).unlink(missing_ok=True)
    due = [[step for step in plan if step.is_due and not step.input.failure] for plan in plans]
    due = [steps for steps in due if steps]
    mark_group_outputs(
        folder.root, [s.earlier for own in due for s in own if s.earlier and s.record.model]
    )
    names = distinct_names(plan[0].input.source.path for plan in plans)
    tasks = [
        Task(path, partial(run_steps, steps, job.work_dir), _memory(steps), names[path])
        for steps in due
        for path in [steps[0].input.source.path]
    ]
    LOGGER.debug("Using up to %d processes and %d MB.", settings.nprocs, settings.mem_mb)
    progress = job.console.progress(len(tasks), "Fitting")

    def done(index: int, failure: Failure | None) -> None:
        progress(tasks[index].ended(failure))
        due[index][0].input.failure = failure
        if failure:
            LOGGER.debug("%s", failure.trace, extra=FILE_ONLY)
        for step in (step for step in due[index] if step.record.model):
            if failure and not step.has_run:
                folder.note_failure(step.unit, step.record, failure.cause_alone)
            else:
                folder.note_success(step.unit, step.record, is_new=True)

    if settings.use_plugin:
        read_plugin(settings.use_plugin).run(tasks, job, done)
        return
    for outcome in run_tasks(tasks, settings.nprocs, settings.mem_mb):
        done(*outcome)


def _memory(steps: Sequence[Step]) -> int:
    """Estimate from the headers the peak megabytes of one input's steps."""
    own, settings = steps[0].input, steps[0].settings
    maps = open_image(own.source.path)
    n_maps = MOST_COMPONENTS if settings.ica else maps.count
    if settings.group_maps:
        n_maps = len(own.facts.get("AtlasLabels", ())) or open_image(settings.group_maps).count
    voxels = maps.size * (n_maps if maps.grid is None else 1)
    if settings.resolution:
        voxels = max(
            voxels, template_grid(str(own.source.name.space.name), settings.resolution).size
        )
    needed = voxels * _BYTES_PER_VOXEL + settings.spatial * maps.size * _SPATIAL_BYTES
    if not steps[0].record.model:
        # A dual regression needs double precision for each regressor.
        regressors = n_maps + len(own.facts.get("ConfoundColumns", settings.confounds))
        making = (
            bytes_to_hold(maps) if settings.ica else 2**28 + 8 * regressors * likely_brain(maps)
        )
        needed = max(needed, making)
    return _BASE_MB + needed // 2**20


def _warn_of_flags(job: Job, fit: Step, names: dict[Path, str]) -> int:
    """Log the flags of one fit, and return the number of its maps that have any."""
    record, settings = fit.record, job.settings
    rows = read_metrics(record.path.with_suffix(".tsv"))
    for flag, numbers in flagged_components(rows).items():
        given = {"given": settings.given, "overwrite": settings.overwrite}
        message = flag.message(numbers, situation_of(record, fit.unit, settings.models, **given))
        LOGGER.warning("%s, %s, %s", names[fit.input.source.path], record.model, message)
    return sum(bool(row["flags"]) for row in rows)
