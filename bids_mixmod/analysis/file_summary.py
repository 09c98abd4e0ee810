"""A few numbers that describe a participant's file, gathered while it is read for a test."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from ..images.maps import Values

#: About this many values of each map are looked at.
_SAMPLE = 4096


@dataclass
class FileSummary:
    """What `map_checks.py` compares between files. Call `add` with each map of the file."""

    #: Of its largest map, counted on the grid of the test.
    n_voxels: float = 0
    is_constant: bool = True
    #: Whether it has so many values that the background must be among them.
    has_background: bool = False
    #: Equal for files with equal values.
    code: int = 0
    _sum_of_squares: float = 0
    _n_values: int = 0

    @property
    def scale(self) -> float:
        """The root mean square of its values."""
        return math.sqrt(self._sum_of_squares / max(self._n_values, 1))

    def add(self, values: Values, support: Values, voxel_ratio: float) -> None:
        """Take in one map. `voxel_ratio` is the volume of its voxels over that of the test's."""
        count = int(np.count_nonzero(support))
        if not count:
            return
        step = even_step(count, _SAMPLE, values.size)
        sample = values[::step][support[::step]].astype(float)
        self.n_voxels = max(self.n_voxels, count * voxel_ratio)
        self.is_constant &= not np.any(sample != sample[:1])
        self.code = zlib.crc32(sample.data, self.code)
        self._sum_of_squares += float(sample @ sample)
        self._n_values += sample.size


def even_step(count: float, wanted: int, size: int) -> int:
    """Return a step through a flat image of some `size` that takes `wanted` of `count` voxels.

    It shares no factor with the size, or it would stay in a few planes.
    """
    step = max(int(count // wanted), 1)
    while math.gcd(step, size) > 1:
        step += 1
    return step
