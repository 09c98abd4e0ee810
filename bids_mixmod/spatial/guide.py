"""A guide as a covariate of the mixing weights: whether a map follows it, and how far it counts.

A guide, such as a group's map of a network, says where activation is likely. It must not say that
activation is there, nor that it is nowhere else. docs/networks.md has the evidence.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..mixture.families import SIGNS, Array
from .effects import VALUES
from .likelihood import LARGEST_ODDS
from .neighbours import Float32Array, Indices

#: To follow its guide, a map must correlate with it by this many standard errors.
_SIGNIFICANT = 4.0
#: A side is then guided if its height is half of the higher side's, held within this range. The
#: weaker side of a guide is often mere noise, which dual regression hands on.
_HEIGHT_RANGE = (0.5, 1.0)
#: However likely the guide makes a voxel, it needs this many robust SDs over the map's median.
OWN_EVIDENCE = 1.35
#: The range of that robust SD, in noise SDs. A network that covers much of the brain widens it.
_SPREAD_RANGE = (1.0, 1.5)
#: However unlikely the guide makes a voxel, it keeps this share of the map-wide prior odds.
_LEAST_ODDS = 2 / 3
#: In robust SDs of a guide: how far its own noise reaches, and where its network begins.
_NOISE_BAND, _NETWORK_EDGE = 1.5, 3.0
#: This share of a guide's values is clipped at each end, so that a wild one does not set its scale.
_CLIPPED = 2e-4
#: Quartiles are taken from at most this many voxels.
_ENOUGH = 20_000


class Following(NamedTuple):
    """How strongly a map follows its guide."""

    correlation: float
    #: How far the map's mean in the guide's network lies from its median, in robust SDs and in the
    #: network's direction. Of a positive and a negative network, this is the higher.
    height: float
    sides: tuple[int, ...]  #: the sides to guide: 0 is positive, and 1 negative


class GuideContext(NamedTuple):
    """A guide in the form in which the model takes local means; see `Context`."""

    means: Float32Array  #: (1, n)
    places: slice = slice(None)

    def at(self, chosen: Indices) -> "GuideContext":
        """Return the context of the `chosen` voxels."""
        return GuideContext(self.means[:, chosen])

    def slopes(self, weights: Array) -> Array:
        """Return a slope of zero: unlike a local mean, a guide is taken as it is."""
        return np.zeros((1, 1))

    def features(self, slopes: Array) -> Float32Array:
        """Return the guide."""
        return self.means


class Guide:
    """The guide of one map, at that map's voxels, and free of its units.

    It may be a statistical map, a thresholded one, probabilities or a mask. Zeros count as its
    median, since they are what a threshold or a mask has left.
    """

    def __init__(self, values: NDArray[Any]) -> None:
        own = values.astype(float)
        own = np.where(own != 0, own - _median_and_sd(own)[0], 0)
        ends = [last := int(_CLIPPED * np.count_nonzero(own)), -1 - last]
        low, high = np.partition(own, ends)[ends]
        self._values: Float32Array = (own.clip(low, high) / (max(-low, high) or 1)).astype("f4")
        self._sd = _median_and_sd(self._values)[1]
        # For each side, a mean that counts the high values most: a mask's is its own value.
        beyond = np.maximum(SIGNS.astype("f4") * self._values, 0)
        cubes = beyond * beyond * beyond
        masses = cubes.sum(axis=1, dtype=float)
        self._peaks = (cubes * beyond).sum(axis=1, dtype=float) / np.maximum(masses, 1e-300)

    def network(self, side: int) -> NDArray[np.bool_]:
        """Return where it has its network on one side: 0 is positive, and 1 negative."""
        edge = np.clip(_NETWORK_EDGE * self._sd, self._peaks[side] / 4, self._peaks[side] / 2)
        return np.asarray(self._values > edge if side == 0 else self._values < -edge)

    def context(self) -> GuideContext:
        """Return what the mixing weights depend on: how far it lies beyond its own noise.

        A participant's noise is part of the group's, and would otherwise be marked with it.
        """
        band = float(min(_NOISE_BAND * self._sd, self._peaks.max() / 2))
        return GuideContext((self._values - self._values.clip(-band, band))[None])

    def followed_by(self, z: Float32Array, n_independent: int) -> Following:
        """Tell how strongly a map with this many independent voxels follows it."""
        median, sd = _median_and_sd(z)
        centred = z - z.mean(dtype=float)
        spread = float(centred.std() * self._values.std())
        correlation = float(centred @ self._values) / z.size / spread if spread else 0.0
        heights = [
            sign * (float(inside.mean()) - median) / (sd or 1) if inside.size else 0.0
            for sign, inside in ((1, z[self.network(0)]), (-1, z[self.network(1)]))
        ]
        is_there = correlation * math.sqrt(n_independent) >= _SIGNIFICANT
        least = np.clip(max(heights) / 2, *_HEIGHT_RANGE)
        sides = (side for side, height in enumerate(heights) if is_there and height >= least)
        return Following(correlation, max(heights), tuple(sides))


class GuidedOdds(NamedTuple):
    """What a guide does to the prior odds of one side."""

    level: float  #: the map-wide odds
    lift: Float32Array  #: the factor by which it changes each voxel's
    least_active: float  #: the value short of which it makes no voxel likelier active than not

    @classmethod
    def of(cls, odds: Float32Array, z: Float32Array, sign: float, noise_sd: float) -> "GuidedOdds":
        """Return the effect of a guide from which these prior odds were learnt for the map `z`."""
        share = float(np.mean(odds / (1 + odds)))
        level, (median, sd) = share / (1 - share), _median_and_sd(z)
        spread = noise_sd * float(np.clip(sd / noise_sd, *_SPREAD_RANGE))
        lift = np.maximum(odds / level, _LEAST_ODDS)
        return cls(level, lift, median + sign * OWN_EVIDENCE * spread)

    def applied_to(self, odds: Float32Array | float, log_ratio: Array) -> Float32Array:
        """Return prior odds as the guide changes them. See `LearntModel.log_ratio`."""
        highest = min(math.exp(-np.interp(self.least_active, VALUES, log_ratio)), LARGEST_ODDS)
        return np.asarray(np.minimum(odds * self.lift, np.maximum(odds, highest)), np.float32)


def _median_and_sd(values: NDArray[Any]) -> tuple[float, float]:
    some = values[:: values.size // _ENOUGH + 1]
    lower, median, upper = np.quantile(some, [0.25, 0.5, 0.75]).tolist()
    return median, (upper - lower) / 1.349
