"""The group level: read the participants side by side, count, and write."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ..errors import UsageError
from ..files import discard_leftovers, identity
from ..group.files import GroupFiles
from ..group.kinds import ResultKind
from ..group.pools import Pool, pool_into
from ..group.reading import StudyOverview, summaries, summarise
from ..group.selection import Selection
from ..group.summary import GroupSummary
from ..inputs.filters import Filters
from ..inputs.index import list_participants, require_participants
from ..inputs.names import label
from ..options import Options, Study
from ..reports.group import write_group_report
from ..reports.page_context import PageContext
from ..results.folder import OutputFolder
from ..results.moved_datasets import InputFolders
from .group_work import WorkerError, read_all, write_all
from .notices import INPUTS_GONE, many_warnings
from .session import Session

LOGGER = logging.getLogger(__name__)
#: The options that only say how to fit.
_IGNORED = (
    "threshold",
    "fdr",
    "min_cluster_size",
    "atlas",
    "statistic",
    "dof",
    "null_z",
    "confounds",
    "smooth",
    "high_pass",
    "overwrite",
    "use_plugin",
)


def run_group(
    study: Study, given: InputFolders, filters: Filters, options: Options, session: Session
) -> bool:
    """Write the table of all fits, the maps of participants active, and the page."""
    folder = OutputFolder(options.output_dir, writable=not options.dry_run)
    with_results = [unit for unit in folder.units() if unit.startswith("sub-")]
    known = list_participants([study.bids_dir, *given.datasets])
    require_participants(filters.participants, sorted({*known, *(u[4:] for u in with_results)}))
    if not with_results:
        raise UsageError(
            f"{folder.root} has no participant results. Run the participant level first."
        )
    chosen = {f"sub-{label(text)}" for text in filters.participants or known}
    participants = sorted(chosen if filters.participants else chosen | set(with_results))
    participants = [unit for unit in participants if filters.has_participant(unit[4:])]
    folder.connect(given)
    if folder.inputs_gone:
        LOGGER.warning(INPUTS_GONE)
    selection = _selection(folder, study, given, filters, options)
    if options.dry_run:
        for participant in participants:
            _, results, left_out, failed = summarise(
                folder, participant, selection, StudyOverview()
            )
            problems = (
                f", {len(left_out)} left out, {len(failed)} failed" if left_out or failed else ""
            )
            session.say(f"{participant}: {len(results)} results{problems}")
            folder.forget(participant)
        return True

    with session.writing(folder.root, options.work_dir) as work_dir:
        try:
            spools, overview = read_all(folder, participants, selection, options, work_dir, session)
            files = GroupFiles(
                folder.root, selection, overview, not set(with_results) <= set(participants)
            )
            _sum_up(files, spools, chosen, folder.inputs_gone, options, work_dir, session)
        except WorkerError as stopped:
            LOGGER.error("The group level stopped. %s", stopped)
            return False
    session.say(f"Log: {session.log_file}")
    return True


def _selection(
    folder: OutputFolder, study: Study, given: InputFolders, filters: Filters, options: Options
) -> Selection:
    """Return what the options select, and warn of those that play no part."""
    if ignored := [f"--{key.replace('_', '-')}" for key in _IGNORED if key in options.given]:
        text = "The group level ignores %s: it takes results as they were fitted."
        LOGGER.warning(text, ", ".join(ignored))
    datasets = None
    if study.derivatives:
        places = {identity(path) for path in (*study.derivatives, *given.datasets)}
        links = folder.links
        datasets = frozenset(n for n in links.by_name if identity(links.last_seen(n)) in places)
        if not datasets and not given.datasets:
            LOGGER.warning(
                "The group level ignores --derivatives: no result is known to be theirs."
            )
            datasets = None
    maps = folder.checksums.known(options.group_maps) if options.group_maps else None
    if options.group_maps and not maps:
        LOGGER.warning(
            "The group level ignores --group-maps: %s cannot be read.", options.group_maps
        )
    models = options.models if "model" in options.given else ()
    resolutions = (options.resolution,) if "resolution" in options.given else ()
    return Selection(filters, models, resolutions, datasets, maps, options.spatial)


def _sum_up(
    files: GroupFiles,
    spools: Sequence[Path],
    expected: set[str],
    inputs_gone: bool,
    options: Options,
    work_dir: Path,
    session: Session,
) -> None:
    with (work_dir / "runs").open("w+") as spool:
        summary = GroupSummary(spool)
        pools = _count(summary, spools, files.overview, expected, inputs_gone, work_dir)
        if not files.overview.selected:
            whose = "that the options select" if files.is_partial else "of any participant"
            raise UsageError(
                f"{files.root} has no results {whose}. Run the participant level first."
            )
        files.table.parent.mkdir(exist_ok=True)
        files.page.unlink(missing_ok=True)
        discard_leftovers(files.table)
        maps = write_all(files, pools, spools, options, session)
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
        session.say(f"Table: {files.table} ({counts})")
        session.say(f"Maps of participants active: {2 * len(maps)} in {files.table.parent}")
        if options.reports:
            caution = INPUTS_GONE if inputs_gone else None
            around = PageContext(options.underlay, options.meshes)
            write_group_report(files, summary, maps, skipped, caution, around)
            session.say(f"Report: {files.page}")
    if files.is_partial and not files.copy_to_plain_names():
        session.say("group_metrics.tsv and group.html are of all results, and stay as they were.")


def _count(
    summary: GroupSummary,
    spools: Sequence[Path],
    overview: StudyOverview,
    expected: set[str],
    inputs_gone: bool,
    work_dir: Path,
) -> dict[ResultKind, Pool]:
    """Fill `summary`, warn of all that is not counted, and return the pools."""
    pools: dict[ResultKind, Pool] = {}
    with many_warnings() as warn:
        for participant, results, left_out, failed in summaries(spools):
            kinds = [overview.kind_of(result) for result in results]
            for kind, result in zip(kinds, results, strict=True):
                summary.add(participant, kind, result)
            pool_into(pools, [(k, r.member) for k, r in zip(kinds, results, strict=True)], work_dir)
            summary.participants[participant] = bool(results)
            if not results and (participant in expected or failed or inputs_gone):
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
