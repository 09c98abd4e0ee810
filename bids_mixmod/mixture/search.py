"""The one iteration that serves every model, and the choice among its fixed points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .binning import Bins
from .bounds import keep_outside, prevent_collapse
from .diagnostics import intruding_tails, misfit
from .expectation import Points
from .families import Array
from .melodic import MAX_UPDATES, Melodic
from .solver import repeat, solve
from .starts import mode_start, tail_start
from .state import Algorithm, Parameters, log_odds_coefficients

#: A larger `misfit` earns a second start.
_SECOND_START = 0.015


class Outcome(NamedTuple):
    """Where one start led."""

    final: Parameters
    converged: bool
    bounded: bool


class Search:
    """Iterations on one set of points, from a shared budget of steps."""

    def __init__(self, algorithm: Algorithm, points: Points, tol: float, max_iter: int) -> None:
        self.algorithm = algorithm
        self.points = points
        self.tol = tol
        self.max_iter = max_iter
        self.n_iter = 0

    def follow(self, start: Parameters, bounded: NDArray[np.bool_] | None = None) -> Outcome:
        """Iterate from `start`, holding the tails in `bounded` outside the noise."""
        algorithm, points = self.algorithm, self.points

        def update(state: Array) -> Array:
            current = Parameters.unpack(state)
            coefficients = log_odds_coefficients(algorithm, current)
            if isinstance(algorithm, Melodic):
                sums = points.sums(coefficients, algorithm.influence(points, current))
                return algorithm.update(current, sums).pack()
            moved = algorithm.update(current, points.sums(coefficients))
            moved = prevent_collapse(moved, algorithm.family)
            if bounded is not None:
                moved = keep_outside(moved, algorithm.family, bounded)
            return moved.pack()

        state, steps = start.pack()[:, 0], self.max_iter - self.n_iter
        # The solver rejects a trial step that overflows, so NumPy need not report it.
        with np.errstate(all="ignore"):
            if isinstance(algorithm, Melodic):
                solution = repeat(update, state, self.tol, min(steps, MAX_UPDATES))
            else:
                solution = solve(update, state, self.tol, steps)
        self.n_iter += solution.n_iter
        final = Parameters.unpack(solution.state[:, None])
        return Outcome(final, solution.converged, bounded is not None)

    def find_noise(self, bins: Bins) -> Outcome:
        """Return the fit in which the Gaussian is the noise."""
        algorithm, family = self.algorithm, self.algorithm.family
        if isinstance(algorithm, Melodic):
            return self.follow(algorithm.start())
        first = self._follow_outside(tail_start(bins, family))
        if not first.converged or misfit(bins, first.final, family) < _SECOND_START:
            return first
        second = self._follow_outside(mode_start(bins, family))
        scores = [self.points.log_evidence(algorithm, fit.final) for fit in (first, second)]
        sound = second.converged and second.final.counts.sum() < self.points.n / 2
        return second if sound and scores[1] > scores[0] + 1 else first

    def _follow_outside(self, start: Parameters) -> Outcome:
        """Leave the tails free if they stay out of the noise, and bound those that do not."""
        outcome, bounded = self.follow(start), np.zeros(2, dtype=bool)
        while outcome.converged:
            intruding = intruding_tails(self.algorithm, self.points, outcome.final)
            if not (intruding & ~bounded).any():
                break
            bounded |= intruding
            outcome = self.follow(start, bounded)
        return outcome
