"""The bounded ggm that reproduces the thresholds of FSL MELODIC."""

from dataclasses import dataclass

import numpy as np

from .expectation import Points
from .families import SIGNS, Array, from_moments
from .moments import MomentsEM, noise_moments, tail_moments
from .state import Parameters, Sums

MAX_UPDATES = 300
_MODE_DISTANCE = 2.6
_MIN_VARIANCE = 1e-4
_MIN_DENSITY = 1e-4
#: Outside these noise weights FSL drops this model for another.
NOISE_WEIGHT_RANGE = (0.4, 0.999)


@dataclass(frozen=True)
class Melodic(MomentsEM):
    """Gamma tails by the method of moments, with their modes held outside the noise."""

    def start(self) -> Parameters:
        """Return equal weights, means of 0 and ±2, and unit variances."""
        pair = np.ones((2, 1))
        return self._bounded(pair / 3, np.zeros(1), np.ones(1), 2 * pair, pair)

    def update(self, current: Parameters, sums: Sums) -> Parameters:
        """Match the moments, within the bounds."""
        counts, mean, variance = tail_moments(sums)
        weights = counts / (sums.noise[0] + counts.sum(axis=0))
        return self._bounded(weights, *noise_moments(sums), mean, variance)

    def _bounded(
        self, weights: Array, noise_mean: Array, noise_variance: Array, mean: Array, variance: Array
    ) -> Parameters:
        """Raise each tail's mean until its mode clears the noise, then cap its variance."""
        noise_variance = np.maximum(noise_variance, _MIN_VARIANCE)
        distance = (_MODE_DISTANCE - (1 - weights.sum(axis=0))) * np.sqrt(noise_variance)
        mode = SIGNS * noise_mean + distance
        # The root of mean - variance / mean = mode.
        mean = np.maximum(mean, (mode + np.sqrt(mode * mode + 4 * variance)) / 2)
        variance = np.maximum(np.minimum(variance, mean * mean / 2), _MIN_VARIANCE)
        shape, rate = from_moments(mean, variance, self.family)
        return Parameters(weights * self.n, noise_mean, 1 / noise_variance, shape, rate)

    def influence(self, points: Points, current: Parameters) -> list[Array]:
        """Return what a floor on the mixture density leaves of each point's weight."""
        floor = np.log(_MIN_DENSITY)
        return [np.exp(np.clip(d - floor, -300, 0)) for d in points.log_densities(self, current)]
