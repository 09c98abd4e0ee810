"""An active voxel's value: noise, plus an effect that has the distribution of the model's tail.

The paper's tails describe the values themselves, and vanish towards zero. That serves where only
high values can be called active. Inside a weak region many values are low, and such a tail would
leave them out as holes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..mixture.families import POWER, Array, Family, from_moments

#: In noise SDs. Any value beyond this is certainly active, and counts as lying here.
REACH = 15.0
_CELLS_PER_SD = 20
#: The values, and the sizes of effects, at which the likelihood ratio is computed.
_VALUES = np.linspace(-REACH, REACH + 1, round((2 * REACH + 1) * _CELLS_PER_SD) + 1)
_SIZES = np.append(np.arange(0.2, 8, 0.2), np.arange(8, REACH + 3, 0.5))
_WIDTHS, _LOGS = np.gradient(_SIZES), np.log(_SIZES)


class Effect(NamedTuple):
    """The size of one side's effects, in noise SDs."""

    family: Family
    mean: float
    variation: float  #: their SD over their mean

    def shares(self) -> Array:
        """Return the probability of each of the sizes."""
        logs = self._log_density(_SIZES, _LOGS)
        shares = np.exp(logs - logs.max()) * _WIDTHS
        return np.asarray(shares / shares.sum())

    def logpdf(self, y: Array) -> Array:
        """Return the log density of effect plus noise, `y` noise SDs out on the effect's side."""
        sizes = np.linspace(0.05, min(max(y.max(), REACH) + 5, 500), 1000)
        logs = self._log_density(sizes, np.log(sizes))
        blurred = logsumexp(logs - (y[:, None] - sizes) ** 2 / 2, axis=1)
        return np.asarray(blurred - logsumexp(logs) - math.log(2 * math.pi) / 2)

    def _log_density(self, sizes: Array, logs: Array) -> Array:
        shape, rate = from_moments(self.mean, (self.variation * self.mean) ** 2, self.family)
        power = POWER[self.family]
        return np.asarray((power * shape - 1) * logs - rate * sizes**power)


def ratios_by_size(sign: float, noise_mean: float, noise_sd: float) -> Array:
    """Return the likelihood ratio of each size against no effect, in the cells of `locate`."""
    y = sign * (_VALUES - noise_mean) / noise_sd
    return np.exp(np.maximum(_SIZES[:, None] * (y - _SIZES[:, None] / 2), -200))


class Cells(NamedTuple):
    """Where values lie in a table, for linear interpolation."""

    entry: np.ndarray
    beyond: np.ndarray  #: the share of the way to the next entry

    def read(self, table: Array) -> Array:
        """Return the table's entries at the values."""
        return np.asarray(table[self.entry] + self.beyond * np.diff(table)[self.entry])

    def gather(self, weights: Array) -> Array:
        """Return how much of the values' `weights` falls to each entry."""
        onward = np.bincount(self.entry, weights * self.beyond, _VALUES.size)
        return np.asarray(
            np.bincount(self.entry, weights, _VALUES.size) - onward + np.roll(onward, 1)
        )


def locate(z: np.ndarray) -> Cells:
    """Return the cells of values that lie within the reach."""
    position = (z + REACH) * _CELLS_PER_SD
    index = position.astype(np.intp)
    return Cells(index, position - index.astype(position.dtype))
