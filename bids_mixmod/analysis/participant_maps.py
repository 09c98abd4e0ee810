"""The maps of all participants on one grid, read once and kept in a temporary file."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple, TypeAlias
from weakref import finalize

import numpy as np

from ..errors import InputError
from ..images.alignment import align
from ..images.formats import open_maps
from ..images.grid import Grid
from ..images.maps import Maps, Values
from ..images.masking import MIN_OVERLAP, masked
from .common_grid import Layouts

#: The values that are held at a time, over all participants.
_BLOCK = 2**19
#: More threads would take memory and save no time.
_MOST_THREADS = 4


class MapFile(NamedTuple):
    """The maps of one run or session, and their mask."""

    path: Path
    mask: Path | None = None
    scale: float = 1.0  #: the factor that brings its values to the units of the test


#: One participant's files: a list to average, or two lists whose averages are subtracted, the
#: first from the second.
Files: TypeAlias = Sequence[Sequence[MapFile]]


class ParticipantMaps:
    """Each participant's maps, on `grid` or else on the commonest grid or surface of the files.

    A voxel that is zero, not finite or masked is missing, and is stored as 0. Memory does not grow
    with the number of participants: the values lie in a nameless file in `folder`.
    """

    def __init__(
        self, files: Mapping[str, Files], grid: Grid | None, folder: Path, threads: int = 1
    ) -> None:
        paths = [file.path for sides in files.values() for side in sides for file in side]
        #: A file with the commonest layout, which has the names of the maps.
        self.image: Maps = Layouts(_alike(paths)).usual
        self.grid, self._target = grid or self.image.grid, grid or self.image
        self.size = self._target.size
        #: The flat indices of the voxels that anyone has, in the order in which they are stored.
        self.voxels = np.empty(0, np.intp)
        self._is_new = np.ones(self.size, bool)
        self._rows = {participant: row for row, participant in enumerate(files)}
        #: By map and participant, where the values start in the file, and how many there are.
        self._places = np.zeros((self.image.count, len(files), 2), np.int64)
        self._file = TemporaryFile(dir=folder)  # noqa: SIM115
        finalize(self, self._file.close)
        self._read(list(files.values()), min(threads, _MOST_THREADS))

    def blocks(self, index: int, participants: Sequence[str]) -> Iterator[tuple[Values, Values]]:
        """Yield one map in parts: some voxels' indices, and each participant's row of values."""
        places = self._places[index, [self._rows[name] for name in participants]].tolist()
        step = max(_BLOCK // len(participants), 1024)
        for start in range(0, self.voxels.size, step):
            voxels = self.voxels[start : start + step]
            block = np.zeros((len(participants), voxels.size), np.float32)
            for row, (offset, length) in zip(block, places, strict=True):
                self._file.seek(offset + start * row.itemsize)
                self._file.readinto(row[: max(length - start, 0)].data)
            yield voxels, block

    def _read(self, files: Sequence[Files], threads: int) -> None:
        """Read several participants side by side, and store their maps in a fixed order."""
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, len(files), threads):
                readers = [self._combined(sides) for sides in files[first : first + threads]]
                # One round more than there are maps, since a mask is checked after the last.
                for index in range(self.image.count + 1):
                    found = pool.map(lambda reader: next(reader, None), readers)
                    for row, values in enumerate(found, first):
                        if values is not None:
                            self._store(index, row, values)

    def _store(self, index: int, row: int, values: Values) -> None:
        if (new := (values != 0) & self._is_new).any():
            self._is_new &= ~new
            self.voxels = np.concatenate([self.voxels, np.flatnonzero(new)])
        self._places[index, row] = self._file.tell(), self.voxels.size
        self._file.write(values.take(self.voxels).astype(np.float32, copy=False).data)

    def _combined(self, sides: Files) -> Iterator[Values]:
        """Yield one participant's maps: the mean of their runs, or the difference of two means."""
        means = [map(_mean, zip(*map(self._on_grid, side), strict=True)) for side in sides]
        for first, *others in zip(*means, strict=True):
            yield (others[0] - first) * ((first != 0) & (others[0] != 0)) if others else first

    def _on_grid(self, file: MapFile) -> Iterator[Values]:
        maps, before, after = open_maps(file.path), 0.0, 0
        alignment = align(maps, self._target)
        for values, support in masked(maps, file.mask):
            moved = alignment.resampler.interpolate(values, support)
            if not before:
                before, after = np.count_nonzero(support) * alignment.ratio, np.sum(moved != 0)
            yield moved if file.scale == 1 else moved * file.scale
        if not before:
            raise InputError(f"{file.path} holds no values. Compute it again, or leave it out.")
        if after < MIN_OVERLAP * before:
            raise InputError(
                f"Only {after / before:.0%} of {file.path} lies on the grid of the test. Check "
                "its space and its header."
            )


def _mean(runs: Sequence[Values]) -> Values:
    """Return at each voxel the mean of the runs that have it."""
    if len(runs) == 1:
        return runs[0]
    return np.asarray(sum(runs) / np.maximum(sum(run != 0 for run in runs), 1))


def _alike(paths: Sequence[Path]) -> Iterator[Maps]:
    """Open each file, and refuse one whose maps cannot be those of the first."""
    first = open_maps(paths[0])
    wanted = [str(label.name) for label in first.labels]
    for maps in map(open_maps, paths):
        names = [str(label.name) for label in maps.labels]
        if len(names) != len(wanted) or (names != wanted and sorted(names) == sorted(wanted)):
            raise InputError(
                f"{maps.path} and {first.path} differ in the number or the order of their maps "
                f"({maps.count} and {first.count}). Give every participant the same maps."
            )
        yield maps
