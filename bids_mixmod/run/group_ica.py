"""The group level with --ica: reduce each run, decompose them together, and fit the maps."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..analysis.cleaning import CleanRun, HighPass
from ..analysis.reductions import coverage, decompose_group, is_whole, maps_kept, reduce_run
from ..errors import Failure, InputError
from ..files import read_json
from ..inputs.source import Source
from ..options import Options, Study
from ..results.conflicts import refuse
from ..results.folder import OutputFolder
from ..results.group_ica import REDUCTIONS, GroupICA, Member
from ..results.records import split_uri
from ..results.root import GROUP
from .group_work import WorkerError, outcomes
from .members import plan_groups, sort_runs
from .pages import page_of
from .participant import fit_sources, usable_plugin
from .session import Session
from .workers import Task

LOGGER = logging.getLogger(__name__)
_BASE_MB = 150
#: A run with less of the usual brain than this would cost the group too much of it.
_LEAST_COVERAGE = 0.75


def run_group_ica(
    sources: Sequence[Source], study: Study, options: Options, session: Session
) -> bool:
    """Bring each space's components and their fit up to date; tell whether all runs were used."""
    runs = sort_runs(sources)
    usable_plugin(options)
    if options.dry_run:
        return True
    folder, finished, errors = OutputFolder(options.output_dir), [], []
    with session.writing(folder.root, options.work_dir) as work_dir:
        groups = plan_groups(folder, runs, options, study.bids_dir)
        if not options.overwrite:
            refuse(group.conflict() for group in groups)
        for group in groups:
            try:
                if options.overwrite or not group.is_current():
                    _decompose(group, options, work_dir, session)
            except (InputError, WorkerError) as error:
                errors.append(f"Failed: {group.source.path.name}: {error}")
                continue
            finished.append(group)
    for group in finished:
        sidecar = group.sidecar
        counts = f"{sidecar['NumberOfComponents']} components of {len(sidecar['Sources'])} runs"
        session.say(f"Group maps: {group.source.path} ({counts})")
        errors += [_left_out(uri, cause) for uri, cause in sidecar["LeftOut"].items()]
    fitting = replace(options, ica=None)
    fitted = bool(finished) and fit_sources([g.source for g in finished], None, fitting, session)
    for text in errors:
        LOGGER.error("%s", text)
    return fitted and not errors


def _decompose(group: GroupICA, options: Options, work_dir: Path, session: Session) -> None:
    count, volumes = options.ica or "auto", sum(member.volumes for member in group.members)
    if count != "auto" and 0 < volumes <= count:
        raise InputError(
            f"The runs have {volumes} volumes in all, so their rank is too low for {count} "
            "components. Ask for fewer."
        )
    kept = maps_kept(count)
    members = _with_brains(group, _reduced(group, kept, options, session), kept)
    used = [member for member in members if not member.fault]
    if not used:
        causes = (_left_out(member.origin.uri, str(member.fault)) for member in members[:5])
        raise InputError("\n".join(["None of its runs can be used.", *causes]))
    LOGGER.info("Decomposing %d runs.", len(used))
    reductions = [group.reduction(member, kept) for member in used]
    files = decompose_group(reductions, used[0].source.path, count, options.seed, work_dir)
    page_of(group.folder, GROUP).unlink(missing_ok=True)  # It names the runs that are left out.
    group.publish(files, read_json(files["summary"]), members)
    size = sum(file.stat().st_size for file in reductions) / 2**20
    text = "%s/ holds %.0f MB, which spare a later ICA its longest step. It may be deleted."
    LOGGER.info(text, group.source.path.with_name(REDUCTIONS), size)


def _reduced(group: GroupICA, kept: int, options: Options, session: Session) -> list[Member]:
    """Reduce the runs that have no reduction yet, and return all, the bad ones with their fault."""
    members = list(group.members)
    places = [place for place, member in enumerate(members) if not member.fault]
    tasks = [
        Task(
            member.source.path,
            partial(_reduce, member, kept, group.reduction(member, kept), options),
            _BASE_MB + member.memory // 2**20,
        )
        for member in (members[place] for place in places)
    ]
    progress = session.progress(len(tasks), "Reducing")
    for index, outcome in outcomes(tasks, options):
        if isinstance(outcome, Failure):
            members[places[index]] = members[places[index]]._replace(fault=outcome.cause_alone)
        progress(
            f"{tasks[index].path.name}: {'failed' if isinstance(outcome, Failure) else outcome}"
        )
    return members


def _reduce(member: Member, kept: int, file: Path, options: Options) -> str:
    if is_whole(file):
        return "already reduced"
    source, cutoff = member.source, options.high_pass
    run = CleanRun(
        source.path,
        source.mask.path if source.mask else None,
        (source.confounds.path, options.confounds) if source.confounds else None,
        options.smooth,
        HighPass(cutoff, member.facts["RepetitionTime"]) if cutoff else None,
    )
    file.parent.mkdir(parents=True, exist_ok=True)
    reduce_run(run, kept, file)
    return "reduced"


def _with_brains(group: GroupICA, members: Sequence[Member], kept: int) -> list[Member]:
    """Give a fault to each run that lacks much of the brain that the others have."""
    files = {m.origin.uri: group.reduction(m, kept) for m in members if not m.fault}
    size = max(member.size for member in members)
    shares = dict(zip(files, coverage(list(files.values()), size), strict=True))
    text = "It covers {:.0%} of the brain that most runs have. Check its mask and its registration."
    return [
        member._replace(fault=text.format(share))
        if (share := shares.get(member.origin.uri, 1)) < _LEAST_COVERAGE
        else member
        for member in members
    ]


def _left_out(uri: str, cause: str) -> str:
    return f"Left out of the group: {split_uri(uri)[1]}: {cause}"
