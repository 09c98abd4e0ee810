"""Keeping maps of one grid in a nameless file, without the voxels that none of them has."""

from pathlib import Path
from tempfile import TemporaryFile
from typing import TypeAlias
from weakref import finalize

import numpy as np

from ..images.maps import Values

#: Where a map's values start in the file, and how many there are.
Place: TypeAlias = tuple[int, int]


class MapStore:
    """Flat maps of `size` values, in a file in `folder`. One thread may use it at a time."""

    def __init__(self, size: int, folder: Path) -> None:
        #: The flat indices of the voxels that any map has, in the order in which they are stored.
        self.voxels = np.empty(0, np.intp)
        self._is_new = np.ones(size, bool)
        self._end = 0
        self._file = TemporaryFile(dir=folder)  # noqa: SIM115
        finalize(self, self._file.close)

    def add(self, values: Values) -> Place:
        """Store a map, in which 0 marks a missing voxel. One with no voxel takes no room."""
        is_present = values != 0
        if not is_present.any():
            return 0, 0
        is_new = np.logical_and(is_present, self._is_new, out=is_present)
        if is_new.any():
            self._is_new &= ~is_new
            self.voxels = np.concatenate([self.voxels, np.flatnonzero(is_new)])
        start = self._file.seek(self._end)
        self._end += self._file.write(values.take(self.voxels).astype(np.float32, copy=False).data)
        return start, self.voxels.size

    def read(self, place: Place, first: int, row: Values) -> None:
        """Fill a `row` of zeros with a map's values, at the `voxels` from the `first` on."""
        start, length = place
        self._file.seek(start + first * row.itemsize)
        self._file.readinto(row[: max(length - first, 0)].data)

    def stored(self, place: Place) -> Values:
        """Return a map's values at all the `voxels`."""
        row = np.zeros(self.voxels.size, np.float32)
        self.read(place, 0, row)
        return row

    def whole(self, place: Place) -> Values:
        """Return a map as it was added."""
        values = np.zeros(self._is_new.size, np.float32)
        values[self.voxels] = self.stored(place)
        return values
