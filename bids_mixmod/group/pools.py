"""Which results can share a map of the fraction of participants active."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..derivatives.comparison import ASSUMED, assumed, significant
from ..derivatives.record import Record
from ..images.formats import open_image
from ..images.grid import Grid
from ..options import Stage
from ..settings import FILE_SETTINGS, keys_of
from .kinds import ResultKind, no_correspondence

#: The keys that a group map's sidecar copies from its results'. The statistic is not among them,
#: since results may differ in it.
_SHARED_KEYS = {"Resolution", "Model", *keys_of(Stage.FITTING)} - {"Statistic", "DegreesOfFreedom"}


class PooledResult(NamedTuple):
    """What decides whether a result can be pooled with others, and where its labels are."""

    labels: Path
    shape: tuple[int, int]  #: the number of maps, and of values in each
    grid: Grid | None
    #: Whether the noise was held near N(0, 1). Participants may differ in their degrees of freedom.
    has_known_noise: bool
    is_from_early_release: (
        bool  #: whether it is from a release that did not record the assumed statistic
    )
    provenance: object  #: the settings and group maps, which all results in a pool must share
    obstacle: str | None  #: why it cannot be pooled at all, if so
    metadata: dict[str, Any]  #: for the map's sidecar

    @classmethod
    def of(cls, record: Record) -> "PooledResult":
        """Describe a result, from its record and the header of its label image."""
        maps, settings = open_image(record.file("labels")), record.settings
        # Group maps and guides count by their content, where that is known.
        files = {role: record.checksums.get(role, settings.get(role)) for role in FILE_SETTINGS}
        return cls(
            maps.path,
            (maps.count, maps.size),
            maps.grid,
            assumed(settings) != "unknown",
            ASSUMED not in settings,
            significant(settings) | files,
            no_correspondence(record, maps),
            {key: value for key, value in record.sidecar.items() if key in _SHARED_KEYS},
        )

    def holds(self, other: "PooledResult") -> bool:
        """Tell whether this result has as many maps as another, and a place for all its values."""
        if self.grid and other.grid:
            return self.shape[0] == other.shape[0] and self.grid.holds(other.grid)
        return self.shape == other.shape

    def mismatch(self, other: "PooledResult") -> str | None:
        """Return why another result cannot join this one, if it cannot."""
        if not self.holds(other):
            difference = "are not on one grid, or differ in their number of maps"
        elif self.has_known_noise != other.has_known_noise:
            difference = (
                "are not both fitted as z or t maps"
                + (
                    ": one comes from an earlier release"
                    if self.is_from_early_release or other.is_from_early_release
                    else ""
                )
                + ". Run the participant level for all with the same --statistic, and --overwrite"
            )
        elif self.provenance != other.provenance:
            difference = "were made with different settings, group maps or guides"
        else:
            return None
        return f"{self.labels.name} and {other.labels.name} {difference}."


@dataclass
class Pool:
    """The results of one kind, to be combined into a group map.

    Their paths are kept in the file `listing`, with a line for each participant. `obstacle` is the
    first reason found why they cannot be combined. `first` is the first result on the widest grid.
    """

    first: PooledResult
    listing: Path
    participants: int = 0
    obstacle: str | None = None

    def add(self, runs: Sequence[PooledResult]) -> None:
        """Add one participant's results."""
        for run in runs:
            is_wider = run.shape > self.first.shape and run.holds(self.first)
            self.first, other = (run, self.first) if is_wider else (self.first, run)
            self.obstacle = self.obstacle or run.obstacle or self.first.mismatch(other)
        self.participants += 1
        if not self.obstacle:
            with self.listing.open("a") as file:
                file.write(json.dumps([str(run.labels) for run in runs]) + "\n")

    def members(self) -> Iterator[list[Path]]:
        """Yield each participant's label images."""
        with self.listing.open() as file:
            yield from ([Path(name) for name in json.loads(line)] for line in file)

    @property
    def why_no_map(self) -> str | None:
        """The reason why no group map can be made, or None if one can."""
        alone = "Only one participant has these maps." if self.participants < 2 else None
        return self.obstacle or alone


def pool_into(
    pools: dict[ResultKind, Pool], runs: Sequence[tuple[ResultKind, PooledResult]], work_dir: Path
) -> None:
    """Add all results of one participant to the pools of their kinds, starting any new ones."""
    by_kind: dict[ResultKind, list[PooledResult]] = {}
    for kind, member in runs:
        by_kind.setdefault(kind, []).append(member)
    for kind, members in by_kind.items():
        pools.setdefault(kind, Pool(members[0], work_dir / f"pool{len(pools)}")).add(members)
