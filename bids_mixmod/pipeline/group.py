"""The group level: read the participants side by side, count, and write."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path

from ..derivatives.folder import OutputFolder
from ..derivatives.moved_datasets import InputFolders
from ..errors import InputError, UsageError
from ..files import discard_leftovers, identity
from ..group.files import GroupFiles
from ..group.kinds import ResultKind
from ..group.pools import Pool, pool_into
from ..group.reading import StudyOverview, summaries, summarise
from ..group.selection import Selection
from ..group.summary import GroupSummary
from ..inputs.filters import Filters
from ..inputs.participants import list_participants
from ..names import label
from ..options import Stage
from ..reports.group import write_group_report
from ..reports.page_context import PageContext
from ..settings import NAMING_KEYS, Settings
from .group_work import read_all, write_all
from .job import Console, Job, start_job
from .notices import INPUTS_GONE, many_warnings
from .spaces import group_map_files

LOGGER = logging.getLogger(__name__)


def run_group(given: InputFolders, filters: Filters, settings: Settings, console: Console) -> bool:
    """Write the table of all fits, the maps of participants active, and the page."""
    known = list_participants([given.study or Path(), *given.datasets])
    folder = OutputFolder(settings.output_dir, writable=not settings.dry_run)

    def with_results() -> set[str]:
        return {unit for unit in folder.units() if unit.startswith("sub-")}

    known.require(set(filters.participants) - {unit[4:] for unit in with_results()})
    if not with_results():
        raise UsageError(
            f"{folder.root} has no participant results. Run the participant level first."
        )
    expected = {f"sub-{label(text)}" for text in filters.participants or known.labels}
    faults = [] if filters.participants else known.faults
    cautions = [f"{fault} Until then, it is not known who is missing." for fault in faults]
    with nullcontext() if settings.dry_run else start_job(settings, console, True, folder) as job:
        units = sorted(expected if filters.participants else expected | with_results())
        participants = [unit for unit in units if filters.has_participant(unit[4:])]
        folder.connect(given)
        cautions += [INPUTS_GONE] if folder.inputs_gone else []
        for caution in cautions:
            LOGGER.warning("%s", caution)
        selection = selection_of(folder, given, filters, settings)
        if job:
            spools, overview = read_all(job, participants, selection)
            omits_some = not with_results() <= set(participants)
            files = GroupFiles(folder.root, selection, overview, omits_some)
            _sum_up(job, files, spools, expected, " ".join(cautions))
            return True
    for participant in participants:
        _, results, left_out, failed = summarise(folder, participant, selection, StudyOverview())
        problems = f", {len(left_out)} left out, {len(failed)} failed" if left_out or failed else ""
        console.say(f"{participant}: {len(results)} results{problems}")
        folder.forget(participant)
    return True


def selection_of(
    folder: OutputFolder, given: InputFolders, filters: Filters, settings: Settings
) -> Selection:
    """Return what the options select, and warn of those that select nothing."""
    places, links = {identity(d) for d in (*settings.derivatives, *given.datasets)}, folder.links
    names = frozenset(name for name in links.by_name if identity(links.last_seen(name)) in places)
    datasets = names if settings.derivatives and (names or given.datasets) else None
    if settings.derivatives and datasets is None:
        LOGGER.warning("The group level ignores --derivatives: no result is known to be theirs.")
    maps: list[str] = []
    with suppress(InputError):
        files = group_map_files(settings.group_maps) if settings.group_maps else []
        maps = sorted(filter(None, map(folder.checksums.known, files)))
    if settings.group_maps and not maps:
        text = "The group level ignores --group-maps: %s cannot be read."
        LOGGER.warning(text, settings.group_maps)
    models = settings.models if "models" in settings.given else ()
    resolutions = (settings.resolution,) if "resolution" in settings.given else ()
    ways = (key for key in NAMING_KEYS if key in settings.recorded(Stage.FITTING))
    return Selection(filters, models, resolutions, datasets, tuple(maps), tuple(ways))


def _sum_up(
    job: Job, files: GroupFiles, spools: Sequence[Path], expected: set[str], caution: str
) -> None:
    settings, console = job.settings, job.console
    with (job.work_dir / "runs").open("w+") as spool:
        summary = GroupSummary(spool)
        pools = _count(job, summary, spools, files.overview, expected)
        if not files.overview.selected:
            whose = "that the options select" if files.is_partial else "of any participant"
            raise UsageError(
                f"{files.root} has no results {whose}. Run the participant level first."
            )
        files.table.parent.mkdir(exist_ok=True)
        files.page.unlink(missing_ok=True)
        discard_leftovers(files.table)
        maps = write_all(job, files, pools, spools)
        skipped: dict[str, list[str]] = {}
        for kind, pool in pools.items():
            if pool.why_no_map:
                skipped.setdefault(pool.why_no_map, []).append(str(kind))
        for reason, names in skipped.items():
            more = f" and {len(names) - 1} more" if len(names) > 1 else ""
            LOGGER.info("No group map of %s%s. %s", names[0], more, reason)
        for path in files.remove_stale_maps(maps):
            LOGGER.info("Removed %s, which the present results no longer give.", path.name)
        counts = f"{summary.n_fits} fits of {summary.n_participants} participants"
        console.say(f"Table: {files.table} ({counts})")
        console.say(f"Maps of participants active: {2 * len(maps)} in {files.table.parent}")
        if not settings.no_reports:
            around = PageContext(settings.underlay, settings.meshes)
            write_group_report(files, summary, maps, skipped, caution, around)
            console.say(f"Report: {files.page}")
    if files.is_partial and not files.copy_to_plain_names():
        console.say("group_metrics.tsv and group.html are of all results, and stay as they were.")
    console.say(f"Log: {console.log_file}")


def _count(
    job: Job,
    summary: GroupSummary,
    spools: Sequence[Path],
    overview: StudyOverview,
    expected: set[str],
) -> dict[ResultKind, Pool]:
    """Fill `summary`, warn of all that is not counted, and return the pools."""
    pools: dict[ResultKind, Pool] = {}
    with many_warnings() as warn:
        for participant, results, left_out, failed in summaries(spools):
            kinds = [overview.kind_of(result) for result in results]
            for kind, result in zip(kinds, results, strict=True):
                summary.add(participant, kind, result)
            pool_into(
                pools, [(k, r.member) for k, r in zip(kinds, results, strict=True)], job.work_dir
            )
            summary.participants[participant] = bool(results)
            if not results and (participant in expected or failed or job.folder.inputs_gone):
                summary.missing.add(participant)
            for text in failed:
                summary.failed.add(text)
                warn(f"Failed: {text}")
            for text in left_out:
                summary.unusable.add(text)
                warn(f"Left out: {text}")
    if summary.missing.total:
        shown = ", ".join(summary.missing.items[:20])
        LOGGER.warning("Participants missing (%d): %s", summary.missing.total, shown)
    if summary.n_uncorrected:
        LOGGER.warning(
            "Results of z and t maps from an earlier release, with free noise: %d. The "
            "participant level with --overwrite gives the corrected ones.",
            summary.n_uncorrected,
        )
    return pools
