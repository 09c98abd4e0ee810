"""The `melodic` model: `ggm` with bounds that reproduce the thresholds of FSL MELODIC.

Each tail's mode is held at least (2.6 − noise weight) noise SDs beyond the noise mean, and its
variance under half its squared mean. Voxels with a mixture density under 10⁻⁴ count for less. As in
FSL, the noise is always free, and the tails get no further bounds.

The model is defined by a fixed number of plain updates, so none can be skipped. Each is made cheap
instead: two matrix products over the points, and Python floats for the eight parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from .expectation import Points
from .families import ABS, LOG, LOG_2PI, ONE, SQUARE, Array
from .moments import ANCHOR_MEAN, ANCHOR_VARIANCE, ANCHOR_WEIGHT, MIN_VARIANCE
from .solver import Solution, repeat
from .state import COUNT_OFFSET, MIN_COUNT

#: Running on from here would move the maps away from FSL's.
MAX_UPDATES = 300
_MODE_DISTANCE = 2.6
_MIN_VARIANCE = 1e-4
_MIN_DENSITY = 1e-4
#: Outside these noise weights FSL drops this model for another.
NOISE_WEIGHT_RANGE = (0.4, 0.999)


class _Moments(NamedTuple):
    """One component's share of the voxels, and the mean and variance of x, or of a tail's |x|."""

    weight: float
    mean: float
    variance: float


def fit_melodic(points: Points, tol: float, max_iter: int, start: Array | None = None) -> Solution:
    """Fit the model by plain EM updates from `start`, a state in the form of `Parameters.pack`.

    The default start has equal weights, means of 0 and ±2, and unit variances.
    """
    if start is None:
        tail = _Moments(1 / 3, 2.0, 1.0)
        start = np.array(_bound_and_pack(_Moments(1 / 3, 0.0, 1.0), [tail, tail], points.n))
    # An overflow ends in a fit that is refused, so NumPy need not report it.
    with np.errstate(all="ignore"):
        return repeat(_Update(points), start.tolist(), tol, min(max_iter, MAX_UPDATES))


class _Update:
    """One step of EM, from and to the coordinates of `Parameters.pack`."""

    def __init__(self, points: Points) -> None:
        self._n = points.n
        # The rows are 1, |x|, x² and log|x| of the positive points, then of the negative ones.
        self._features = _block_diagonal(
            [side[[ONE, ABS, SQUARE, LOG]] for side in points.features]
        )
        self._weighted = _block_diagonal([side[[ONE, ABS, SQUARE]] for side in points.weighted]).T

    def __call__(self, state: list[float]) -> list[float]:
        logs = np.array(self._coefficients(state)) @ self._features
        densities = np.exp(np.maximum(logs, -600, out=logs), out=logs)
        # The floor makes points where the mixture is very thin count for less.
        densities /= np.maximum(densities[0] + densities[1], _MIN_DENSITY)
        noise, tails = (densities @ self._weighted).tolist()

        count = max(noise[0] + noise[3], MIN_COUNT)
        mean = (noise[1] - noise[4]) / count
        variance = (noise[2] + noise[5]) / count - mean * mean
        sides = [_tail_moments(*tails[:3]), _tail_moments(*tails[3:])]
        total = count + sides[0].weight + sides[1].weight
        sides = [_Moments(side.weight / total, side.mean, side.variance) for side in sides]
        return _bound_and_pack(_Moments(count / total, mean, variance), sides, self._n)

    def _coefficients(self, state: list[float]) -> list[list[float]]:
        """Return the weights of the features in the noise's and the tails' log densities."""
        precision, mean = math.exp(state[0]), state[7]
        counts = [max(math.exp(value) - COUNT_OFFSET, MIN_COUNT) for value in state[1:3]]
        constant = math.log(max(self._n - counts[0] - counts[1], MIN_COUNT) / self._n)
        constant += (state[0] - LOG_2PI - precision * mean * mean) / 2
        noise, tails = [], []
        for side, sign in enumerate((1, -1)):
            shape, log_rate = math.exp(state[3 + side]), state[3 + side] - state[5 + side]
            normaliser = math.log(counts[side] / self._n) + shape * log_rate - math.lgamma(shape)
            noise += [constant, sign * precision * mean, -precision / 2, 0.0]
            tails += [normaliser, -math.exp(log_rate), 0.0, shape - 1]
        return [noise, tails]


def _block_diagonal(sides: list[Array]) -> Array:
    """Return one array over all points, in which each side's rows are zero on the other side."""
    positive, negative = sides
    return np.block([[positive, np.zeros_like(negative)], [np.zeros_like(positive), negative]])


def _tail_moments(count: float, total: float, squares: float) -> _Moments:
    """Return one tail's moments from its count and its sums of |x| and x².

    This is `moments.tail_moments` in Python floats. The returned weight is a count, not a share.
    """
    anchor = ANCHOR_WEIGHT * math.exp(-min(count, 100))
    count += anchor
    mean = (total + anchor * ANCHOR_MEAN) / count
    squares += anchor * (ANCHOR_MEAN**2 + ANCHOR_VARIANCE)
    return _Moments(count, mean, max(squares / count - mean * mean, MIN_VARIANCE))


def _bound_and_pack(noise: _Moments, tails: list[_Moments], n: float) -> list[float]:
    """Raise each tail's mean until its mode clears the noise, cap its variance, and pack."""
    noise_variance = max(noise.variance, _MIN_VARIANCE)
    distance = (_MODE_DISTANCE - noise.weight) * math.sqrt(noise_variance)
    counts, shapes, means = [], [], []
    for sign, (weight, mean, variance) in zip((1, -1), tails, strict=True):
        mode = sign * noise.mean + distance
        # The root of mean - variance / mean = mode.
        mean = max(mean, (mode + math.sqrt(mode * mode + 4 * variance)) / 2)
        variance = max(min(variance, mean * mean / 2), _MIN_VARIANCE)
        counts.append(weight * n + COUNT_OFFSET)
        shapes.append(mean * mean / variance)
        means.append(mean)
    return [*map(math.log, (1 / noise_variance, *counts, *shapes, *means)), noise.mean]
