"""A guide as a covariate of the mixing weights: whether a map follows it, and how far it counts.

A guide, such as a group's map of a network, says where activation is likely. It must not say that
activation is there, nor that it is nowhere else. docs/guided.md says how the constants were chosen.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..mixture.families import SIGNS
from .neighbours import Float32Array

#: To follow its guide, a map must correlate with it by this many standard errors.
_SIGNIFICANT = 4.0
#: A side is then guided if its height is half of the higher side's, held within this range. The
#: weaker side of a guide is often mere noise, which dual regression hands on.
_HEIGHT_RANGE = (0.5, 1.0)
#: However likely the guide makes a voxel, it needs this many robust SDs over the map's median.
OWN_EVIDENCE = 1.3
#: The share of the learnt prior odds that is used, since dual regression alone makes a map resemble
#: its guide. And the share of the map-wide odds that a voxel keeps, however unlikely it is made.
_DISCOUNT, _LEAST_ODDS = 1 / 2, 1 / 3
#: The range, in noise SDs, of the robust SD in which `OWN_EVIDENCE` is counted. A network that
#: covers much of the brain widens it.
_SPREAD_RANGE = (1.0, 1.5)
#: This share of a guide's values is clipped at each end, so that a wild one does not set its scale.
_CLIPPED = 2e-4
#: Medians and quartiles are taken from about this many voxels.
_ENOUGH = 20_000


class Following(NamedTuple):
    """How strongly a map follows its guide."""

    correlation: float
    #: How far the map's mean in the guide's network lies from its median, in robust SDs and in the
    #: network's direction. Of a positive and a negative network, this is the higher.
    height: float
    sides: tuple[int, ...]  #: the sides to guide: 0 is positive, and 1 negative


def standard_guide(values: NDArray[Any]) -> Float32Array:
    """Return a guide's values free of their units: less their median, and with a mean square of 1.

    Zeros count as the median, since they are what a threshold or a mask has left.
    """
    guide = values.astype(float)
    guide = np.where(guide != 0, guide - np.median(guide), 0)
    last = int(_CLIPPED * np.count_nonzero(guide))
    guide = guide.clip(*np.partition(guide, [last, -1 - last])[[last, -1 - last]])
    guide /= np.abs(guide).max() or 1
    return np.asarray(guide / (math.sqrt(np.mean(guide * guide)) or 1), np.float32)


def network_of(guide: Float32Array, sign: float | None = None) -> NDArray[np.bool_]:
    """Return where a standard guide has its network of one `sign`, by default its stronger one.

    That is beyond half of its typical peak, so the network of a mask or a label is that itself.
    """
    if sign is None:
        sign = 1 if (guide * guide) @ guide >= 0 else -1
    beyond = np.maximum(np.float32(sign) * guide, 0)
    squares = beyond * beyond
    return np.asarray(2 * beyond * (squares @ beyond) > squares @ squares)


def following(z: Float32Array, guide: Float32Array, n_independent: int) -> Following:
    """Tell how strongly a map follows a standard guide, given its number of independent voxels."""
    median, sd = _median_and_sd(z)
    centred = (z - z.mean()).astype(float)
    correlation = float(centred @ guide / (z.size * centred.std() * guide.std() or 1))
    heights = [
        float(sign * (z[inside].mean() - median) / sd) if inside.any() else 0.0
        for sign in SIGNS[:, 0]
        for inside in [network_of(guide, sign)]
    ]
    is_there = correlation * math.sqrt(n_independent) >= _SIGNIFICANT
    least = np.clip(max(heights) / 2, *_HEIGHT_RANGE)
    sides = (side for side, height in enumerate(heights) if is_there and height >= least)
    return Following(correlation, max(heights), tuple(sides))


def least_active(z: Float32Array, sign: float, noise_sd: float) -> float:
    """Return the value of `z` short of which a guide makes no voxel likelier active than not."""
    median, sd = _median_and_sd(z)
    return median + sign * OWN_EVIDENCE * noise_sd * float(np.clip(sd / noise_sd, *_SPREAD_RANGE))


def cautious_odds(odds: Float32Array, highest: float) -> Float32Array:
    """Return the prior odds to use for all voxels, given those that were learnt from a guide."""
    share = float(np.mean(odds / (1 + odds)))
    return (_DISCOUNT * odds).clip(_LEAST_ODDS * share / (1 - share), highest)


def _median_and_sd(z: Float32Array) -> tuple[float, float]:
    lower, median, upper = np.quantile(z[:: z.size // _ENOUGH + 1], [0.25, 0.5, 0.75]).tolist()
    return median, (upper - lower) / 1.349 or 1.0
