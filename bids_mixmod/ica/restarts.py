"""Several starts, of which the likeliest is carried to the end."""

import warnings

import numpy as np

from ..mixture.families import Array
from .pca import Rows
from .unmixing import Unmixing, unmix

RESTARTS = 5
#: A restart goes through ever larger samples. Each has at least so many voxels for a component,
#: and ends at this relative gradient, which is near its sampling error.
_STAGES = ((333, 1.5e-2), (1000, 4e-3))
#: Fewer components get the samples of this many.
_FEWEST = 30
TOLERANCE = 1.5e-3
_FASTICA_STEPS = 10


def solve(white: Rows, seed: int) -> tuple[Unmixing, Array]:
    """Return the solution, and each source's mean |r| with its match in the other restarts."""
    size = max(len(white), _FEWEST)
    steps = [max(white.shape[1] // (size * each), 1) for each, _ in _STAGES]
    samples = [np.ascontiguousarray(white[:, ::step]) for step in steps]
    tries = []
    for own in np.random.SeedSequence(seed).generate_state(RESTARTS).tolist():
        matrix = fastica_start(samples[0], own)
        for sample, (_, tol) in zip(samples, _STAGES, strict=True):
            matrix = (found := unmix(sample, matrix, tol)).matrix
        tries.append(found)
    best, *others = sorted(tries, key=lambda found: found.loss)
    final = unmix(white, best.matrix, TOLERANCE)
    return final, np.mean([_matches(final.matrix, other.matrix) for other in others], axis=0)


def fastica_start(white: Rows, seed: int) -> Array:
    """Return the unmixing matrix after a few steps of FastICA from a random one."""
    from sklearn.decomposition import fastica  # Slow to load, and seldom needed.
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        matrix = fastica(white.T, whiten=False, max_iter=_FASTICA_STEPS, random_state=seed)[1]
    return np.asarray(matrix, dtype=float)


def _matches(matrix: Array, other: Array) -> Array:
    """On white data, two rows' product is the correlation of their sources."""
    from scipy.optimize import linear_sum_assignment

    sizes = np.minimum(np.abs(matrix @ other.T), 1)
    return np.asarray(sizes[linear_sum_assignment(sizes, maximize=True)])
