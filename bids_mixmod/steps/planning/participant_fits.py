"""Reading the participants' fits for the summary, side by side, into files in the work folder."""

import math
import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ...analysis.metrics import flags_of, read_metrics
from ...derivatives.folder import OutputFolder
from ...derivatives.record import Record
from ...derivatives.review import review
from ...derivatives.step import RunTasks, Task
from ...derivatives.uris import output_uri
from ...errors import Failure, UsageError
from ...files import checksum
from ...group.kinds import ResultKind, has_levels, implied_level
from ...group.pools import PooledResult
from ...group.results import ParticipantResults, Result, StudyOverview
from ...group.table import identifying_cells
from ...products import FIT
from ...reports.group_methods import methods_of
from ...reports.problems import failure_texts, fault_text
from ..revisions import changes_since
from .selection import Selection

#: A worker's own megabytes, and its participants at most.
BASE_MB, _BATCH = 150, 200


class ParticipantFits:
    """The selected fits of some participants. Iterating gives each one's, in their order."""

    def __init__(
        self,
        folder: OutputFolder,
        participants: Sequence[str],
        selection: Selection,
        work_dir: Path,
        run_tasks: RunTasks,
        nprocs: int,
    ) -> None:
        self.overview = StudyOverview()
        self._spools = []
        tasks = []
        for number, batch in enumerate(_batches(participants, nprocs)):
            spool = work_dir / f"summaries{number}"
            self._spools.append(spool)
            work = partial(_read_batch, folder, batch, selection, spool)
            tasks.append(Task(folder.root, work, BASE_MB, f"{batch[0]} to {batch[-1]}"))
        for outcome in run_tasks(tasks, "Reading"):
            if isinstance(outcome, Failure):
                raise UsageError(outcome.cause)
            overview, current_files = outcome
            self.overview.update(overview)
            folder.take_as_current(current_files)

    def __iter__(self) -> Iterator[ParticipantResults]:
        for spool in self._spools:
            with spool.open("rb") as file:
                while file.peek(1):
                    yield pickle.load(file)


def read_participant(
    folder: OutputFolder, participant: str, selection: Selection, overview: StudyOverview
) -> ParticipantResults:
    """Return one participant's selected results and problems, and add to `overview`."""
    status = review(folder, participant)
    failed = failure_texts(status, selection.takes)
    results, left_out = [], []
    by_kind = defaultdict(list)
    for fit in status.records:
        if fit.kind != FIT:
            continue
        kind = ResultKind.of(fit, folder.links.dataset_of(fit.source))
        by_kind[kind].append(fit)
        if not selection.takes(fit):
            overview.unselected.add(kind.name)
            continue
        overview.selected.add(kind.name)
        if fit.path in status.faults:
            left_out.append(fault_text(status, fit))
            continue
        try:
            results.append(_result(folder.root, participant, fit, kind))
        except (ValueError, KeyError) as error:
            left_out.append(f"{fit.title} cannot be read: {error}")

    for result in results:
        overview.columns.update(result.cells)
    for kind, fits in by_kind.items():
        if not kind.level and has_levels(fits):
            overview.levelled.add(kind)
    folder.forget(participant)
    return ParticipantResults(participant, results, left_out, failed)


def _batches(participants: Sequence[str], nprocs: int) -> list[Sequence[str]]:
    """Share the participants evenly among whole rounds of processes."""
    count = max(len(participants), 1)
    rounds = math.ceil(count / (nprocs * _BATCH))
    size = math.ceil(count / (nprocs * rounds))
    return [participants[start : start + size] for start in range(0, len(participants), size)]


def _read_batch(
    folder: OutputFolder, participants: Sequence[str], selection: Selection, spool: Path
) -> tuple[StudyOverview, list[str]]:
    """Pickle each participant's results into the file `spool`.

    Returns their overview, and the URIs of the fits that the summary takes.
    """
    overview = StudyOverview()
    uris: list[str] = []
    with spool.open("wb") as file:
        for participant in participants:
            found = read_participant(folder, participant, selection, overview)
            pickle.dump(found, file)
            uris += (result.uri for result in found.results)
    return overview, uris


def _result(root: Path, participant: str, fit: Record, kind: ResultKind) -> Result:
    table = fit.file("metrics")
    rows = read_metrics(table)
    fitted_rows = [row for row in rows if row["fraction_positive"] is not None]
    return Result(
        fit.title,
        fit.anchor,
        kind,
        implied_level(fit),
        fit.model,
        fit.resolution,
        method_changes=changes_since([fit]),
        methods=methods_of(fit, rows),
        fractions=[(row["fraction_positive"], row["fraction_negative"]) for row in fitted_rows],
        flags=Counter(flag for row in rows for flag in flags_of(row)),
        cells=identifying_cells(root, participant, fit),
        rows=rows,
        member=PooledResult.of(fit),
        uri=output_uri(root, table),
        checksum=checksum(table),
    )
