"""The one iteration that serves every model, and the choice among its fixed points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .binning import Bins
from .bounds import keep_outside, prevent_collapse
from .diagnostics import intruding_tails, misfit
from .expectation import Points
from .families import Array
from .melodic import fit_melodic
from .solver import Solution, solve
from .starts import mode_start, tail_start
from .state import Algorithm, Parameters, log_odds_coefficients

Bound: TypeAlias = Callable[[Parameters], Parameters]
#: A larger `misfit` earns a second start.
_SECOND_START = 0.015


class Outcome(NamedTuple):
    """Where one start led."""

    final: Parameters
    converged: bool
    bounded: bool = False  #: whether a free tail intruded on the noise


class Search:
    """Iterations on one set of points, from a shared budget of steps."""

    def __init__(self, algorithm: Algorithm, points: Points, tol: float, max_iter: int) -> None:
        self.algorithm = algorithm
        self.points = points
        self.tol = tol
        self.max_iter = max_iter
        self.n_iter = 0

    def follow(self, start: Parameters, bound: Bound | None = None) -> Outcome:
        """Iterate from `start`, with `bound` applied after each update."""
        algorithm, points = self.algorithm, self.points

        def update(state: Array) -> Array:
            current = Parameters.unpack(state)
            sums = points.sums(log_odds_coefficients(algorithm, current))
            moved = prevent_collapse(algorithm.update(current, sums), algorithm.family)
            return (bound(moved) if bound else moved).pack()

        # The solver rejects a trial step that overflows, so NumPy need not report it.
        with np.errstate(all="ignore"):
            solution = solve(update, start.pack()[:, 0], self.tol, self.max_iter - self.n_iter)
        return self._ended(solution)

    def follow_melodic(self, start: Parameters | None = None) -> Outcome:
        """Take MELODIC's plain updates, from `start` or else from its own."""
        packed = None if start is None else start.pack()[:, 0]
        return self._ended(fit_melodic(self.points, self.tol, self.max_iter, packed))

    def _ended(self, solution: Solution) -> Outcome:
        self.n_iter += solution.n_iter
        return Outcome(Parameters.unpack(solution.state[:, None]), solution.converged)

    def find_noise(self, bins: Bins) -> Outcome:
        """Return the fit in which the Gaussian is the noise."""
        algorithm, family = self.algorithm, self.algorithm.family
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
            bound = partial(keep_outside, family=self.algorithm.family, sides=bounded)
            outcome = self.follow(start, bound)._replace(bounded=True)
        return outcome
