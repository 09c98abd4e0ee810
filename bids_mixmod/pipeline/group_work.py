"""Sharing the group level's reading and writing among processes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Failure, UsageError, WorkerError
from ..group.files import GroupFiles, GroupMap
from ..group.fraction_maps import sum_votes, write_fractions
from ..group.kinds import ResultKind
from ..group.pools import Pool
from ..group.reading import StudyOverview, read_participants, summaries
from ..group.selection import Selection
from ..group.table import write_group_table
from .job import Job
from .workers import Task

#: A worker's own megabytes, its bytes for each value of a map, and its participants at most.
_BASE_MB, _BYTES_PER_VALUE, _BATCH = 150, 40, 200


def read_all(
    job: Job, participants: Sequence[str], selection: Selection
) -> tuple[list[Path], StudyOverview]:
    """Return the files with the participants' summaries, in their order, and what all share."""
    count, nprocs, folder = max(len(participants), 1), job.settings.nprocs, job.folder
    size = math.ceil(count / (nprocs * math.ceil(count / (nprocs * _BATCH))))
    batches = {
        job.work_dir / f"summaries{start}": participants[start : start + size]
        for start in range(0, len(participants), size)
    }
    tasks = [
        Task(
            folder.root,
            partial(read_participants, folder, own, selection, spool),
            _BASE_MB,
            f"{own[0]} to {own[-1]}",
        )
        for spool, own in batches.items()
    ]
    overview = StudyOverview()
    for found in job.run(tasks, "Reading", strict=True):
        if isinstance(found, Failure):
            raise UsageError(found.cause)
        overview.update(found)
    return list(batches), overview


def _write_table(files: GroupFiles, spools: Sequence[Path]) -> None:
    results = (result for summary in summaries(spools) for result in summary.results)
    rows = (result.cells | row for result in results for row in result.rows)
    write_group_table(files.table, files.overview.columns, rows, files.about)


def write_all(
    job: Job, files: GroupFiles, pools: dict[ResultKind, Pool], spools: Sequence[Path]
) -> list[GroupMap]:
    """Write each pool's maps, and the table alongside. A damaged image costs its pool's maps."""
    usable = {kind: pool for kind, pool in pools.items() if not pool.why_no_map}
    shares = {kind: min(job.settings.nprocs, pool.participants) for kind, pool in usable.items()}

    def task(kind: ResultKind, work: Callable[..., Any], *arguments: Any) -> Task:
        pool = pools[kind]
        mem_mb = _BASE_MB + pool.first.shape[1] * _BYTES_PER_VALUE // 2**20
        return Task(pool.first.labels, partial(work, pool, *arguments), mem_mb, str(kind))

    parts = [(kind, share) for kind in usable for share in range(shares[kind])]
    fitted = {kind: np.zeros(pool.first.shape[0], int) for kind, pool in usable.items()}
    sums = job.run([task(k, sum_votes, n, shares[k]) for k, n in parts], "Summing", strict=True)
    for (kind, _), outcome in zip(parts, sums, strict=True):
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
    for failure in filter(None, job.run([table, *tasks], "Writing")):
        raise WorkerError(f"The group level has stopped. {failure}")
    for kind, made in maps.items():
        files.describe_map(kind, made)
    return list(maps.values())
