"""A volume seen from the side, from behind and from above: as slices, or as a glass brain."""

from itertools import product

import numpy as np

from ..images.classes import NEGATIVE, POSITIVE
from ..images.grid import Grid
from ..images.maps import Values
from ..mixture.families import Array
from .layers import Layer

#: The world axes that run rightwards and upwards in the sagittal, coronal and axial panel.
_PANELS = ((1, 2), (0, 2), (0, 1))
_LONGEST_SIDE, _GAP = 180, 10


def extent(mask: Values, grid: Grid) -> Values:
    """Return the first and the last voxel on each axis, as (3, 2), that a flat mask has."""
    inside = mask.reshape(grid.shape, order="F")
    return np.array([np.flatnonzero(inside.any(axis=axes))[[0, -1]] for axes in _PANELS])


def corners(mask: Values, grid: Grid) -> Array:
    """Return the world coordinates of the eight corners of a flat mask's bounding box."""
    voxels = np.array([[*corner, 1] for corner in product(*extent(mask, grid))])
    return np.asarray(voxels @ grid.affine[:3].T)


class Frame:
    """The layout of a picture with a sagittal, a coronal and an axial panel side by side.

    They show the box between the world coordinates `low` and `high`.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self._pixel = (high - low).max() / _LONGEST_SIDE
        start = low + self._pixel / 2
        self._axes = [np.arange(a, b, self._pixel) for a, b in zip(start, high, strict=True)]
        self.height = max(self._axes[up].size for _, up in _PANELS)
        widths = [self._axes[right].size for right, _ in _PANELS]
        self.lefts = [sum(widths[:k]) + k * _GAP for k in range(3)]
        self.panels = list(zip(self.lefts, widths, strict=True))
        self.width = self.lefts[-1] + widths[-1]

    def lookup(self, grid: Grid, point: Array) -> Values:
        """Return each pixel's flat index in `grid`, or -1, for the slices through `point`."""
        panels, to_voxels = [], np.linalg.inv(grid.affine)[:3]
        for fixed, (right, up) in enumerate(_PANELS):
            columns, rows = self._axes[right], self._axes[up][:, None]
            voxels = [
                np.floor(m[right] * columns + m[up] * rows + (m[fixed] * point[fixed] + m[3] + 0.5))
                for m in to_voxels
            ]
            inside = np.all(
                [(v >= 0) & (v < n) for v, n in zip(voxels, grid.shape, strict=True)], 0
            )
            flat = voxels[0] + grid.shape[0] * (voxels[1] + grid.shape[1] * voxels[2])
            panels.append(np.where(inside, flat, -1))
        return self._joined(panels, -1)

    def glass(self, grid: Grid, layer: Layer) -> Values:
        """Return for each pixel the most extreme active voxel on its line of sight, or -1."""
        active = layer.active
        if not active.size:
            return np.full((self.height, self.width), -1)
        heights = np.where(layer.labels[active] == NEGATIVE, -1, 1) * layer.values[active]
        active = active[np.argsort(heights)]
        voxels = np.array(np.unravel_index(active, grid.shape, order="F"), np.float32)
        # Bins no smaller than a voxel leave no holes, and none smaller than a pixel loses a voxel.
        sizes = np.maximum(np.abs(grid.affine[:3, :3]).max(axis=1), 1.01 * self._pixel)
        places = np.rint((grid.affine[:3, :3] / sizes[:, None]).astype("f4") @ voxels).astype(
            np.intp
        )
        seen = [
            np.rint((axis - origin) / size).astype(np.intp)
            for axis, origin, size in zip(self._axes, grid.affine[:3, 3], sizes, strict=True)
        ]
        bins = [own.clip(a[0], a[-1]) - a[0] for own, a in zip(places, seen, strict=True)]
        seen = [axis - axis[0] for axis in seen]
        panels = []
        for right, up in _PANELS:
            width = seen[right][-1] + 1
            ranks = np.full((seen[up][-1] + 1) * width, -1)
            np.maximum.at(ranks, bins[up] * width + bins[right], np.arange(active.size))
            panels.append(np.append(active, -1)[ranks][seen[up][:, None] * width + seen[right]])
        return self._joined(panels, -1)

    def shadow(self, grid: Grid, mask: Values | None) -> Values | None:
        """Return which pixels of the glass brain have a voxel of `mask` on their line of sight."""
        return None if mask is None else self.glass(grid, Layer(POSITIVE * mask, mask)) >= 0

    def projection(self, volume: Values, grid: Grid) -> Values:
        """Return a picture of a 3D array summed along each axis. `grid` must not be rotated."""
        # For each axis, the weights that interpolate from the grid to the pixels.
        weights = [
            (1 - np.abs((axis[:, None] - m[3]) / m[k] - np.arange(volume.shape[k]))).clip(0)
            for k, (axis, m) in enumerate(zip(self._axes, grid.affine, strict=False))
        ]
        panels = []
        for fixed, (right, up) in enumerate(_PANELS):
            sums = volume.sum(axis=fixed, dtype=np.float32)
            panels.append(255 * weights[up] @ sums.T @ weights[right].T / max(sums.max(), 1))
        return self._joined(panels, 0)

    def _joined(self, panels: list[Values], background: int) -> Values:
        """Return the picture of three panels, each with its lowest row first."""
        picture = np.full((self.height, self.width), background)
        for panel, left in zip(panels, self.lefts, strict=True):
            top = (self.height - len(panel)) // 2
            picture[top : top + len(panel), left : left + panel.shape[1]] = panel[::-1]
        return picture
