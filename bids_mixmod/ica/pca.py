"""Principal components of (rows, voxels) data that are too large to copy."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..mixture.families import Array

Rows: TypeAlias = NDArray[np.float32]
#: Values in double precision at a time.
_BLOCK = 2**21
#: A direction with less than this share of the sum of squares holds only rounding errors.
_ROUNDING = 1e-10


class Principal(NamedTuple):
    """As many components as the data's rank, the largest first."""

    variances: Array  #: of each map, over the voxels
    courses: Array  #: (rows, rank), orthonormal


def parts(rows: Rows) -> Iterator[Rows]:
    """Yield views of a few voxels each."""
    step = max(_BLOCK // len(rows), 1)
    yield from (rows[:, start : start + step] for start in range(0, rows.shape[1], step))


def principal(rows: Rows) -> Principal:
    """Return the principal components of the rows, each less its mean."""
    products, sums = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
    for part in parts(rows):
        exact = part.astype(float)
        products += exact @ exact.T
        sums += exact.sum(axis=1)
    products, means = products / rows.shape[1], sums / rows.shape[1]
    variances, courses = np.linalg.eigh(products - np.outer(means, means))
    kept = np.flatnonzero(variances > _ROUNDING * np.trace(products))[::-1]
    return Principal(variances[kept], courses[:, kept])


def project(rows: Rows, courses: Array) -> Rows:
    """Overwrite the first rows with the centred maps of these courses, and return them."""
    maps = rows[: courses.shape[1]]
    for part in parts(rows):
        part[: len(maps)] = courses.T @ part.astype(float)
    maps -= maps.mean(axis=1, keepdims=True, dtype=float)
    return maps


class RunningPCA:
    """The leading maps of any number of runs concatenated in time, in fixed memory.

    Runs are stacked until the room is full, and the stack is then cut to its `keep` leading
    components (Smith et al. 2014, NeuroImage 101:738). No run may have more than `step` rows.
    """

    def __init__(self, keep: int, step: int, n_voxels: int) -> None:
        # Filled at once, so that a job with too little memory fails at its start.
        self._room = np.full((keep + step, n_voxels), 0, np.float32)
        self._keep, self._used = keep, 0

    @property
    def rows(self) -> Rows:
        """What stands for all the runs so far."""
        return self._room[: self._used]

    def add(self, rows: Rows) -> None:
        """Take in one run."""
        if self._used + len(rows) > len(self._room):
            self._used = len(project(self.rows, principal(self.rows).courses[:, : self._keep]))
        self._room[self._used : self._used + len(rows)] = rows
        self._used += len(rows)
