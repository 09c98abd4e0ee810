"""The run that both commands share: plan, fit, report and sum up."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..analysis.metrics import flags_of, read_metrics
from ..errors import Failure
from ..inputs.source import Source
from ..mixture.flags import FLAGS
from ..options import Options
from ..results.outputs import FIT_OUTPUTS
from ..workflows.job import Job
from .execute import execute
from .pages import listed, page_of, write_pages
from .plan import Plan, make_plan
from .plugins import read_plugin
from .session import Session

LOGGER = logging.getLogger(__name__)
#: In a page that lists problems, which this run may have mended.
_PROBLEM_MARK = b'id="problems"'
_UNCORRECTED = (
    "Results kept from an earlier release: %d. It fitted z and t maps with free noise, which is "
    "often wrong. Add --overwrite to get the corrected ones."
)


def fit_sources(sources: Sequence[Source], options: Options, session: Session) -> bool:
    """Bring the output folder up to date for `sources`; tell whether none failed."""
    plugin = read_plugin(options.plugin_file) if options.plugin_file else None
    # Other machines cannot see this one's temporary folder.
    shared = options.output_dir if plugin and not plugin.is_local else None
    with session.writing(options.output_dir, options.work_dir or shared) as work_dir:
        plan = make_plan(sources, options)
        for job in [*plan.to_do, *(job for job, _ in plan.failed)]:
            # A page must never show a result that has since been replaced.
            _page(job).unlink(missing_ok=True)
        LOGGER.debug("Using up to %d processes and %d MB.", options.nprocs, options.mem_mb)
        progress, fitted = session.progress(len(plan.to_do), "Fitting"), []

        def done(job: Job, failure: Failure | None) -> None:
            progress(f"{job.source.path.name}{': failed' if failure else ''}")
            if failure:
                plan.failed.append((job, failure))
            else:
                fitted.append(job)

        execute(plan.to_do, options, plugin, work_dir, done)
        flagged = sum(_warn_of_flags(job, options) for job in fitted + plan.finished)
        pages = _update_pages(plan, options, session) if options.reports else []

    if plan.uncorrected:
        LOGGER.warning(_UNCORRECTED, plan.uncorrected)
    session.say(
        f"Inputs: {len(fitted)} fitted with {', '.join(options.models)}, "
        f"{len(plan.finished)} already finished, {len(plan.failed)} failed"
    )
    if flagged:
        session.say(f"Flagged fits: {flagged}; see the warnings above")
    if fitted or plan.finished:
        session.say(f"Results: {options.output_dir}")
    if pages:
        session.say(f"Reports: {listed(pages)}")
    session.say(f"Log: {session.log_file}")
    for _, failure in plan.failed:
        LOGGER.error("Failed: %s", failure)
    return not plan.failed


def _page(job: Job) -> Path:
    return page_of(job.placement.output_dir, job.placement.stem.folder)


def _warn_of_flags(job: Job, options: Options) -> int:
    """Log an input's flags, and return the number of fits that have one."""
    flagged = 0
    for model in options.models:
        components = defaultdict(list)
        for row in read_metrics(job.placement.path(FIT_OUTPUTS["metrics"], model, ".tsv")):
            flagged += bool(row["flags"])
            for flag in flags_of(row):
                components[flag].append(str(row["component"]))
        for flag, numbers in components.items():
            where = f"{job.source.path.name}, {model}, component {', '.join(numbers)}"
            LOGGER.warning("%s: %s. %s %s", where, flag, *FLAGS[flag])
    return flagged


def _update_pages(plan: Plan, options: Options, session: Session) -> list[Path]:
    failures: dict[Path, list[str]] = {_page(job): [] for job in plan.to_do + plan.finished}
    for job, cause in plan.failed:
        failures.setdefault(_page(job), []).append(str(cause))
    current = {p for p in failures if p.exists() and _PROBLEM_MARK not in p.read_bytes()}
    stale = {page: causes for page, causes in failures.items() if page not in current}
    return sorted([*current, *write_pages(stale, options, session)])
