"""Counts over all fits, in memory that does not grow with their number."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..errors import listed
from ..mixture.families import Array
from .kinds import ResultKind
from .results import Result

T = TypeVar("T")
#: The number of bins from 0 to 1 in which fractions are counted, and the most items in a list.
_BINS, _MOST_LISTED = 4000, 200
#: A run is an outlier beyond this many robust SDs, if its kind has at least this many runs.
_OUTLIER_SDS, _FEWEST_PEERS = 3.5, 5
#: The lower limit of that SD. Among nearly equal runs, a tiny difference would else be many SDs.
_SMALLEST_SD = 0.002


@dataclass
class Listing(Generic[T]):
    """A list for the page that keeps only its first items, but counts them all."""

    items: list[T] = field(default_factory=list)
    total: int = 0

    def add(self, item: T) -> None:
        """Count an item, and keep it if there is room."""
        self.total += 1
        if self.total <= _MOST_LISTED:
            self.items.append(item)


class Run(NamedTuple):
    """One result, as the page lists it."""

    participant: str
    name: str
    anchor: str
    kind: str
    active: float  #: the fraction of voxels active, averaged over the fitted components


class Panel(NamedTuple):
    """The fits that share a plot: one kind of map, by all its models."""

    name: str
    dataset: str
    extension: str
    grid: str
    level: str


class GroupSummary:
    """Gathers the counts and lists that the group page shows.

    Runs are written to the file `spool`, since outliers can be found only once all are known.
    """

    def __init__(self, spool: IO[str]) -> None:
        self.n_fits = 0
        self._n_older = 0
        self._method_changes: dict[str, None] = {}
        self.participants: dict[str, bool] = {}  #: whether each has a result
        #: By panel and model, the counts of positive and of negative fractions.
        self.fractions: dict[tuple[Panel, str], Array] = defaultdict(lambda: np.zeros((2, _BINS)))
        self.flagged: Listing[tuple[Run, Counter[str]]] = Listing()
        self.missing: Listing[str] = Listing()
        self.unusable: Listing[str] = Listing()
        self.failed: Listing[str] = Listing()
        self._peers: dict[str, Counter[int]] = defaultdict(Counter)
        #: Who has a result, by `ResultKind.name` and then by session, which is "" if it has none.
        self._holders: dict[tuple[str, str], dict[str, set[str]]] = defaultdict(dict)
        self._spool = spool

    def add(self, participant: str, kind: ResultKind, result: Result) -> None:
        """Count the fits of one result."""
        self.n_fits += len(result.rows)
        self._n_older += bool(result.method_changes)
        self._method_changes |= dict.fromkeys(result.method_changes)
        grid = "Own grid" if result.resolution is None else f"{result.resolution:g} mm"
        name = f"{kind.prefix}_desc-{kind.map_desc}" if kind.map_desc else kind.prefix
        panel = Panel(name, kind.dataset, kind.extension, grid, kind.level)
        pairs = np.array(result.fractions)
        for counts, side in zip(self.fractions[panel, result.model], pairs.T, strict=True):
            np.add.at(counts, _bin(side), 1)
        active = float(pairs.sum(axis=1).mean())
        run = Run(participant, result.title, result.anchor, str(kind), active)
        session = result.cells.get("session") or ""
        self._holders[kind.name].setdefault(session, set()).add(participant)
        self._peers[run.kind][int(_bin(active))] += 1
        self._spool.write(json.dumps(run) + "\n")
        if result.flags:
            self.flagged.add((run, result.flags))

    @property
    def n_participants(self) -> int:
        """The number of participants that have a result."""
        return sum(self.participants.values())

    @property
    def older_methods(self) -> str:
        """A caution if results are counted whose methods have changed since; else nothing."""
        if not self._n_older:
            return ""
        return (
            f"Results from an earlier release that are counted here: {self._n_older}. "
            f"{' '.join(self._method_changes)} The participant level with --overwrite makes them "
            "again."
        )

    def incomplete(self) -> Listing[str]:
        """Name the participants who have results, but lack some that others have."""
        kinds_lacked = defaultdict(list)
        for kind, absent in self._gaps():
            if absent:
                kinds_lacked[tuple(sorted(absent))].append(kind)
        texts: Listing[str] = Listing()
        for lacking, kinds in kinds_lacked.items():
            verb = "have" if lacking[1:] else "has"
            texts.add(f"{listed(lacking, _MOST_LISTED)} {verb} no result for {listed(kinds)}.")
        return texts

    def _gaps(self) -> Iterator[tuple[str, set[str]]]:
        """Yield the name of each kind of result and of its sessions, with those who lack it.

        Only a session that most have is expected, since some studies name sessions by their date.
        """
        counted = {name for name, has_result in self.participants.items() if has_result}
        for (prefix, desc), by_session in sorted(self._holders.items()):
            kind = f"{prefix}_desc-{desc}"
            holders = set[str]().union(*by_session.values())
            yield kind, counted - holders
            for session, attenders in sorted(by_session.items()):
                if session and len(attenders) > len(holders) / 2:
                    yield f"ses-{session}_{kind}", holders - attenders

    def too_few(self) -> tuple[Listing[tuple[str, int]], int]:
        """Return the kinds with too few runs to tell an outlier, and the number of other kinds."""
        kinds: Listing[tuple[str, int]] = Listing()
        for kind, counts in sorted(self._peers.items()):
            if counts.total() < _FEWEST_PEERS:
                kinds.add((kind, counts.total()))
        return kinds, len(self._peers) - kinds.total

    def outliers(self) -> Listing[tuple[Run, float]]:
        """Return the runs far from others of their kind, each with the median of those."""
        norms = {k: _median_and_sd(c) for k, c in self._peers.items() if c.total() >= _FEWEST_PEERS}
        found: Listing[tuple[Run, float]] = Listing()
        self._spool.seek(0)
        for run in (Run(*json.loads(line)) for line in self._spool):
            median, sd = norms.get(run.kind, (0, np.inf))
            if abs(run.active - median) > _OUTLIER_SDS * sd:
                found.add((run, median))
        return found


def _bin(fractions: Any) -> Any:
    return np.minimum(np.multiply(fractions, _BINS).astype(int), _BINS - 1)


def _median_and_sd(bins: Counter[int]) -> tuple[float, float]:
    """Return the median and the robust SD (from the MAD) of binned fractions."""
    values, counts = (np.array(list(bins)) + 0.5) / _BINS, np.array(list(bins.values()))

    def median(x: Array) -> float:
        order = np.argsort(x)
        return float(x[order][np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)])

    middle = median(values)
    return middle, max(1.4826 * median(np.abs(values - middle)), _SMALLEST_SD)
