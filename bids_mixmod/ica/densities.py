"""The source model: a `bgim` mixture for each source, tabulated on one grid."""

from typing import NamedTuple

import numpy as np

from ..mixture import Priors
from ..mixture.bounds import prevent_collapse
from ..mixture.expectation import logistic, split_sums
from ..mixture.families import Array, features, from_moments
from ..mixture.state import Parameters, log_odds_coefficients
from ..mixture.variational import VariationalBayes
from .pca import Rows

#: The spacing of the grid's nodes, in SDs of a source.
_GRID_STEP = 1 / 16
#: The noise is kept at least two nodes wide, so that the grid resolves it.
_HIGHEST_PRECISION = (2 * _GRID_STEP) ** -2
#: The share of the voxels, the mean and the variance of each tail at the start.
_FIRST_TAIL = 0.03, 3.0, 2.0


class Evaluation(NamedTuple):
    """The loss of some sources under their densities, with its derivatives at each value.

    The loss is minus the log density, summed over sources and averaged over voxels. `scores` and
    `curvatures` are the first and second derivatives of minus the log density.
    """

    loss: float
    scores: Rows
    curvatures: Rows


class Densities:
    """The mixtures of `count` sources with unit variance, whose values lie within `reach`.

    All are updated together, each from its last state, so that they change smoothly.
    """

    def __init__(self, count: int, n_voxels: int, reach: float) -> None:
        self._algorithm = VariationalBayes("inverse-gamma", n_voxels, Priors())
        self._half = half = int(reach / _GRID_STEP) + 2
        self._nodes = (np.arange(-half, half) + 0.5) * _GRID_STEP
        self._features = features(self._nodes[half:], self._algorithm.family)
        share, mean, variance = (np.full((2, count), value) for value in _FIRST_TAIL)
        tails = from_moments(mean, variance, self._algorithm.family)
        self._state = Parameters(share * n_voxels, np.zeros(count), np.full(count, 1.5), *tails)

    def refit(self, sources: Rows, updates: int) -> None:
        """Fit the mixtures to the sources' histograms, by `updates` variational updates."""
        algorithm, half = self._algorithm, self._half
        counts = np.array([self._histogram(source) for source in sources])
        by_side = np.array([counts[:, half:], counts[:, half - 1 :: -1]])
        occupied = by_side.any(axis=(0, 1))
        by_side, plain = by_side[..., occupied], self._features[:, occupied]
        totals = np.moveaxis(by_side @ plain.T, -1, 0)
        for _ in range(updates):
            tails = np.moveaxis((by_side * logistic(self._log_odds(plain))) @ plain.T, -1, 0)
            state = algorithm.update(self._state, split_sums(totals, tails))
            precision = np.minimum(state.noise_precision, _HIGHEST_PRECISION)
            state = state._replace(noise_precision=precision)
            self._state = prevent_collapse(state, algorithm.family)
        self._tabulate()

    def __call__(self, sources: Rows) -> Evaluation:
        scores, curvatures, loss = np.empty_like(sources), np.empty_like(sources), 0.0
        rows = zip(sources, scores, curvatures, self._tables, strict=True)
        for source, score, curvature, table in rows:
            nodes = self._grid_positions(source).astype(np.int32)
            constant, linear, curvature[:], _ = table.take(nodes, axis=0, mode="clip").T
            np.multiply(curvature, source, out=score)
            score += linear
            loss += float(constant.sum())
            loss += float(source @ score) - float((source * curvature) @ source) / 2
        return Evaluation(loss / sources.shape[1], scores, curvatures)

    def _grid_positions(self, source: Rows) -> Rows:
        """Return where the values lie on the grid, in nodes from its start."""
        return source * (1 / _GRID_STEP) + (self._half - 0.5)

    def _histogram(self, source: Rows) -> Array:
        """Return a source's counts at the grid's nodes.

        Each value is shared between its two nodes, so that many equal ones cannot make it jump.
        """
        places = self._grid_positions(source)
        nodes = places.astype(np.intp)
        passed_on = np.bincount(nodes, places - nodes, 2 * self._half)
        counts = np.bincount(nodes, minlength=2 * self._half)
        return np.asarray(counts - np.diff(passed_on, prepend=0), dtype=float)

    def _log_odds(self, plain: Array) -> Array:
        """Return the (side, source, node) log odds of the tail against the noise."""
        return np.moveaxis(log_odds_coefficients(self._algorithm, self._state), 0, -1) @ plain

    def _tabulate(self) -> None:
        """Tabulate each source's loss, minus its log density, as a parabola between nodes.

        The loss's derivative, the score, is linear between nodes, and the loss is its exact
        integral.
        """
        positive, negative = self._log_odds(self._features)
        distances = self._nodes - self._state.noise_mean[:, None]
        exact = self._state.noise_precision[:, None] * distances**2 / 2
        exact -= np.logaddexp(0, np.hstack([negative[:, ::-1], positive]))
        slopes = np.gradient(exact, _GRID_STEP, axis=1)
        bends = np.diff(slopes, axis=1, append=slopes[:, -1:]) / _GRID_STEP
        rises = _GRID_STEP * (slopes + bends * _GRID_STEP / 2)
        losses = np.cumsum(rises, axis=1) - rises
        losses -= losses.min(axis=1, keepdims=True)
        # Each density must integrate to one, since restarts are compared by their likelihood.
        losses += np.log(_GRID_STEP * np.exp(-np.minimum(losses, 100)).sum(axis=1, keepdims=True))
        linears = slopes - bends * self._nodes
        constants = losses - self._nodes * (slopes + linears) / 2
        #: From each node to the next, the loss is constant + linear x + square x² / 2.
        #: A fourth column makes each row 16 bytes, which NumPy gathers fastest.
        self._tables = np.stack([constants, linears, bends, bends], axis=-1).astype(np.float32)
