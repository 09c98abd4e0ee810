"""The component distributions, and the features in which their log densities are linear."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

Array: TypeAlias = NDArray[np.float64]
Family: TypeAlias = Literal["gamma", "inverse-gamma"]

#: In either family, |x| ** POWER is Gamma distributed, so one set of equations serves both.
POWER: dict[Family, int] = {"gamma": 1, "inverse-gamma": -1}
#: The row of each feature in the result of `features`, and so in all sums and coefficients.
ONE, ABS, SQUARE, LOG, POWERED = range(5)
#: The sign of each side, as a column for broadcasting. Side 0 is positive, and side 1 negative.
SIGNS = np.array([[1.0], [-1.0]])
#: The floor on |x|, which keeps log|x| and 1/|x| finite at zero.
TINY = 1e-12
LOG_2PI = float(np.log(2 * np.pi))


def features(magnitudes: Array, family: Family) -> Array:
    """Return the (5, n) features 1, |x|, x², log|x| and |x| ** power."""
    size = np.maximum(magnitudes, TINY)
    return np.array([np.ones_like(size), size, size * size, np.log(size), size ** POWER[family]])


def from_moments(mean: Any, variance: Any, family: Family) -> tuple[Any, Any]:
    """Return the shape and rate with this mean and variance (the paper's Appendix B)."""
    ratio = mean * mean / variance
    if family == "gamma":
        return ratio, mean / variance
    return ratio + 2, mean * (ratio + 1)


@dataclass(frozen=True)
class Gaussian:
    """The noise component."""

    mean: float
    sd: float

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density at `x`."""
        z = (np.asarray(x, dtype=float) - self.mean) / self.sd
        return np.asarray(-0.5 * (z * z + LOG_2PI) - np.log(self.sd))


@dataclass(frozen=True)
class Tail:
    """One activation component: `sign * x` has this distribution.

    `shape` is the paper's s. `rate` is its r, which an inverse-Gamma calls its scale.
    """

    family: Family
    sign: int
    shape: float
    rate: float

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density at `x`: minus infinity on the other side of zero."""
        signed = self.sign * np.asarray(x, dtype=float)
        size, power = np.maximum(signed, TINY), POWER[self.family]
        normaliser = self.shape * np.log(self.rate) - gammaln(self.shape)
        inside = normaliser + (power * self.shape - 1) * np.log(size) - self.rate * size**power
        return np.where(signed > 0, inside, -np.inf)
