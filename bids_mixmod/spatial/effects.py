"""The density of active voxels: noise, plus an effect distributed like the model's tail.

The paper's tails describe the values themselves, and vanish towards zero. That serves where only
high values can be called active. Inside a weak region many values are low, and such a tail would
leave them out as holes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..mixture.families import POWER, Array, Family, Gaussian, from_moments
from .neighbours import Float32Array, Indices

#: Values are clipped to this many noise SDs. Any value beyond is certainly active.
REACH = 15.0
_ENTRIES_PER_SD = 20
#: The values at which densities are tabulated, in noise SDs.
VALUES = np.linspace(-REACH, REACH + 1, round((2 * REACH + 1) * _ENTRIES_PER_SD) + 1)
#: The effect sizes over which densities are summed, in noise SDs.
_SIZES = np.append(np.arange(0.2, 8, 0.2), np.arange(8, REACH + 3, 0.5))
_WIDTHS, _LOGS = np.gradient(_SIZES), np.log(_SIZES)


class Effect(NamedTuple):
    """The distribution of the effect sizes on one side, in noise SDs."""

    family: Family
    mean: float
    variation: float  #: the coefficient of variation: SD over mean

    def shares(self) -> Array:
        """Return the probability of each effect size in `_SIZES`."""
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


def densities_by_size(sign: float, noise: Gaussian) -> Array:
    """Return the density of noise plus an effect, at `VALUES`, with a row for each effect size.

    The Gaussian's normaliser is left out, so each density is multiplied by √(2π) noise SDs.
    """
    y = sign * (VALUES - noise.mean) / noise.sd
    return np.exp(np.maximum(-((y - _SIZES[:, None]) ** 2) / 2, -300))


def noise_density(noise: Gaussian) -> Array:
    """Return the density of the noise alone at `VALUES`, scaled as in `densities_by_size`."""
    return np.exp(-(((VALUES - noise.mean) / noise.sd) ** 2) / 2)


def nearest_entries(z: Float32Array) -> Indices:
    """Return the index of the nearest entry of `VALUES` for each z, which is within `REACH`."""
    return np.rint((z + REACH) * _ENTRIES_PER_SD).astype(np.intp)


def look_up(table: Array, z: Float32Array) -> Float32Array:
    """Return a function's values at `z`, by linear interpolation of its `table` over `VALUES`."""
    position, entries = (z + REACH) * _ENTRIES_PER_SD, table.astype(np.float32)
    below = np.floor(position)
    index = below.astype(np.intp)
    return np.asarray(entries[index] + (position - below) * np.diff(entries)[index])
