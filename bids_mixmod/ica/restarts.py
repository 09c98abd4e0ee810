"""Running ICA from several random starts, and refining the likeliest on all voxels."""

import numpy as np

from ..mixture.families import Array
from .pca import Rows
from .unmixing import Unmixing, unmix

RESTARTS = 5
#: Each restart is fitted to ever larger samples of the voxels. A stage gives the sample's least
#: number of voxels per component, and the relative gradient at which to stop, which is near its
#: sampling error.
_STAGES = ((333, 1.5e-2), (1000, 4e-3))
#: Samples are sized for at least this many components.
_FEWEST_FOR_SAMPLING = 30
TOLERANCE = 1.5e-3
#: FastICA stops after this many steps, or once no row's cosine with its last is this far from 1.
_FASTICA_STEPS, _FASTICA_TOLERANCE = 10, 1e-4


def solve(white: Rows, seed: int) -> tuple[Unmixing, Array]:
    """Return the best unmixing of the whitened maps `white`, and each source's stability.

    The stability is a source's mean absolute correlation with its match in the other restarts.
    """
    size = max(len(white), _FEWEST_FOR_SAMPLING)
    steps = [max(white.shape[1] // (size * each), 1) for each, _ in _STAGES]
    samples = [np.ascontiguousarray(white[:, ::step]) for step in steps]
    tries = []
    for start_seed in np.random.SeedSequence(seed).generate_state(RESTARTS).tolist():
        matrix = fastica_start(samples[0], start_seed)
        for sample, (_, tol) in zip(samples, _STAGES, strict=True):
            matrix = (found := unmix(sample, matrix, tol)).matrix
        tries.append(found)
    best, *others = sorted(tries, key=lambda found: found.loss)
    final = unmix(white, best.matrix, TOLERANCE)
    return final, np.mean(
        [_matched_correlations(final.matrix, other.matrix) for other in others], axis=0
    )


def fastica_start(white: Rows, seed: int) -> Array:
    """Return the unmixing matrix after a few steps of FastICA from a random one.

    This is Hyvärinen's (1999) symmetric iteration with the log cosh contrast. scikit-learn's gives
    the same matrix, but warns when it is stopped early, and changes the warning filters that all
    threads share.
    """
    count, n_voxels = white.shape
    start = np.random.RandomState(seed).normal(size=(count, count))
    matrix = _orthogonalized(start.astype(white.dtype))
    for _ in range(_FASTICA_STEPS):
        scores = np.tanh(matrix @ white)
        slopes = np.array([np.mean(1 - row**2) for row in scores])
        previous = matrix
        matrix = _orthogonalized(scores @ white.T / n_voxels - slopes[:, None] * previous)
        cosines = np.abs(np.einsum("ij,ij->i", matrix, previous))
        if np.abs(cosines - 1).max() < _FASTICA_TOLERANCE:
            break
    return np.asarray(matrix, dtype=float)


def _orthogonalized(matrix: Rows) -> Rows:
    """Return the orthogonal matrix that is nearest to a square one."""
    from scipy.linalg import eigh

    variances, axes = eigh(matrix @ matrix.T)
    scales = 1 / np.sqrt(np.maximum(variances, np.finfo(matrix.dtype).tiny))
    return np.asarray(np.linalg.multi_dot([axes * scales, axes.T, matrix]))


def _matched_correlations(matrix: Array, other: Array) -> Array:
    """Pair the sources of two unmixing matrices, and return each pair's absolute correlation.

    On whitened data, the product of two rows is the correlation of their sources.
    """
    from scipy.optimize import linear_sum_assignment

    sizes = np.minimum(np.abs(matrix @ other.T), 1)
    return np.asarray(sizes[linear_sum_assignment(sizes, maximize=True)])
