"""Whitening: reducing a run, or a stack of runs, to one uncorrelated map per ICA component."""

from typing import Any, NamedTuple

import numpy as np

from ..mixture import UnfittableError
from ..mixture.families import Array
from ..mixture.sample import MIN_VOXELS
from ..settings import Count
from .noise import equalise_noise
from .order import estimate_order
from .pca import Rows, principal, project
from .threads import one_thread


class Whitened(NamedTuple):
    """The leading principal components: all that ICA needs of its far larger input."""

    maps: Rows  #: (components, voxels), uncorrelated and with unit variance
    courses: Array  #: (rows, components), such that `courses @ maps` approximates the input
    total: float  #: the total variance of the input
    order: dict[str, Any] | None  #: the evidence for the number of components, if `auto` chose it


@one_thread()
def whiten_run(rows: Rows, nuisance: Array, count: Count) -> Whitened:
    """Remove `nuisance` from a run, equalise its voxels' noise, and whiten it.

    `rows` is the (volumes, voxels) run, and is overwritten. `nuisance` has orthonormal columns with
    zero mean, and `count` is the number of components, or `auto`.
    """
    return whiten(rows, equalise_noise(rows, nuisance), count)


def whiten(rows: Rows, dimensions: int, count: Count, total: float | None = None) -> Whitened:
    """Reduce data whose voxels have equal noise to `count` whitened principal components.

    `rows` is overwritten. `dimensions` is the number of temporal dimensions that filters have left,
    which `auto` needs. If `rows` has been reduced already, `total` is its variance before that.
    """
    if rows.shape[1] < MIN_VOXELS:
        raise UnfittableError(
            f"There are too few voxels: {rows.shape[1]}, where ICA needs {MIN_VOXELS}. "
            "Check the mask."
        )
    variances, courses = principal(rows)
    order = estimate_order(variances, dimensions)
    number = max(order.above_noise, 1) if count == "auto" else count
    if number > variances.size:
        remedy = f"Ask for at most {variances.size}" if variances.size else "Check the run"
        raise UnfittableError(
            f"The data have rank {variances.size}, which is too low for {number} components. "
            f"{remedy}."
        )
    sizes, courses = np.sqrt(variances[:number]), courses[:, :number]
    return Whitened(
        project(rows, courses / sizes).copy(),
        courses * sizes,
        total or variances.sum(),
        order.to_dict() if count == "auto" else None,
    )
