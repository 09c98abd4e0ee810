"""Starting parameters for the iteration that fits a mixture."""

import numpy as np

from .binning import Bins
from .families import SIGNS, Array, Family, from_moments
from .state import Parameters

#: A start gives the tails the voxels beyond this many noise SDs from the noise mean.
_TAIL_EDGE = 2.5
_KMEANS_CANDIDATES = 96


def _from_groups(counts: Array, means: Array, variances: Array, family: Family) -> Parameters:
    """Return the start with these noise, positive and negative counts, means and variances."""
    sizes = np.maximum(SIGNS * means[1:, None], np.sqrt(variances[1:, None]) / 2)
    shape, rate = from_moments(sizes, variances[1:, None], family)
    return Parameters(counts[1:, None], means[:1], 1 / variances[:1], shape, rate)


def tail_start(bins: Bins, family: Family) -> Parameters:
    """Return the default start: noise that matches the quartiles, and tails well outside it."""
    return start_around(bins, *bins.bulk(), family)


def mode_start(bins: Bins, family: Family) -> Parameters:
    """Return a start with the noise on the densest half of the voxels.

    This suits a map with so much activation that a tail reaches inside the quartiles.
    """
    quantiles = bins.quantiles(np.linspace(0.005, 0.995, 100))
    lows, highs = quantiles[:50], quantiles[50:]
    shortest = np.argmin(highs - lows)
    # Half of the voxels are two thirds of such noise, which lie within one SD.
    sd = max((highs[shortest] - lows[shortest]) / 2, bins.widths.min())
    return start_around(bins, (lows[shortest] + highs[shortest]) / 2, sd, family)


def start_around(bins: Bins, median: float, sd: float, family: Family) -> Parameters:
    """Return a start with the noise at `median` and `sd`, and tails on the voxels well outside."""
    groups = [(0.0, median, sd * sd)]
    for sign in (1, -1):
        outside = sign * (bins.means - median) > _TAIL_EDGE * sd
        # One more voxel keeps the moments defined on a side that has none.
        values = np.append(bins.means[outside], median + sign * (_TAIL_EDGE + 1) * sd)
        count, mean, variance = _moments(values, np.append(bins.counts[outside], 1))
        groups.append((count, mean, max(variance, sd * sd / 2)))
    counts, means, variances = np.array(groups).T
    return _from_groups(counts, means, variances, family)


def kmeans_start(bins: Bins, family: Family) -> Parameters:
    """Return the paper's start: three k-means clusters, of which the middle one is the noise.

    A fit from this start can end with tails that model the noise.
    """
    if bins.means.size < 3:
        return tail_start(bins, family)
    low, high = _kmeans_splits(bins)
    clusters = slice(low, high), slice(high, None), slice(low)
    counts, means, variances = np.array(
        [_moments(bins.means[c], bins.counts[c]) for c in clusters]
    ).T
    return _from_groups(counts, means, np.maximum(variances, bins.bulk()[1] ** 2 / 100), family)


def _moments(values: Array, weights: Array) -> tuple[float, float, float]:
    count = weights.sum()
    mean = weights @ values / count
    return count, mean, weights @ (values - mean) ** 2 / count


def _kmeans_splits(bins: Bins) -> tuple[int, int]:
    """Return the two bin numbers at which the best three clusters meet.

    In one dimension clusters are intervals, so a search over pairs of splits, coarse and then
    fine, replaces random restarts.
    """
    counts = np.append(0, np.cumsum(bins.counts))
    totals = np.append(0, np.cumsum(bins.counts * bins.means))
    size = bins.means.size
    stride = max(size // _KMEANS_CANDIDATES, 1)
    lows = highs = np.arange(1, size, stride)
    for _ in range(3):
        low, high = np.meshgrid(lows, highs)
        low, high = low[low < high], high[low < high]
        explained = sum(
            (totals[b] - totals[a]) ** 2 / (counts[b] - counts[a])
            for a, b in ((0, low), (low, high), (high, size))
        )
        best = np.argmax(explained)
        nearby = np.arange(-3 * stride, 3 * stride + 1)
        lows, highs = (np.clip(split[best] + nearby, 1, size - 1) for split in (low, high))
    return int(low[best]), int(high[best])
