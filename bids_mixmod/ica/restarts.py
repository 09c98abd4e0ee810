"""Several starts, of which the likeliest is carried to the end."""

import warnings

import numpy as np

from ..mixture.families import Array
from .pca import Rows
from .unmixing import Unmixing, unmix

RESTARTS = 5
#: Restarts take every nth voxel, and at least so many: in all, and for each component.
_VOXELS, _VOXELS_EACH = 10_000, 300
#: For the relative gradient. Its sampling error at 100,000 voxels is about 0.003.
TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 3e-3
_FASTICA_STEPS = 20


def solve(white: Rows, seed: int) -> tuple[Unmixing, Array]:
    """Return the solution, and each source's mean |r| with its match in the other restarts."""
    step = max(white.shape[1] // max(_VOXELS, _VOXELS_EACH * len(white)), 1)
    sample = np.ascontiguousarray(white[:, ::step])
    seeds = np.random.SeedSequence(seed).generate_state(RESTARTS).tolist()
    tries = [unmix(sample, fastica_start(sample, own), _ROUGH_TOLERANCE) for own in seeds]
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
