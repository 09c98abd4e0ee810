"""Sharing the group level's reading and writing among processes."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Failure, UsageError
from ..group.files import GroupFiles, GroupMap
from ..group.fraction_maps import sum_votes, write_fractions
from ..group.kinds import ResultKind
from ..group.pools import Pool
from ..group.reading import StudyOverview, read_participants, summaries
from ..group.selection import Selection
from ..group.table import write_group_table
from ..options import Options
from ..results.folder import OutputFolder
from .session import Session
from .workers import Task, run_tasks

#: A worker's own megabytes, its bytes for each value of a map, and its participants at most.
_BASE_MB, _BYTES_PER_VALUE, _BATCH = 150, 40, 200


class WorkerError(Exception):
    """A worker has met trouble that is no fault of the results, such as a full disk."""


def read_all(
    folder: OutputFolder,
    participants: Sequence[str],
    selection: Selection,
    options: Options,
    work_dir: Path,
    session: Session,
) -> tuple[list[Path], StudyOverview]:
    """Return the files with the participants' summaries, in their order."""
    count = max(len(participants), 1)
    size = math.ceil(count / (options.nprocs * math.ceil(count / (options.nprocs * _BATCH))))
    batches = [participants[start : start + size] for start in range(0, len(participants), size)]
    spools = [work_dir / f"summaries{number}" for number in range(len(batches))]
    tasks = [
        Task(folder.root, partial(read_participants, folder, batch, selection, spool), _BASE_MB)
        for batch, spool in zip(batches, spools, strict=True)
    ]
    overview, progress = StudyOverview(), session.progress(len(tasks), "Reading")
    for index, found in outcomes(tasks, options):
        if isinstance(found, Failure):
            raise UsageError(found.cause)
        overview.update(found)
        progress(f"{batches[index][0]} to {batches[index][-1]}")
    return spools, overview


def _write_table(files: GroupFiles, spools: Sequence[Path]) -> None:
    results = (result for summary in summaries(spools) for result in summary.results)
    rows = (result.cells | row for result in results for row in result.rows)
    write_group_table(files.table, files.overview.columns, rows, files.about)


def write_all(
    files: GroupFiles,
    pools: dict[ResultKind, Pool],
    spools: Sequence[Path],
    options: Options,
    session: Session,
) -> list[GroupMap]:
    """Write each pool's maps, and the table alongside. A damaged image costs its pool's maps."""
    usable = {kind: pool for kind, pool in pools.items() if not pool.why_no_map}
    shares = {kind: min(options.nprocs, pool.participants) for kind, pool in usable.items()}

    def task(kind: ResultKind, work: Callable[..., Any], *arguments: Any) -> Task:
        pool = pools[kind]
        mem_mb = _BASE_MB + pool.first.shape[1] * _BYTES_PER_VALUE // 2**20
        return Task(pool.first.labels, partial(work, pool, *arguments), mem_mb)

    parts = [(kind, share) for kind in usable for share in range(shares[kind])]
    fitted = {kind: np.zeros(pool.first.shape[0], int) for kind, pool in usable.items()}
    progress = session.progress(len(parts), "Summing")
    for index, outcome in outcomes([task(k, sum_votes, n, shares[k]) for k, n in parts], options):
        kind, share = parts[index]
        progress(f"{kind}, part {share + 1}")
        if isinstance(outcome, Failure):
            pools[kind].obstacle = outcome.cause
        else:
            fitted[kind] += outcome
    paths = files.map_files([kind for kind, pool in usable.items() if not pool.obstacle])
    maps = {kind: GroupMap(paths[kind], pools[kind], fitted[kind].tolist()) for kind in paths}
    tasks = [
        task(kind, write_fractions, shares[kind], tail, made.fitted, path)
        for kind, made in maps.items()
        for tail, path in made.files.items()
    ]
    table = Task(files.table, partial(_write_table, files, spools), _BASE_MB)
    for _, outcome in outcomes([table, *tasks], options):
        if outcome:
            raise WorkerError(outcome)
    for kind, made in maps.items():
        files.describe_map(kind, made)
    return list(maps.values())


def outcomes(tasks: Sequence[Task], options: Options) -> Iterator[tuple[int, Any]]:
    """Like `run_tasks`, but stop at a failure that is no fault of the input."""
    for index, outcome in run_tasks(tasks, options.nprocs, options.mem_mb):
        if isinstance(outcome, Failure) and not outcome.foreseen:
            raise WorkerError(outcome)
        yield index, outcome
