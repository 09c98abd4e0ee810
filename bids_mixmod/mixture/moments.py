"""EM with the method of moments: the paper's Algorithms 3 (ggm) and 4 (gim)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from .families import ABS, LOG_2PI, ONE, SQUARE, Array, Family, from_moments
from .state import MIN_COUNT, Parameters, Sums, Terms

#: A tail with no data has no moments. So each tail gets an "anchor": half a voxel with this mean
#: and variance, which fades away exponentially as the tail gains voxels of its own.
ANCHOR_WEIGHT, ANCHOR_MEAN, ANCHOR_VARIANCE = 0.5, 10.0, 10.0
MIN_VARIANCE = 1e-8


@dataclass(frozen=True)
class MomentsEM:
    """The EM algorithm that estimates each component from its weighted mean and variance."""

    family: Family
    n: float

    def terms(self, current: Parameters) -> Terms:
        """Return the log weights and the normalisers of the densities."""
        noise = np.log(current.noise_count(self.n) / self.n)
        noise += 0.5 * (np.log(current.noise_precision) - LOG_2PI)
        tails = np.log(current.counts / self.n)
        tails += current.shape * np.log(current.rate) - gammaln(current.shape)
        return Terms(noise, tails)

    def update(self, current: Parameters, sums: Sums) -> Parameters:
        """Run the M-step: return parameters that match each component's mean and variance."""
        noise_mean, noise_variance = noise_moments(sums)
        counts, mean, variance = tail_moments(sums)
        shape, rate = from_moments(mean, variance, self.family)
        return Parameters(counts, noise_mean, 1 / noise_variance, shape, rate)


def noise_moments(sums: Sums) -> tuple[Array, Array]:
    """Return the mean and variance of the voxels given to the noise."""
    count = np.maximum(sums.noise[0], MIN_COUNT)
    mean = sums.noise[1] / count
    return mean, np.maximum(sums.noise[2] / count - mean * mean, MIN_VARIANCE)


def tail_moments(sums: Sums) -> tuple[Array, Array, Array]:
    """Return the count, and the mean and variance of |x|, of the voxels given to each tail."""
    anchor = ANCHOR_WEIGHT * np.exp(-np.minimum(sums.tails[ONE], 100))
    counts = sums.tails[ONE] + anchor
    mean = (sums.tails[ABS] + anchor * ANCHOR_MEAN) / counts
    square = sums.tails[SQUARE] + anchor * (ANCHOR_MEAN**2 + ANCHOR_VARIANCE)
    return counts, mean, np.maximum(square / counts - mean * mean, MIN_VARIANCE)
