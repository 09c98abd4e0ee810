"""Limits on the tails, applied after each update."""

import numpy as np
from numpy.typing import NDArray

from .families import POWER, SIGNS, Family
from .state import Parameters

#: The smallest width of a tail, in noise SDs. The likelihood grows without limit as a tail narrows
#: onto a few equal values.
_MIN_WIDTH = 0.5
#: The smallest distance from the noise mean to the mode of a bounded tail, in noise SDs.
_MIN_DISTANCE = 2.5


def prevent_collapse(current: Parameters, family: Family) -> Parameters:
    """Widen any tail that is much narrower than the noise, and keep its place."""
    ratio = current.shape / current.rate
    limit = ratio ** (2 * POWER[family]) * current.noise_precision / _MIN_WIDTH**2 + 2
    shape = np.minimum(current.shape, limit)
    return current._replace(shape=shape, rate=shape / ratio)


def keep_outside(current: Parameters, family: Family, sides: NDArray[np.bool_]) -> Parameters:
    """Hold the tails on `sides` outside the noise, and at least as wide as it.

    Such a tail cannot stand in for a shoulder of the noise, and its posterior rises outwards.
    With k = shape - power, a tail has its mode at (k / rate) ** power and a width of mode / √k.
    """
    power, sd = POWER[family], current.noise_precision**-0.5
    k = np.maximum(current.shape - power, 1)
    nearest = np.maximum(SIGNS * current.noise_mean + _MIN_DISTANCE * sd, 2 * sd)
    mode = np.maximum((k / current.rate) ** power, nearest)
    k = np.maximum(np.minimum(k, (mode / sd) ** 2), 1.5 - power)
    return current._replace(
        shape=np.where(sides[:, None], k + power, current.shape),
        rate=np.where(sides[:, None], k / mode**power, current.rate),
    )
