"""What is known of a z map before it is fitted: its noise is close to N(0, 1).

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

#: A smooth map often looks narrower than 1, but only because it has few independent voxels.
SD_RANGE = (1.0, 1.15)
LARGEST_MEAN = 1.0
#: The weight of zero in the noise mean, in maps' worth of voxels, for each unit by which the map's
#: variance exceeds 1. A shifted null is narrow, so a wide map owes its shift to activation.
_PULL = 0.5
#: In noise SDs: how far beyond the noise mean a tail has its own, at least.
TAIL_DISTANCE = 3.0
#: A voxel nearer to zero is not significant even by itself, and is never likelier active than not.
SMALLEST_ACTIVE = 2.0
#: A map with a smaller robust SD was probably smoothed or scaled after its test.
NARROW_SD = 0.5
#: No z map has a robust SD or a median outside these.
_PLAUSIBLE_SD, _PLAUSIBLE_MEDIAN = (0.3, 10.0), 10.0


def could_be_z(median: float, sd: float) -> bool:
    """Tell whether a z or t map can have this median and robust SD."""
    return _PLAUSIBLE_SD[0] <= sd <= _PLAUSIBLE_SD[1] and abs(median) <= _PLAUSIBLE_MEDIAN


class KnownNoise:
    """The bounds on the fit of one z map, to apply after each update."""

    def __init__(self, bins: Bins, family: Family) -> None:
        self._bins, self._family = bins, family
        self._n = bins.counts.sum()
        self._median, self._sd = bins.bulk()
        self._prior_count = _PULL * max(self._sd**2 - 1, 0) * self._n

    def start(self) -> Parameters:
        """Put the noise as near to the quartiles as it may be, and the tails outside it."""
        mean = min(max(self._median, -LARGEST_MEAN), LARGEST_MEAN)
        sd = min(max(self._sd, SD_RANGE[0]), SD_RANGE[1])
        return self(start_around(self._bins, mean, sd, self._family))

    def noise(self, mean: Any, variance: Any, count: Any) -> tuple[Any, Any]:
        """Return the nearest mean and variance that noise of `count` voxels may have."""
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
