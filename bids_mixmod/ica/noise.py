"""Giving every voxel of a run the same noise, as PCA assumes."""

import numpy as np

from ..mixture import UnfittableError
from ..mixture.families import Array
from .pca import Rows, parts, principal

#: Volumes that must be left over by the mean and the nuisance.
FEWEST_VOLUMES = 10
#: The noise is what so many principal components leave, or a third of a short run's.
_SIGNALS, _PASSES = 40, 2
#: So many voxels give the time courses and the spectrum well enough. A long run's are copied
#: only up to about so many values.
_SAMPLE, _MOST_SAMPLED = 30_000, 2**24
#: No voxel's noise counts as less than this share of a lively voxel's SD.
_FLOOR = 1e-3
#: Under these shares of a strong frequency's power, one is filtered out, or damped.
_STOPPED, _DAMPED = 0.1, 0.35
#: The quantile of that power.
_STRONG = 0.85


def equalise_noise(data: Rows, nuisance: Array) -> int:
    """Take each voxel's mean and `nuisance` off, and divide it by the SD of its noise, in place.

    `nuisance` has orthonormal columns with no mean. Returns the undamped dimensions in time.
    """
    if (left := len(data) - 1 - nuisance.shape[1]) < FEWEST_VOLUMES:
        beside = f" beside {nuisance.shape[1]} confounds and drifts" if nuisance.size else ""
        raise UnfittableError(
            f"There are too few volumes: {len(data)}, where ICA needs "
            f"{len(data) + FEWEST_VOLUMES - left}{beside}. Give a longer run"
            f"{', or use fewer confounds' if nuisance.size else ''}."
        )
    for part in parts(data):
        centred = part - part.mean(axis=0, dtype=float)
        part[:] = centred - nuisance @ (nuisance.T @ centred)
    sizes = _left_by(data, nuisance[:, :0])
    if not sizes.any():
        raise UnfittableError(
            "The data are constant once the confounds are removed. Check the run."
        )
    floor = _FLOOR * np.quantile(sizes[sizes > 0], 0.9)
    scales = np.maximum(sizes, floor)
    step = max(-(-data.shape[1] // _SAMPLE), data.size // _MOST_SAMPLED)

    def sample() -> Rows:
        return np.divide(data[:, ::step], scales[::step], dtype=np.float32)

    levels = _spectrum(sample())
    passed, undamped = (min(left, int(np.sum(levels > low))) for low in (_STOPPED, _DAMPED))
    # The total SD would flatten every strong network, and the first pass still starts from it.
    for _ in range(_PASSES):
        courses = principal(sample()).courses[:, : min(_SIGNALS, passed // 3)]
        scales = np.maximum(_left_by(data, courses), floor)
    data /= scales / np.sqrt(left - courses.shape[1])
    return undamped


def _left_by(data: Rows, courses: Array) -> Array:
    """Return the norm of what orthonormal `courses` leave of each voxel."""
    squares = []
    for part in parts(data):
        exact = part.astype(float)
        squares.append(np.square(exact).sum(axis=0) - np.square(courses.T @ exact).sum(axis=0))
    return np.asarray(np.sqrt(np.maximum(np.concatenate(squares), 0)))


def _spectrum(data: Rows) -> Array:
    """Return the power at each frequency, over that at a strong one."""
    from scipy.fft import dct  # Both are slow to load, and seldom needed.
    from scipy.ndimage import median_filter

    power = sum(np.square(dct(part, axis=0, norm="ortho")).sum(axis=1) for part in parts(data))
    level = median_filter(power, 5, mode="nearest")
    return np.asarray(level / max(np.quantile(level, _STRONG), 1e-30))
