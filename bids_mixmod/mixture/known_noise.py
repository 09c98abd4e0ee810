"""Bounds for fitting a z map, whose noise is known beforehand to be close to N(0, 1).

Left free, the Gaussian of a strongly active map widens or moves until it has swallowed the
activation, and the regional offsets of a smooth map with no activation become tails. Fixed at
exactly N(0, 1), it takes the shift that real maps have as a whole for activation. So it is held
near N(0, 1). docs/error-control.md says how the constants were chosen, and what they achieve.
"""

from typing import Any

import numpy as np

from .binning import Bins
from .families import SIGNS, Array, Family, from_moments
from .starts import start_around
from .state import Parameters

#: The allowed range of the noise SD. A smooth map often looks narrower than 1, but only because it
#: has few independent voxels, and a lower floor makes discoveries in it. A higher ceiling hides
#: weak activation.
SD_RANGE = (1.0, 1.15)
#: The noise mean stays within this distance of zero.
LARGEST_MEAN = 1.0
#: The noise mean is shrunk towards zero, as if by extra voxels at zero: this many maps' worth for
#: each unit by which the map's variance exceeds 1. A shifted map without activation is narrow, so a
#: wide map owes its shift to activation.
_PULL_TO_ZERO = 0.5
#: The smallest distance from the noise mean to a tail's mean, in noise SDs.
TAIL_DISTANCE = 3.0
#: The smallest |z| at which a voxel may be likelier active than not. One nearer to zero is not
#: significant even as a single test.
SMALLEST_ACTIVE = 2.0
#: A map with a smaller robust SD was probably smoothed or scaled after its test.
NARROW_SD = 0.5
#: No z map has a robust SD or a median outside these.
_PLAUSIBLE_SD, _PLAUSIBLE_MEDIAN = (0.3, 10.0), 10.0


def could_be_z(median: float, sd: float) -> bool:
    """Tell whether a z or t map can have this median and robust SD."""
    return _PLAUSIBLE_SD[0] <= sd <= _PLAUSIBLE_SD[1] and abs(median) <= _PLAUSIBLE_MEDIAN


class KnownNoise:
    """The bounds on the fit of one z map, to apply after each update.

    The map is not standardised, so the bounds are in z scores.
    """

    def __init__(self, bins: Bins, family: Family) -> None:
        self._bins, self._family = bins, family
        self._n = bins.counts.sum()
        self._median, self._sd = bins.bulk()
        self._prior_count = _PULL_TO_ZERO * max(self._sd**2 - 1, 0) * self._n

    def start(self) -> Parameters:
        """Return starting parameters: noise as near the quartiles as allowed, tails outside it.

        The bounds keep the tails out of the noise, so a z map needs no second start.
        """
        mean = min(max(self._median, -LARGEST_MEAN), LARGEST_MEAN)
        sd = min(max(self._sd, SD_RANGE[0]), SD_RANGE[1])
        return self(start_around(self._bins, mean, sd, self._family))

    def noise(self, mean: Any, variance: Any, count: Any) -> tuple[Any, Any]:
        """Return the allowed noise mean and variance nearest to estimates from `count` voxels."""
        mean = mean * count / (count + self._prior_count)
        mean = np.minimum(np.maximum(mean, -LARGEST_MEAN), LARGEST_MEAN)
        low, high = SD_RANGE
        return mean, np.minimum(np.maximum(variance, low * low), high * high)

    def __call__(self, current: Parameters) -> Parameters:
        """Return the nearest parameters that a z map allows."""
        count = current.noise_count(self._n)
        mean, variance = self.noise(current.noise_mean, 1 / current.noise_precision, count)

        # A tail is noise plus an effect, so it is no narrower. Nor may its foot cover the noise.
        size, spread = _tail_moments(current, self._family)
        size = np.maximum(size, SIGNS * mean + TAIL_DISTANCE * np.sqrt(variance))
        spread = np.minimum(np.maximum(spread, variance), size * size / 2)
        shape, rate = from_moments(size, spread, self._family)
        return Parameters(current.counts, mean, 1 / variance, shape, rate)


def _tail_moments(current: Parameters, family: Family) -> tuple[Array, Array]:
    """Return each tail's mean and variance of |x|."""
    if family == "gamma":
        mean = current.shape / current.rate
        return mean, mean / current.rate
    # An inverse-Gamma has no variance below a shape of 2.
    shape = np.maximum(current.shape, 2.5)
    mean = current.rate / current.shape * shape / (shape - 1)
    return mean, mean * mean / (shape - 2)
