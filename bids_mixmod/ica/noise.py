"""Scaling the voxels of a run to equal noise variance, as PCA assumes."""

import numpy as np

from ..mixture import UnfittableError
from ..mixture.families import Array
from .pca import Rows, principal, voxel_blocks

#: The fewest volumes that must remain after one is counted off for the mean, and one for each
#: nuisance regressor.
FEWEST_VOLUMES = 10
#: The noise is the residual after this many principal components, or after a third of the
#: dimensions of a short run. It is estimated in this many passes.
_SIGNAL_COMPONENTS, _PASSES = 40, 2
#: About this many voxels are enough to estimate the time courses and the spectrum. A long run gets
#: fewer, so that only about this many values are copied.
_SAMPLED_VOXELS, _MOST_SAMPLED_VALUES = 30_000, 2**24
#: No voxel's noise counts as less than this share of the 90th percentile of the voxels' SDs.
_NOISE_FLOOR = 1e-3
#: A frequency counts as filtered out, or as damped, below these shares of the power at a strong
#: frequency.
_STOPPED_POWER, _DAMPED_POWER = 0.1, 0.35
#: The power at a "strong" frequency is this quantile of the spectrum.
_STRONG_QUANTILE = 0.85


def equalise_noise(data: Rows, nuisance: Array) -> int:
    """Remove each voxel's mean and `nuisance`, and divide it by the SD of its noise, in place.

    `data` is (volumes, voxels), and `nuisance` has orthonormal columns with zero mean. Returns the
    number of temporal dimensions that are left, not counting frequencies that a filter has damped.
    """
    if (left := len(data) - 1 - nuisance.shape[1]) < FEWEST_VOLUMES:
        beside = f" beside {nuisance.shape[1]} confounds and drifts" if nuisance.size else ""
        raise UnfittableError(
            f"There are too few volumes: {len(data)}, where ICA needs "
            f"{len(data) + FEWEST_VOLUMES - left}{beside}. Give a longer run"
            f"{', or use fewer confounds' if nuisance.size else ''}."
        )
    for part in voxel_blocks(data):
        centred = part - part.mean(axis=0, dtype=float)
        part[:] = centred - nuisance @ (nuisance.T @ centred)
    sizes = _residual_norms(data, nuisance[:, :0])
    if not sizes.any():
        raise UnfittableError(
            "The data are constant once the confounds are removed. Check the run."
        )
    floor = _NOISE_FLOOR * np.quantile(sizes[sizes > 0], 0.9)
    scales = np.maximum(sizes, floor)
    step = max(-(-data.shape[1] // _SAMPLED_VOXELS), data.size // _MOST_SAMPLED_VALUES)

    def sample() -> Rows:
        return np.divide(data[:, ::step], scales[::step], dtype=np.float32)

    levels = _spectrum(sample())
    passed, undamped = (
        min(left, int(np.sum(levels > low))) for low in (_STOPPED_POWER, _DAMPED_POWER)
    )
    # The total SD would flatten every strong network, and the first pass still starts from it.
    for _ in range(_PASSES):
        courses = principal(sample()).courses[:, : min(_SIGNAL_COMPONENTS, passed // 3)]
        scales = np.maximum(_residual_norms(data, courses), floor)
    data /= scales / np.sqrt(left - courses.shape[1])
    return undamped


def _residual_norms(data: Rows, courses: Array) -> Array:
    """Return the norm of each voxel's residual after regression on the orthonormal `courses`."""
    squares = []
    for part in voxel_blocks(data):
        exact = part.astype(float)
        squares.append(np.square(exact).sum(axis=0) - np.square(courses.T @ exact).sum(axis=0))
    return np.asarray(np.sqrt(np.maximum(np.concatenate(squares), 0)))


def _spectrum(data: Rows) -> Array:
    """Return the smoothed power at each temporal frequency, relative to that at a strong one."""
    from scipy.fft import dct  # Both are slow to load, and seldom needed.
    from scipy.ndimage import median_filter

    power = sum(
        np.square(dct(part, axis=0, norm="ortho")).sum(axis=1) for part in voxel_blocks(data)
    )
    level = median_filter(power, 5, mode="nearest")
    return np.asarray(level / max(np.quantile(level, _STRONG_QUANTILE), 1e-30))
