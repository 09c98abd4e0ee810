"""Running a model's updates to convergence, and choosing among the fits from different starts."""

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

#: A function that moves parameters to the nearest allowed ones.
Bound: TypeAlias = Callable[[Parameters], Parameters]
#: If the first fit's `misfit` reaches this, a second start is tried.
_RESTART_MISFIT = 0.015


class Outcome(NamedTuple):
    """The result of iterating from one start."""

    final: Parameters
    converged: bool
    bounded: bool = False  #: whether a tail had to be bounded to keep it out of the noise


class Search:
    """Fits one algorithm to one set of points. All its starts share `max_iter` steps."""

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
        return self._record_outcome(solution)

    def follow_melodic(self, start: Parameters | None = None) -> Outcome:
        """Run the `melodic` model's updates, from `start` or else from its default start."""
        packed = None if start is None else start.pack()[:, 0]
        return self._record_outcome(fit_melodic(self.points, self.tol, self.max_iter, packed))

    def _record_outcome(self, solution: Solution) -> Outcome:
        self.n_iter += solution.n_iter
        return Outcome(Parameters.unpack(solution.state[:, None]), solution.converged)

    def find_noise(self, bins: Bins) -> Outcome:
        """Return a fit in which the Gaussian models the noise, and the tails lie outside it.

        The first start has the Gaussian on the quartiles. If that fits poorly, a second start has
        it on the densest half of the voxels, and is kept if it is sound and likelier.
        """
        algorithm, family = self.algorithm, self.algorithm.family
        first = self._fit_with_tails_outside(tail_start(bins, family))
        if not first.converged or misfit(bins, first.final, family) < _RESTART_MISFIT:
            return first
        second = self._fit_with_tails_outside(mode_start(bins, family))
        scores = [self.points.log_evidence(algorithm, fit.final) for fit in (first, second)]
        sound = second.converged and second.final.counts.sum() < self.points.n / 2
        return second if sound and scores[1] > scores[0] + 1 else first

    def _fit_with_tails_outside(self, start: Parameters) -> Outcome:
        """Fit with free tails, then refit with bounds on any tail that intrudes on the noise."""
        outcome, bounded = self.follow(start), np.zeros(2, dtype=bool)
        while outcome.converged:
            intruding = intruding_tails(self.algorithm, self.points, outcome.final)
            if not (intruding & ~bounded).any():
                break
            bounded |= intruding
            bound = partial(keep_outside, family=self.algorithm.family, sides=bounded)
            outcome = self.follow(start, bound)._replace(bounded=True)
        return outcome
