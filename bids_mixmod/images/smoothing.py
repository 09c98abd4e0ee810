"""Gaussian smoothing inside a mask."""

import math

import numpy as np

from .grid import Grid
from .maps import Values


class Smoother:
    """Smooths the values at `voxels`, which are flat indices, to a kernel of `fwhm` millimetres.

    The weights are renormalised inside the mask, so that nothing leaks in or out at its edge.
    """

    def __init__(self, grid: Grid, voxels: Values, fwhm: float) -> None:
        indices = np.array(np.unravel_index(voxels, grid.shape, order="F"))
        indices -= indices.min(axis=1, keepdims=True)
        self._box = np.zeros(indices.max(axis=1)[::-1] + 1)
        self._places = np.ravel_multi_index(tuple(indices[::-1]), self._box.shape)
        self._sigmas = fwhm / math.sqrt(8 * math.log(2)) / grid.zooms[::-1]
        self._weights = self._blurred(np.ones(voxels.size))

    def __call__(self, values: Values) -> Values:
        return self._blurred(values) / self._weights

    def _blurred(self, values: Values) -> Values:
        from scipy.ndimage import gaussian_filter  # Slow to load, and seldom needed.

        self._box.ravel()[self._places] = values
        blurred = gaussian_filter(self._box, self._sigmas, mode="constant")
        return np.asarray(blurred.ravel()[self._places])
