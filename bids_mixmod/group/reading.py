"""Reading participants' results, in any number of processes, into summaries on disk."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..analysis.metrics import flags_of, read_metrics
from ..derivatives.folder import OutputFolder
from ..derivatives.records import Record
from .kinds import ResultKind, has_levels, implied_level
from .pools import PooledResult
from .selection import Selection
from .table import identifying_cells


class Result(NamedTuple):
    """All that the group level needs of one result that it uses."""

    title: str
    anchor: str
    kind: ResultKind
    implied_level: str
    model: str
    resolution: float | None
    uncorrected: bool
    fractions: list[tuple[float, float]]  #: positive and negative, of each fitted component
    flags: Counter[str]
    cells: dict[str, Any]
    rows: list[dict[str, Any]]
    member: PooledResult


class ParticipantResults(NamedTuple):
    """One participant's usable results, with messages on those left out and on failed inputs."""

    participant: str
    results: list[Result]
    left_out: list[str]
    failed: list[str]


@dataclass
class StudyOverview:
    """What must be known of all participants before any result is counted."""

    columns: set[str] = field(default_factory=set)  #: the table's columns that identify a result
    #: The kinds whose results' names imply several levels of analysis.
    levelled: set[ResultKind] = field(default_factory=set)
    #: The `ResultKind.name` of the results that the selection takes, and of those it leaves out.
    selected: set[tuple[str, str]] = field(default_factory=set)
    unselected: set[tuple[str, str]] = field(default_factory=set)

    def update(self, other: "StudyOverview") -> None:
        """Add what was found in other participants."""
        for name, found in vars(other).items():
            getattr(self, name).update(found)

    def kind_of(self, result: Result) -> ResultKind:
        """Return a result's kind, with the level that its name implies if the kind has several."""
        is_levelled = result.kind in self.levelled
        return result.kind._replace(level=result.implied_level) if is_levelled else result.kind


def read_participants(
    folder: OutputFolder, participants: Sequence[str], selection: Selection, spool: Path
) -> StudyOverview:
    """Pickle each participant's results into the file `spool`, and return their overview."""
    overview = StudyOverview()
    with spool.open("wb") as file:
        for participant in participants:
            pickle.dump(summarise(folder, participant, selection, overview), file)
            folder.forget(participant)
    return overview


def summaries(spools: Sequence[Path]) -> Iterator[ParticipantResults]:
    """Yield each participant's results from the files that `read_participants` wrote."""
    for spool in spools:
        with spool.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)


def summarise(
    folder: OutputFolder, participant: str, selection: Selection, overview: StudyOverview
) -> ParticipantResults:
    """Return one participant's selected results and problems, and add to `overview`."""
    review = folder.review(participant)
    summary = ParticipantResults(participant, [], [], review.failure_texts(selection.takes))
    by_kind = defaultdict(list)
    for record in review.records:
        kind = ResultKind.of(record, folder.links.dataset_of(record.source))
        by_kind[kind].append(record)
        if not selection.takes(record):
            overview.unselected.add(kind.name)
            continue
        overview.selected.add(kind.name)
        if record.path in review.faults:
            summary.left_out.append(review.fault_text(record))
            continue
        try:
            result = _result(record, kind, identifying_cells(folder.root, participant, record))
        except (ValueError, KeyError) as error:
            summary.left_out.append(f"{record.title} cannot be read: {error}")
            continue
        summary.results.append(result)
        overview.columns |= result.cells.keys()
    overview.levelled |= {k for k, own in by_kind.items() if not k.level and has_levels(own)}
    return summary


def _result(record: Record, kind: ResultKind, cells: dict[str, Any]) -> Result:
    rows = read_metrics(record.file("metrics"))
    fractions = ((row["fraction_positive"], row["fraction_negative"]) for row in rows)
    return Result(
        record.title,
        record.anchor,
        kind,
        implied_level(record),
        record.model,
        record.resolution,
        record.uncorrected,
        [pair for pair in fractions if pair[0] is not None],
        Counter(flag for row in rows for flag in flags_of(row)),
        cells,
        rows,
        PooledResult.of(record),
    )
