"""The run that both commands share: plan, fit, report and sum up."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..analysis.metrics import flags_of, read_metrics
from ..dataset.outputs import FIT_OUTPUTS
from ..dataset.source import Source
from ..mixture.flags import FLAGS
from ..options import Options
from ..workflows.execute import execute
from ..workflows.plan import Job, Plan, make_plan
from ..workflows.plugins import read_plugin
from .console import LOGGER, Log, Progress, route_nipype, say
from .pages import listed, page_of, write_pages
from .session import DONE, SOME_FAILED, scratch

#: In a page that lists problems, which this run may have mended.
_PROBLEM_MARK = b'id="problems"'
_UNCORRECTED = (
    "Results kept from an earlier release: %d. It fitted z and t maps with free noise, which is "
    "often wrong. Add --overwrite to get the corrected ones."
)


def fit_sources(sources: Sequence[Source], options: Options, log: Log) -> int:
    """Bring the output folder up to date for `sources`, and return the exit code."""
    route_nipype(log)
    plugin = read_plugin(options.plugin_file) if options.plugin_file else None
    # Other machines cannot see this one's temporary folder.
    shared = options.output_dir if plugin and not plugin.is_local else None
    with scratch(options.work_dir or shared) as work_dir:
        log.open(options.output_dir)
        plan = make_plan(sources, options)
        for job in [*plan.to_do, *(job for job, _ in plan.failed)]:
            # A page must never show a result that has since been replaced.
            _page(job).unlink(missing_ok=True)
        LOGGER.debug("Using up to %d processes and %d MB.", options.nprocs, options.mem_mb)
        progress, fitted = Progress(len(plan.to_do), "Fitting"), []

        def done(job: Job, failure: str | None) -> None:
            progress.step(f"{job.source.path.name}{': failed' if failure else ''}")
            if failure:
                plan.failed.append((job, failure))
            else:
                fitted.append(job)

        execute(plan.to_do, options, plugin, work_dir, done)
        flagged = sum(_warn_of_flags(job, options) for job in fitted + plan.finished)
        pages = _update_pages(plan, options) if options.reports else []

    if uncorrected := sum(job.uncorrected for job in fitted + plan.finished):
        LOGGER.warning(_UNCORRECTED, uncorrected)
    say(
        f"Inputs: {len(fitted)} fitted with {', '.join(options.models)}, "
        f"{len(plan.finished)} already finished, {len(plan.failed)} failed"
    )
    if flagged:
        say(f"Flagged fits: {flagged}; see the warnings above")
    if fitted or plan.finished:
        say(f"Results: {options.output_dir}")
    if pages:
        say(f"Reports: {listed(pages)}")
    say(f"Log: {log.path}")
    for job, cause in plan.failed:
        LOGGER.error("Failed: %s", _failure(job, cause))
    return SOME_FAILED if plan.failed else DONE


def _page(job: Job) -> Path:
    return page_of(job.placement.output_dir, job.placement.stem.folder)


def _failure(job: Job, cause: str) -> str:
    return cause if str(job.source.path) in cause else f"{job.source.path}: {cause}"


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


def _update_pages(plan: Plan, options: Options) -> list[Path]:
    failures: dict[Path, list[str]] = {_page(job): [] for job in plan.to_do + plan.finished}
    for job, cause in plan.failed:
        failures.setdefault(_page(job), []).append(_failure(job, cause))
    current = {p for p in failures if p.exists() and _PROBLEM_MARK not in p.read_bytes()}
    stale = {page: causes for page, causes in failures.items() if page not in current}
    return sorted([*current, *write_pages(stale, options)])
