"""Resampling a volume from one grid to another in the same coordinate system."""

import numpy as np
from nibabel.orientations import apply_orientation
from numpy.typing import NDArray

from .grid import Grid
from .maps import Values

#: A point within this many voxels of a voxel's centre, or of halfway between two, is taken to be
#: exactly there.
_SNAP = 1e-3


class Regridder:
    """Maps flat volumes on `source` to flat volumes on `target`.

    The source is first turned to RAS, so that a result never depends on how a file stores its
    axes, and a grid that differs only in that is copied and not interpolated.
    """

    def __init__(self, source: Grid, target: Grid) -> None:
        self._source, self._target = source, target
        canonical, self._orientation = source.canonical()
        self._matrix = np.linalg.solve(canonical.affine, target.affine)
        steps = np.diag(self._matrix)[:3]
        drift = np.abs(self._matrix[:3, :3] - np.diag(steps)) @ target.shape
        self._axes: list[Values] | None = None
        if drift.max() < _SNAP:
            axes = zip(steps, self._matrix[:3, 3], target.shape, strict=True)
            self._axes = [_snapped(start + step * np.arange(n)) for step, start, n in axes]
        self.copies = self._axes is not None and not any(np.any(a % 1) for a in self._axes)
        self._support: NDArray[np.bool_] | None = None

    def nearest(self, flat: Values) -> Values:
        """Return each target voxel's nearest value, and zero outside the source."""
        return self._move(flat, linear=False)

    def interpolate(self, flat: Values, support: NDArray[np.bool_]) -> Values:
        """Interpolate linearly among the voxels in `support`, and give zero outside it.

        The support moves by nearest neighbour and the weights are renormalised inside it, so the
        background neither dilutes the edge nor gains values.
        """
        values = np.where(support, flat, 0)
        if self.copies:
            return self.nearest(values)
        if self._support is None or not np.array_equal(support, self._support):
            self._support = support
            self._inside = np.flatnonzero(self.nearest(support))
            self._weights = self._move(support.astype(np.float32), linear=True)[self._inside]
        moved = self._move(values, linear=True)[self._inside] / self._weights
        out = np.zeros(self._target.size, dtype=flat.dtype)
        out[self._inside] = moved
        return out

    def _move(self, flat: Values, linear: bool) -> Values:
        volume = apply_orientation(flat.reshape(self._source.shape, order="F"), self._orientation)
        if self._axes is None:
            return self._move_obliquely(volume, linear)
        moved = volume.T
        for axis, positions in zip((2, 1, 0), self._axes, strict=True):
            if linear:
                below = np.floor(positions)
                share = (positions - below).astype(flat.dtype)
                lower = _gather(moved, axis, below, 1 - share)
                lower += _gather(moved, axis, below + 1, share)
                moved = lower
            elif not np.array_equal(positions, np.arange(moved.shape[axis])):
                moved = _gather(moved, axis, np.floor(positions + 0.5), np.ones(1, flat.dtype))
        return np.asarray(moved).ravel()

    def _move_obliquely(self, volume: Values, linear: bool) -> Values:
        from scipy.ndimage import affine_transform  # Slow to load, and seldom needed.

        moved = np.empty(self._target.shape, dtype=volume.dtype, order="F")
        affine_transform(
            volume, self._matrix, output=moved, order=int(linear), mode="grid-constant"
        )
        return moved.ravel(order="F")


def _snapped(positions: Values) -> Values:
    halves = np.round(2 * positions) / 2
    return np.where(np.abs(positions - halves) < _SNAP, halves, positions)


def _gather(volume: Values, axis: int, indices: Values, weights: Values) -> Values:
    """Return the weighted planes of `volume` at `indices`, and zeros where there are none."""
    length = volume.shape[axis]
    weights = weights * ((indices >= 0) & (indices < length))
    indices = np.clip(indices, 0, length - 1).astype(np.intp)
    planes = volume[(slice(None),) * axis + (indices,)] if axis == 2 else volume.take(indices, axis)
    if not (weights == 1).all():
        planes *= weights.reshape(-1, *[1] * (2 - axis))
    return np.asarray(planes)
