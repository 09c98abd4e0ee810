"""The run that both commands share: plan, fit, report and sum up."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..analysis.metrics import flags_of, read_metrics
from ..errors import Failure, UsageError
from ..inputs.atlases import Atlases
from ..inputs.index import find_datasets
from ..inputs.plain import distinct_names
from ..inputs.source import Source
from ..mixture.flags import FLAGS
from ..options import Options, Study, naming_settings
from ..results.folder import TOP, OutputFolder, Review
from ..results.outputs import FIT_OUTPUTS
from ..workflows.job import Job
from .execute import execute
from .notices import warn_of_problems
from .pages import listed, page_of, update_pages
from .plan import Plan, make_plan
from .plugins import Plugin, read_plugin
from .session import Session
from .tables import update_tables

LOGGER = logging.getLogger(__name__)
_UNCORRECTED = (
    "Results kept from an earlier release: %d. It fitted z and t maps with free noise, which is "
    "often wrong. Add --overwrite to get the corrected ones."
)
#: Noted beforehand, since a run that is killed can note nothing.
_UNFINISHED = "Its run has not finished. If that was stopped or killed, run it again."


def fit_sources(
    sources: Sequence[Source], study: Study | None, options: Options, session: Session
) -> bool:
    """Bring the output folder up to date for `sources`; tell whether none failed."""
    plugin = usable_plugin(options)
    if options.dry_run:
        return True
    folder = OutputFolder(options.output_dir)
    # Other machines cannot see this one's temporary folder.
    shared = folder.root if plugin and not plugin.is_local else None
    with session.writing(folder.root, options.work_dir or shared) as work_dir:
        atlases = Atlases(options.atlas)
        plan = make_plan(folder, sources, options, atlases, study.bids_dir if study else None)
        failures = _run(folder, plan, options, plugin, work_dir, session)
        own = dict.fromkeys(job.placement.unit for job in plan.jobs)
        units = own | dict.fromkeys(_other_units(folder, study))
        reviews = {unit: folder.review(unit) for unit in units}
        done = [job for job in plan.jobs if job.source.path not in failures]
        flagged = sum(_warn_of_flags(job, reviews[job.placement.unit], options) for job in done)
        failed = {job.placement.origin.uri for job in plan.jobs if job.source.path in failures}
        warn_of_problems(reviews.values(), told=failed)
        listed_all = update_tables([reviews[u] for u in own], atlases, options, work_dir, session)
        paged = [r for r in reviews.values() if r.unit in own or page_of(folder, r.unit).exists()]
        pages = []
        if options.reports:
            datasets = find_datasets(study.bids_dir, study.derivatives) if study else []
            pages = update_pages(folder, paged, options, session, datasets)

    if plan.uncorrected:
        LOGGER.warning(_UNCORRECTED, plan.uncorrected)
    fitted = sum(job.has_work for job in done)
    session.say(
        f"Inputs: {fitted} fitted with {', '.join(options.result_names)}, "
        f"{len(done) - fitted} already finished, {len(failures)} failed"
    )
    if flagged:
        session.say(f"Flagged fits: {flagged}; see the warnings above")
    if done:
        session.say(f"Results: {folder.root}")
    if pages:
        session.say(f"Reports: {listed(pages)}")
    session.say(f"Log: {session.log_file}")
    for failure in failures.values():
        LOGGER.error("Failed: %s", failure)
    return listed_all and not failures


def usable_plugin(options: Options) -> Plugin | None:
    """Read --use-plugin, and refuse a plugin that cannot work here."""
    plugin = read_plugin(options.plugin_file) if options.plugin_file else None
    if plugin and plugin.obstacle:
        if not options.dry_run:
            raise UsageError(plugin.obstacle)
        LOGGER.warning("%s", plugin.obstacle)
    return plugin


def _run(
    folder: OutputFolder,
    plan: Plan,
    options: Options,
    plugin: Plugin | None,
    work_dir: Path,
    session: Session,
) -> dict[Path, Failure]:
    """Do the work that is left, keep the notes of failures true, and return this run's."""
    failures = dict(plan.failures)
    to_do = [job for job in plan.jobs if job.has_work and job.source.path not in failures]
    for job in plan.jobs:
        placement, left = job.placement, {how.model for how in job.recipes}
        failure = failures.get(job.source.path)
        for model in options.models:
            attempt = placement.attempt(naming_settings(model, options.spatial))
            if model in left or failure:
                cause = failure.cause_alone if failure else _UNFINISHED
                folder.note_failure(placement.unit, attempt, cause, replace=bool(failure))
            else:
                folder.note_result(placement.unit, attempt, is_new=False)
        if job.has_work or failure:
            # A page must never show a result that has since been replaced.
            page_of(folder, placement.unit).unlink(missing_ok=True)
    LOGGER.debug("Using up to %d processes and %d MB.", options.nprocs, options.mem_mb)
    progress = session.progress(len(to_do), "Fitting")
    names = distinct_names(job.source.path for job in plan.jobs)
    written: set[Path] = set()

    def done(job: Job, failure: Failure | None) -> None:
        progress(f"{names[job.source.path]}{': failed' if failure else ''}")
        placement = job.placement
        models = [how.model for how in job.recipes]
        if failure:
            failures[job.source.path] = failure
            # Where one model fails, the others are still written.
            written.update(folder.refresh(placement.unit))
        for model in models or options.models:
            attempt = placement.attempt(naming_settings(model, options.spatial))
            if failure and placement.record_path(attempt.model) not in written:
                folder.note_failure(placement.unit, attempt, failure.cause_alone)
            else:
                folder.note_result(placement.unit, attempt, is_new=True)

    execute(to_do, options, plugin, work_dir, done)
    for unit in {job.placement.unit for job in to_do}:
        folder.refresh(unit)
    return failures


def _other_units(folder: OutputFolder, study: Study | None) -> list[str]:
    """Return the units that the app looks after, though they may have no input any more."""
    if study is None:
        return []
    return [f"sub-{label}" for label in study.participants] or [
        unit for unit in folder.units() if unit != TOP
    ]


def _warn_of_flags(job: Job, review: Review, options: Options) -> int:
    """Log an input's flags, and return the number of fits that have one."""
    flagged = 0
    name = review.names.get(job.placement.origin.uri, job.source.path.name)
    for model in options.result_names:
        components = defaultdict(list)
        for row in read_metrics(job.placement.path(FIT_OUTPUTS["metrics"], model, ".tsv")):
            flagged += bool(row["flags"])
            for flag in flags_of(row):
                components[flag].append(str(row["component"]))
        for flag, numbers in components.items():
            where = f"{name}, {model}, component {', '.join(numbers)}"
            LOGGER.warning("%s: %s. %s %s", where, flag, *FLAGS[flag])
    return flagged
