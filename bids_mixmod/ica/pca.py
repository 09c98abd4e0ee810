"""Principal components of (rows, voxels) data that are too large to copy.

scikit-learn's PCAs copy the run, and its incremental PCA centres each voxel again.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..mixture.families import Array

#: A (rows, voxels) array in single precision. A row is a volume or a map.
Rows: TypeAlias = NDArray[np.float32]
#: About this many values are converted to double precision at a time.
_BLOCK_VALUES = 2**21
#: A direction with less than this share of the sum of squares holds only rounding errors.
_ROUNDING = 1e-10


class Principal(NamedTuple):
    """Principal components: as many as the data's rank, with the largest first."""

    variances: Array  #: the variance of each component's map over the voxels
    courses: Array  #: (rows, rank) orthonormal time courses


def voxel_blocks(rows: Rows) -> Iterator[Rows]:
    """Yield views of `rows` in blocks of columns, small enough to copy in double precision."""
    step = max(_BLOCK_VALUES // len(rows), 1)
    yield from (rows[:, start : start + step] for start in range(0, rows.shape[1], step))


def principal(rows: Rows) -> Principal:
    """Return the principal components of the data, with each row's mean over voxels removed."""
    products, sums = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
    for part in voxel_blocks(rows):
        exact = part.astype(float)
        products += exact @ exact.T
        sums += exact.sum(axis=1)
    products, means = products / rows.shape[1], sums / rows.shape[1]
    variances, courses = np.linalg.eigh(products - np.outer(means, means))
    kept = np.flatnonzero(variances > _ROUNDING * np.trace(products))[::-1]
    return Principal(variances[kept], courses[:, kept])


def project(rows: Rows, courses: Array) -> Rows:
    """Project the data on the time `courses`, and return the resulting maps with zero mean.

    To save memory, the maps overwrite the first rows of `rows`.
    """
    maps = rows[: courses.shape[1]]
    for part in voxel_blocks(rows):
        part[: len(maps)] = courses.T @ part.astype(float)
    maps -= maps.mean(axis=1, keepdims=True, dtype=float)
    return maps


class RunningPCA:
    """An incremental PCA of any number of runs concatenated in time, in fixed memory.

    Runs are stacked until the buffer is full, and the stack is then reduced to its `keep` leading
    components (Smith et al. 2014, NeuroImage 101:738). No run may have more than `step` rows.
    """

    def __init__(self, keep: int, step: int, n_voxels: int) -> None:
        # Filled at once, so that a job with too little memory fails at its start.
        self._buffer = np.full((keep + step, n_voxels), 0, np.float32)
        self._keep, self._used = keep, 0

    @property
    def rows(self) -> Rows:
        """The stack that summarises all runs so far: the kept components, then any later runs."""
        return self._buffer[: self._used]

    def add(self, rows: Rows) -> None:
        """Append one run's rows, first reducing the stack if they would not fit."""
        if self._used + len(rows) > len(self._buffer):
            self._used = len(project(self.rows, principal(self.rows).courses[:, : self._keep]))
        self._buffer[self._used : self._used + len(rows)] = rows
        self._used += len(rows)
