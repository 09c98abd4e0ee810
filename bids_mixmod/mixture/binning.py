"""Binning a map in one pass, so that later steps work on a few thousand bins and not on voxels.

The paper's updates run on the bins' means. Each voxel then gets its posterior from `lookup.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .families import Array

#: Voxels handled at a time, so that temporaries stay in the processor's cache.
CHUNK = 32768
# Voxels are first gathered by the leading 16 bits of their float32 z, which needs no logarithm
# and gives 128 cells to each doubling of |z|. Cells near zero are then merged into equal bins.
_CELLS_PER_SIDE, _PER_OCTAVE = 1 << 15, 128
#: Each voxel adds `_ONE_VOXEL` plus its float32 bits to its cell, so that one `np.add.at` both
#: counts and sums. `_BATCH` voxels are too few to overflow that sum.
_ONE_VOXEL, _BATCH = 1 << 40, 1 << 22
#: Bins have equal widths up to this |z|, and widen beyond it.
_LINEAR_RANGE = 1 / 16
_FIRST_OUTER_CELL = int(np.float32(_LINEAR_RANGE).view(np.uint32)) >> 16
#: A Gamma tail with a shape near one is sensitive to log|z|, so this many innermost bins are
#: subdivided on a log scale, into groups of this many cells.
_SPLIT_BINS, _CELLS_PER_SPLIT = 8, 16


def bin_edges(count: int) -> Array:
    """Return the edges in |z| of the first `count` bins on either side of zero.

    There are 128 equal bins up to 1/16, and 128 more to each doubling from there.
    """
    octave, step = np.divmod(np.arange(count + 1), _PER_OCTAVE)
    share = step / _PER_OCTAVE
    return np.asarray(_LINEAR_RANGE * np.where(octave, 2.0 ** (octave - 1) * (1 + share), share))


@dataclass(frozen=True)
class Histogram:
    """Voxel counts in standard units, from zero outwards, in the bins of `bin_edges`."""

    positive: tuple[int, ...]
    negative: tuple[int, ...]

    def ascending(self) -> tuple[Array, Array]:
        """Return the edges and counts of all bins, from the most negative one up."""
        edges = np.append(-bin_edges(len(self.negative))[:0:-1], bin_edges(len(self.positive)))
        return edges, np.array(self.negative[::-1] + self.positive, dtype=float)

    def occupied(self) -> tuple[Array, Array]:
        """Return the middles and counts of the bins that hold a voxel."""
        edges, counts = self.ascending()
        return (edges[:-1] + edges[1:])[counts > 0] / 2, counts[counts > 0]


class Bins(NamedTuple):
    """The occupied bins in ascending order, each represented by the mean of its voxels."""

    means: Array
    counts: Array
    widths: Array
    histogram: Histogram

    def locate(self, levels: ArrayLike) -> NDArray[np.intp]:
        """Return the numbers of the bins that hold these quantiles."""
        ranks = np.asarray(levels, dtype=float) * self.counts.sum()
        return np.asarray(np.searchsorted(np.cumsum(self.counts), ranks))

    def quantiles(self, levels: ArrayLike) -> Array:
        """Return quantiles of the voxels, in a way that mirrors exactly under negation."""
        middles = np.cumsum(self.counts) - self.counts / 2
        ranks = np.asarray(levels, dtype=float) * self.counts.sum()
        return np.asarray(np.interp(ranks, middles, self.means))

    def bulk(self) -> tuple[float, float]:
        """Return the median and the robust SD: that of a Gaussian with the voxels' quartiles."""
        low, median, high = self.quantiles([0.25, 0.5, 0.75])
        resolution = np.interp(median, self.means, self.widths)
        return float(median), float(max((high - low) / 1.349, resolution))


def bin_values(values: Array, center: float, scale: float) -> Bins:
    """Return the occupied bins of (values - center) / scale."""
    cells = np.zeros((2, 2 * _CELLS_PER_SIDE), dtype=np.int64)
    for start in range(0, values.size, _BATCH):
        _add_to_cells(values[start : start + _BATCH], center, scale, cells)
    positive, negative = (_merge_cells(*side) for side in np.split(cells, 2, axis=1))
    means = np.append(-negative.means[::-1], positive.means)
    counts, widths = (np.append(negative[k][::-1], positive[k]) for k in (1, 2))
    return Bins(means, counts, widths, Histogram(positive.histogram, negative.histogram))


def _add_to_cells(values: Array, center: float, scale: float, cells: NDArray[np.int64]) -> None:
    """Add voxels to `cells`: to each cell's count, and to its sum of their trailing 16 bits."""
    packed = np.zeros(cells.shape[1], dtype=np.int64)
    for start in range(0, values.size, CHUNK):
        z = values[start : start + CHUNK] - center
        z *= 1 / scale
        bits = z.astype(np.float32).view(np.uint32).astype(np.int64)
        keys = bits >> 16
        bits += _ONE_VOXEL
        np.add.at(packed, keys, bits)
    keys = np.flatnonzero(packed > 0)
    cells[:, keys] += np.divmod(packed[keys], _ONE_VOXEL + (keys << 16))


class _SideBins(NamedTuple):
    """The occupied bins on one side of zero, in ascending order of |z|."""

    means: Array
    counts: Array
    widths: Array
    histogram: tuple[int, ...]


def _merge_cells(counts: NDArray[np.int64], trailing: NDArray[np.int64]) -> _SideBins:
    """Merge the cells on one side of zero into bins of |z|, and return the occupied ones."""
    keys = np.flatnonzero(counts > 0)
    if not keys.size:
        return _SideBins(np.empty(0), np.empty(0), np.empty(0), ())
    lower, upper = ((k.astype(np.uint32) << 16).view(np.float32) for k in (keys, keys + 1))
    # Inside a cell, a float grows linearly with its trailing bits.
    sums = counts[keys] * lower + trailing[keys] / 2**16 * (upper - lower)
    inner = (np.minimum(lower, _LINEAR_RANGE) * (_PER_OCTAVE / _LINEAR_RANGE)).astype(np.intp)
    numbers = inner + np.maximum(keys - _FIRST_OUTER_CELL, 0)
    groups = np.where(numbers < _SPLIT_BINS, -(keys // _CELLS_PER_SPLIT), numbers)
    firsts = np.flatnonzero(np.diff(groups, prepend=1 << 20))
    histogram = np.bincount(numbers, counts[keys]).astype(int)
    widths = np.diff(bin_edges(histogram.size))[numbers[firsts]]
    sizes = np.add.reduceat(counts[keys], firsts).astype(float)
    return _SideBins(
        np.add.reduceat(sums, firsts) / sizes, sizes, widths, tuple(histogram.tolist())
    )
