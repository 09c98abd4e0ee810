"""How smooth a map is, and so how many independent values it holds."""

import math
from typing import NamedTuple

import numpy as np

from .grid import Grid
from .maps import Values

#: The most and the fewest pairs of neighbours to use on an axis. The most give the FWHM to about
#: 2%.
_PAIRS, _FEWEST_PAIRS = 10_000, 50
#: The correlation of neighbours is clipped to this range: from that at a FWHM of one voxel, to that
#: at a FWHM larger than any brain.
_CORRELATION_RANGE = (0.25, 1 - 1e-6)
#: The lengths of maps on the fsLR 32k mesh. In such files, 97% of the vertices are followed by one
#: of their neighbours.
_FSLR_32K_SIZES = (32_492, 59_412, 64_984, 91_282)


class Smoothness(NamedTuple):
    """A map's smoothness, as the Gaussian kernel that would make white noise equally smooth."""

    fwhm: float | None  #: in millimetres, and at least one voxel; None on a surface
    n_independent: int  #: resels: the number of voxels, divided by the number in one kernel


def estimate_smoothness(flat: Values, support: Values, grid: Grid | None) -> Smoothness | None:
    """Estimate a map's smoothness from the correlation of neighbouring voxels in `support`.

    Returns None if there are too few pairs of neighbours, or if the neighbours are unknown, as on
    any surface but fsLR 32k.
    """
    if grid is None and flat.size not in _FSLR_32K_SIZES:
        return None
    where = np.flatnonzero(support)
    chosen = where[np.linspace(0, where.size - 1, min(where.size, _PAIRS)).astype(int)]
    widths, sizes, stride = [], [], 1
    axes = zip(grid.shape, grid.zooms, strict=True) if grid else [(flat.size, 1.0)]
    for length, zoom in axes:
        first = chosen[chosen // stride % length < length - 1]
        first = first[support[first + stride]]
        if first.size >= _FEWEST_PAIRS:
            widths.append(
                _fwhm_in_voxels(flat[first].astype(float), flat[first + stride].astype(float))
            )
            sizes.append(widths[-1] * zoom)
        stride *= length
    if not widths:
        return None
    if grid is None:
        return Smoothness(None, max(round(where.size / widths[0] ** 2), 1))
    fwhm = math.prod(sizes) ** (1 / len(sizes))
    return Smoothness(float(fwhm), max(round(where.size / math.prod(widths)), 1))


def smoothness_at(fwhm: float, n_voxels: int, grid: Grid) -> Smoothness:
    """Return the smoothness of so many voxels of a grid, if its FWHM is known in millimetres."""
    return Smoothness(fwhm, max(round(n_voxels * min(grid.voxel_volume / fwhm**3, 1)), 1))


def _fwhm_in_voxels(first: Values, second: Values) -> float:
    """Return the FWHM in voxels at which neighbours correlate as these do: 4 ** (-1 / FWHM²).

    The correlation comes from the quartiles of sums and differences, which activation hardly moves.
    """
    together, apart = (_interquartile_range(first / 2 + sign * second / 2) for sign in (1, -1))
    ratio = min(apart / together, 1) ** 2 if together else 0
    correlation = min(max((1 - ratio) / (1 + ratio), _CORRELATION_RANGE[0]), _CORRELATION_RANGE[1])
    return math.sqrt(math.log(4) / -math.log(correlation))


def _interquartile_range(values: Values) -> float:
    ordered = np.sort(values)
    return float(ordered[-1 - values.size // 4] - ordered[values.size // 4])
