"""Maps of the fraction of participants that are active at each voxel."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..extensions import split_extension
from ..files import json_text, write_text
from ..images.classes import NEGATIVE, POSITIVE
from ..images.formats import open_labels
from ..images.maps import Maps
from ..results.records import Record
from ..results.settings import apart_from_statistic, assumed, predates_statistic
from .kinds import Kind, no_correspondence

_TAILS = (("pos", "positive", POSITIVE), ("neg", "negative", NEGATIVE))
_SHARED_KEYS = ("Resolution", "Model", "Threshold", "FDR")


class Overlap:
    """The running sums for one kind of result. They live in a file, a map at a time."""

    def __init__(self, record: Record, maps: Maps, sums_file: Path) -> None:
        self._record, self._maps, self._sums_file = record, maps, sums_file
        self.participants = 0
        self.counts = [0] * maps.count  #: participants in whom each component was fitted
        self.files: list[Path] = []
        self._stride = 2 * maps.size * 4
        with sums_file.open("wb") as file:
            file.truncate(maps.count * self._stride)

    def mismatch(self, record: Record, maps: Maps) -> str | None:
        """Return why a result cannot join the others, if it cannot."""
        first, grid = self._maps, self._maps.grid
        same_grid = grid.matches(maps.grid) if grid and maps.grid else first.size == maps.size
        if not same_grid or first.count != maps.count:
            difference = "are not on one grid, or differ in their number of maps"
        elif _is_held(record) != _is_held(self._record):
            earlier = any(predates_statistic(r.settings) for r in (record, self._record))
            difference = (
                "are not both fitted as z or t maps"
                + (": one comes from an earlier release" if earlier else "")
                + ". Run the participant level for all with the same --statistic, and --overwrite"
            )
        elif _provenance(record) != _provenance(self._record):
            difference = "were made with different settings or group maps"
        else:
            return None
        return f"{self._record.file('labels').name} and {maps.path.name} {difference}."

    def add(self, runs: Sequence[Maps]) -> None:
        """Add one participant, whose runs share a single vote."""
        self.participants += 1
        with self._sums_file.open("rb+") as file:
            for index, volumes in enumerate(zip(*runs, strict=True)):
                if fitted := [volume for volume in volumes if volume.any()]:
                    sums = self._read(file, index)
                    for row, (_, _, code) in zip(sums, _TAILS, strict=True):
                        row += sum(volume == code for volume in fitted) / np.float32(len(fitted))
                    file.seek(index * self._stride)
                    file.write(sums.data)
                    self.counts[index] += 1

    def write(self, folder: Path, prefix: str, desc: str, source: str) -> None:
        """Write the fractions of each tail, with sidecars."""
        self.files = [
            folder / f"{prefix}_label-{tag}_desc-{desc}+fraction_statmap{self._maps.extension}"
            for tag, _, _ in _TAILS
        ]
        with ExitStack() as stack, self._sums_file.open("rb") as file:
            writers = [
                stack.enter_context(self._maps.writer(p, np.float32, "other units"))
                for p in self.files
            ]
            for index, count in enumerate(self.counts):
                for append, sums in zip(writers, self._read(file, index), strict=True):
                    append(np.minimum(sums / max(count, 1), 1))
        for path, (_, tail, _) in zip(self.files, _TAILS, strict=True):
            sidecar = {
                "Description": f"Fraction of participants labelled {tail}. Each counts once, by "
                "the share of their runs. Outside a participant's mask counts as not active.",
                "Sources": [source],
                "Participants": self.participants,
                "ParticipantsByComponent": self.counts,
            } | {key: value for key, value in self._record.sidecar.items() if key in _SHARED_KEYS}
            write_text(folder / f"{split_extension(path.name)[0]}.json", json_text(sidecar))

    def _read(self, file: Any, index: int) -> Any:
        sums = np.empty((2, self._maps.size), dtype=np.float32)
        file.seek(index * self._stride)
        file.readinto(sums)
        return sums


class Overlaps:
    """All kinds of result, each either summed or skipped for a reason."""

    def __init__(self, work_dir: Path) -> None:
        self._work_dir = work_dir
        self._kinds: dict[Kind, Overlap] = {}
        self._skipped: dict[Kind, str] = {}

    def add(self, records: Sequence[Record]) -> None:
        """Add all results of one participant."""
        by_kind = defaultdict(list)
        for record in records:
            by_kind[Kind.of(record)].append(record)
        for kind, runs in by_kind.items():
            try:
                if kind not in self._skipped and (reason := self._add_kind(kind, runs)):
                    self._skipped[kind] = reason
            except InputError as error:
                self._skipped[kind] = str(error)

    def write(self, folder: Path, source: str) -> tuple[list[Overlap], dict[str, list[str]]]:
        """Write the maps, and return them with the skipped ones by reason."""
        for kind, overlap in self._kinds.items():
            if overlap.participants < 2:
                self._skipped.setdefault(kind, "Only one participant has these maps.")
        usable = {kind: self._kinds[kind] for kind in self._kinds if kind not in self._skipped}
        names = Counter((kind.prefix, kind.desc) for kind in usable)
        for kind, overlap in usable.items():
            desc = kind.desc
            if names[kind.prefix, desc] > 1:
                desc += f"+{kind.dataset}+{kind.extension.split('.')[1]}"
            overlap.write(folder, kind.prefix, desc, source)
        skipped: dict[str, list[str]] = {}
        for kind, reason in self._skipped.items():
            skipped.setdefault(reason, []).append(str(kind))
        return list(usable.values()), skipped

    def _add_kind(self, kind: Kind, records: Sequence[Record]) -> str | None:
        runs = [open_labels(record.file("labels")) for record in records]
        for record, maps in zip(records, runs, strict=True):
            if reason := no_correspondence(record, maps):
                return reason
            if kind not in self._kinds:
                sums_file = self._work_dir / f"sums{len(self._kinds)}"
                self._kinds[kind] = Overlap(record, maps, sums_file)
            if reason := self._kinds[kind].mismatch(record, maps):
                return reason
        self._kinds[kind].add(runs)
        return None


def _provenance(record: Record) -> object:
    """Return what must be equal for results to be pooled. Group maps count by their content."""
    settings = apart_from_statistic(record.settings) | {"GroupMaps": None}
    return settings, record.content["Checksums"].get("GroupMaps")


def _is_held(record: Record) -> bool:
    """Tell whether the noise was held. Participants may differ in their degrees of freedom."""
    return assumed(record.settings) != "unknown"
