"""Maximum likelihood of the unmixing matrix W, in turn with the sources' densities.

The loss is -log|det W| - mean log p(Wx). W moves to (I + E) W by L-BFGS steps, preconditioned by
the Hessian of independent sources (Ablin et al. 2018, IEEE TSP 66:4040). Sources may correlate.

python-picard has that solver too, but only with one density for all sources.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..mixture.families import Array
from .densities import Densities
from .pca import Rows

#: A round is `_UPDATES` updates of the densities (`_FIRST_UPDATES` in the first round), and then
#: `_STEPS` steps of W.
_MOST_ROUNDS, _FIRST_UPDATES, _UPDATES, _STEPS = 200, 30, 10, 2
_LBFGS_MEMORY, _HALVINGS, _LONGEST_STEP = 10, 6, 0.5
#: The floor on the Hessian's eigenvalues. Two nearly Gaussian sources have next to no curvature
#: between them.
_LEAST_CURVATURE = 0.03
#: Above this curvature, which data with next to no noise have, the tolerance on the gradient grows
#: in proportion, since the step that remains is tiny.
_STEEP_CURVATURE = 4
#: The rounding error of the loss, which is summed in single precision.
_LOSS_ROUNDING = 1e-4


class Unmixing(NamedTuple):
    """The unmixing matrix found from one start. The rows of `matrix` have unit length."""

    matrix: Array
    loss: float
    converged: bool
    rounds: int


class _Candidate:
    """An unmixing matrix, with its loss and relative gradient under the current densities."""

    def __init__(self, matrix: Array, sources: Rows, densities: Densities) -> None:
        self.matrix, self._sources = matrix, sources
        loss, scores, self._curvatures = densities(sources)
        self.loss = loss - float(np.linalg.slogdet(matrix)[1])
        self.gradient = (scores @ sources.T).astype(float) / sources.shape[1]
        # A source's scale is left to its density.
        np.fill_diagonal(self.gradient, 0)

    def improves_on(self, other: "_Candidate") -> bool:
        """Tell whether this matrix is better than `other`.

        Near a sharp optimum the loss changes by less than its rounding, so the gradient decides.
        """
        is_flatter = np.linalg.norm(self.gradient) < np.linalg.norm(other.gradient)
        return self.loss < other.loss + (_LOSS_ROUNDING if is_flatter else 0)

    def hessian(self) -> Array:
        """Return the approximate Hessian as a matrix h, adjusted to be positive definite.

        The Hessian's block for the pair of sources i and j is [[h_ij, 1], [1, h_ji]].
        """
        h = (self._curvatures @ np.square(self._sources).T).astype(float) / self._sources.shape[1]
        smallest = (h + h.T - np.sqrt((h - h.T) ** 2 + 4)) / 2
        return np.asarray(h + np.maximum(_LEAST_CURVATURE - smallest, 0))


def unmix(white: Rows, start: Array, tol: float) -> Unmixing:
    """Fit the unmixing matrix of the whitened maps `white`, beginning at the matrix `start`.

    It has converged once, under freshly updated densities, no relative gradient exceeds `tol`.
    """
    reach = float(np.sqrt(np.einsum("kv,kv->v", white, white).max()))
    densities, matrix = Densities(len(white), white.shape[1], reach), start
    history: deque[tuple[Array, Array]] = deque(maxlen=_LBFGS_MEMORY)
    for rounds in range(_MOST_ROUNDS + 1):
        matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
        sources = matrix.astype(np.float32) @ white
        densities.refit(sources, _UPDATES if rounds else _FIRST_UPDATES)
        here = _Candidate(matrix, sources, densities)
        hessian = here.hessian()
        converged = bool(
            np.all(np.abs(here.gradient) < tol * np.maximum(hessian / _STEEP_CURVATURE, 1))
        )
        if converged or rounds == _MOST_ROUNDS:
            break
        matrix = _descend(here, hessian, white, densities, history)
    return Unmixing(matrix, here.loss, converged, rounds)


def _descend(
    here: _Candidate,
    hessian: Array,
    white: Rows,
    densities: Densities,
    history: deque[tuple[Array, Array]],
) -> Array:
    """Take one round's L-BFGS steps, and return the new matrix.

    `history` holds the latest steps, each with its change of the gradient, and is updated.
    """
    for _ in range(_STEPS):
        step = _lbfgs_direction(here.gradient, hessian, history)
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        for _ in range(_HALVINGS):
            matrix = here.matrix + step @ here.matrix
            there = _Candidate(matrix, matrix.astype(np.float32) @ white, densities)
            if there.improves_on(here):
                break
            step /= 2
        else:
            history.clear()
            break
        if np.vdot(step, change := there.gradient - here.gradient) > 0:
            history.append((step, change))
        here = there
    return here.matrix


def _lbfgs_direction(gradient: Array, hessian: Array, history: deque[tuple[Array, Array]]) -> Array:
    direction, weights = -gradient, []
    for step, change in reversed(history):
        weights.append(np.vdot(step, direction) / np.vdot(step, change))
        direction = direction - weights[-1] * change
    direction = (hessian.T * direction - direction.T) / (hessian * hessian.T - 1)
    for (step, change), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - np.vdot(change, direction) / np.vdot(step, change)) * step
    return np.asarray(direction)
