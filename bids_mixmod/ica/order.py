"""Choosing the number of ICA components: how many principal ones stand out from the noise."""

from typing import Any, NamedTuple

import numpy as np

from ..mixture.families import Array

#: `auto` examines at most this many principal components. It keeps at most this many, and at most
#: half of those examined.
EXAMINED, MOST_COMPONENTS = 300, 100
#: A component must also have this many times the mean variance of the later ones.
_LEAST_RATIO = 2.5


class Order(NamedTuple):
    """The evidence for the number of components: each principal variance and its noise limit.

    The arrays end at the cap, the largest number that `auto` may choose.
    """

    variances: Array
    limits: Array  #: what each variance must exceed, if all later components are noise

    @property
    def above_noise(self) -> int:
        """The number of the last component that exceeds its limit; 0 if none does."""
        return int(np.flatnonzero(self.variances > self.limits).max(initial=-1)) + 1

    def to_dict(self) -> dict[str, Any]:
        """Return the evidence as the `ModelOrder` entry of a sidecar."""
        variances, limits = ([float(f"{value:.5g}") for value in values] for values in self)
        return {
            "AboveNoise": self.above_noise,
            "Cap": len(variances),
            "Eigenvalues": variances,
            "NoiseLimits": limits,
        }


def estimate_order(variances: Array, dimensions: int) -> Order:
    """Compare each principal variance with the largest that the noise after it could give.

    With g the later variances' SD over their mean, white noise ends at (1 + g)² times that mean
    (Marchenko and Pastur). Smoothing and autocorrelation widen the spread, and so raise g with no
    need to know them. They also lengthen its upper end, for which the limit has a further g².
    Only the `dimensions` that filters have left count.
    """
    spectrum = variances[: min(dimensions, EXAMINED)]
    later = [spectrum[k:] for k in range(1, min(MOST_COMPONENTS, spectrum.size // 2) + 1)]
    means = np.array([values.mean() for values in later])
    spreads = np.array([values.std() for values in later]) / means
    limits = means * np.maximum((1 + spreads) ** 2 + spreads**2, _LEAST_RATIO)
    return Order(spectrum[: limits.size], limits)
