"""What the summary takes of each participant's results."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .kinds import ResultKind
from .pools import PooledResult


class Methods(NamedTuple):
    """How a result was made, in words that do not depend on whose it is."""

    maps: str  #: the title of its kind of map
    names: list[str]  #: what results like it may be called by
    sentences: list[list[Any]]  #: for each step of the analysis


class Result(NamedTuple):
    """All that the summary needs of one fit that it uses."""

    title: str
    anchor: str
    kind: ResultKind
    implied_level: str
    model: str
    resolution: float | None
    #: A sentence on each change of its method since it was made.
    method_changes: list[str]
    methods: Methods
    fractions: list[tuple[float, float]]  #: positive and negative, of each fitted component
    flags: Counter[str]
    cells: dict[str, Any]  #: that identify it in the table
    rows: list[dict[str, Any]]  #: its metrics
    member: PooledResult
    #: Of its table of metrics, which changes with any other of its files.
    uri: str
    checksum: str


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
        if result.kind in self.levelled:
            return result.kind._replace(level=result.implied_level)
        return result.kind
