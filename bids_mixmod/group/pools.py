"""Which results can share a map of the fraction of participants active."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..images.formats import open_image
from ..images.grid import Grid
from ..options import Stage
from ..results.comparison import ASSUMED, assumed, significant
from ..results.records import Record
from ..settings import keys_of
from .kinds import ResultKind, no_correspondence

#: What a map's sidecar repeats of its results'. They may differ in their statistic.
_SHARED_KEYS = {"Resolution", "Model", *keys_of(Stage.FITTING)} - {"Statistic", "DegreesOfFreedom"}


class PooledResult(NamedTuple):
    """One result, as far as pooling goes."""

    labels: Path
    shape: tuple[int, int]  #: maps, and values in each
    grid: Grid | None
    is_held: bool  #: the noise; participants may differ in their degrees of freedom
    is_early: bool
    provenance: object
    obstacle: str | None
    metadata: dict[str, Any]  #: for the map's sidecar

    @classmethod
    def of(cls, record: Record) -> "PooledResult":
        """Read the header of a result's labels."""
        maps, settings = open_image(record.file("labels")), record.settings
        # Group maps count by their content.
        chosen = significant(settings) | {"GroupMaps": record.checksums.get("GroupMaps")}
        return cls(
            maps.path,
            (maps.count, maps.size),
            maps.grid,
            assumed(settings) != "unknown",
            ASSUMED not in settings,
            chosen,
            no_correspondence(record, maps),
            {key: value for key, value in record.sidecar.items() if key in _SHARED_KEYS},
        )

    def mismatch(self, other: "PooledResult") -> str | None:
        """Return why another result cannot join this one, if it cannot."""
        same_grid = self.grid.matches(other.grid) if self.grid and other.grid else True
        if not same_grid or self.shape != other.shape:
            difference = "are not on one grid, or differ in their number of maps"
        elif self.is_held != other.is_held:
            difference = (
                "are not both fitted as z or t maps"
                + (": one comes from an earlier release" if self.is_early or other.is_early else "")
                + ". Run the participant level for all with the same --statistic, and --overwrite"
            )
        elif self.provenance != other.provenance:
            difference = "were made with different settings or group maps"
        else:
            return None
        return f"{self.labels.name} and {other.labels.name} {difference}."


@dataclass
class Pool:
    """The results of one kind. A file lists them, with a line for each participant."""

    first: PooledResult
    listing: Path
    participants: int = 0
    obstacle: str | None = None

    def add(self, runs: Sequence[PooledResult]) -> None:
        """Add one participant's results."""
        for run in runs:
            self.obstacle = self.obstacle or run.obstacle or self.first.mismatch(run)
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
        """None if a map can be made."""
        alone = "Only one participant has these maps." if self.participants < 2 else None
        return self.obstacle or alone


def pool_into(
    pools: dict[ResultKind, Pool], runs: Sequence[tuple[ResultKind, PooledResult]], work_dir: Path
) -> None:
    """Add all results of one participant."""
    by_kind: dict[ResultKind, list[PooledResult]] = {}
    for kind, member in runs:
        by_kind.setdefault(kind, []).append(member)
    for kind, members in by_kind.items():
        pools.setdefault(kind, Pool(members[0], work_dir / f"pool{len(pools)}")).add(members)
