"""`fit_ica`: from a run to its components."""

import warnings
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..mixture import ConvergenceWarning, UnfittableError
from ..mixture.families import Array
from ..mixture.fitting import fit_mixture_quietly
from ..settings import Count
from .pca import Rows, voxel_blocks
from .restarts import solve
from .threads import one_thread
from .whitening import Whitened, whiten_run

#: An array with more rows than this, and fewer columns, is taken to be transposed.
_MOST_VOLUMES = 10_000


@dataclass(frozen=True, eq=False)
class ICAFit:
    """The result of a spatial ICA, with its components in descending order of variance.

    Get one from `fit_ica`. With each voxel divided by the SD of its noise, the data are about
    `mixing @ maps`, apart from each voxel's and each volume's mean.

    Attributes
    ----------
    maps
        The (components, voxels) maps, each scaled so that its noise has mean 0 and SD 1.
    mixing
        The (volumes, components) time courses.
    explained_variance
        Each component's share of the variance. Maps may correlate, so the shares need not add up.
    stability
        Each map's mean absolute correlation with its match in the other restarts.
    converged, n_iter
        Whether the solver's last stage, which uses all voxels, converged, and its rounds.
    order
        With `"auto"`, the evidence for the number of components: the dict that sidecars have as
        `ModelOrder`. Otherwise `None`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> sources = rng.random((2, 2000)) < 0.05
    >>> data = 3 * rng.normal(size=(40, 2)) @ sources + rng.normal(size=(40, 2000))
    >>> fit = fit_ica(data, 2)
    >>> fit.maps.shape, fit.mixing.shape
    ((2, 2000), (40, 2))
    >>> bool(fit.stability.min() > 0.9)
    True
    """

    maps: Array = field(repr=False)
    mixing: Array = field(repr=False)
    explained_variance: Array
    stability: Array
    converged: bool
    n_iter: int
    order: dict[str, Any] | None = field(repr=False)


def fit_ica(data: ArrayLike, n_components: Count = "auto", *, seed: int = 0) -> ICAFit:
    """Find spatially independent components, each modelled as Gaussian noise plus two tails.

    The unmixing matrix is found by maximum likelihood, and each source's `bgim` density by
    variational Bayes, in turn.

    Parameters
    ----------
    data
        (volumes, voxels), already smoothed and filtered as wanted. Voxels that are constant or
        ever not finite are left out, and are 0 in the maps.
    n_components
        A number, or `auto` for those that stand out from the noise, at most 100.
    seed
        For the random restarts. The same seed gives the same result.

    Raises
    ------
    UnfittableError
        If the data are constant, or have too few volumes, voxels or dimensions.
    ValueError
        If `data` has over 10,000 rows and fewer columns, as an array of (voxels, volumes) has.
        A smaller array with more rows than columns gives a warning.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> sources = rng.random((3, 5000)) < 0.05
    >>> data = 3 * rng.normal(size=(80, 3)) @ sources + rng.normal(size=(80, 5000))
    >>> fit_ica(data).maps.shape
    (3, 5000)
    """
    _check_options(n_components, seed)
    values = np.asanyarray(data)
    if values.ndim != 2 or not values.size or np.iscomplexobj(values):
        raise ValueError(f"data must be real, with shape (volumes, voxels), not {values.shape}.")
    _check_orientation(*values.shape)
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values
    low, high = values.min(axis=0), values.max(axis=0)
    used = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
    if not used.size:
        raise UnfittableError("The data are constant: no voxel changes over time. Give a run.")
    no_nuisance = np.empty((len(values), 0))
    fit = separate(whiten_run(_scaled_rows(values, used), no_nuisance, n_components), seed)
    if not fit.converged:
        message = f"ICA did not converge in {fit.n_iter} rounds; ask for fewer components."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    maps = np.zeros((len(fit.maps), values.shape[1]))
    maps[:, used] = fit.maps
    return replace(fit, maps=maps)


def _check_options(count: object, seed: object) -> None:
    """Refuse a number of components or a seed that cannot be one."""
    if count != "auto" and not (isinstance(count, Integral) and int(count) > 0):
        raise ValueError(f"n_components must be auto or a whole number above 0, not {count!r}.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}.")


def _check_orientation(volumes: int, voxels: int) -> None:
    """Catch an array of (voxels, volumes), which `data[mask]` gives, before it takes gigabytes."""
    if volumes <= voxels:
        return
    message = (
        f"data has {volumes:,} rows and {voxels:,} columns, and its shape must be (volumes, "
        "voxels). If the rows are voxels, give data.T."
    )
    if volumes > _MOST_VOLUMES:
        raise ValueError(message)
    # A long run of a few parcels does have more volumes than columns.
    warnings.warn(message, UserWarning, stacklevel=3)


def _scaled_rows(values: Any, used: Any) -> Rows:
    """Return the `used` voxels as float32, less their first volume and scaled to within ±1.

    The baseline and the unit are taken off first, so that single precision loses nothing.
    """
    rows, baseline = np.empty((len(values), used.size), np.float32), values[0, used].astype(float)
    unit = max(np.abs(volume[used] - baseline).max() for volume in values)
    for row, volume in zip(rows, values, strict=True):
        row[:] = (volume[used] - baseline) / unit
    return rows


@one_thread()
def separate(white: Whitened, seed: int) -> ICAFit:
    """Unmix whitened data, and return the independent components in order of variance."""
    solution, stability = solve(white.maps, seed)
    mixing = white.courses @ np.linalg.inv(solution.matrix)
    shares = np.square(mixing).sum(axis=0) / white.total
    ranks = np.argsort(-shares, kind="stable")
    maps = np.hstack([solution.matrix[ranks] @ part for part in voxel_blocks(white.maps)])
    units = np.array([_scale_to_noise(source) for source in maps])
    return ICAFit(
        maps,
        mixing[:, ranks] * units,
        shares[ranks],
        stability[ranks],
        solution.converged,
        solution.rounds,
        white.order,
    )


def _scale_to_noise(source: Array) -> float:
    """Rescale a source in place so that its noise has mean 0 and SD 1. Return the divisor.

    The sign is chosen to make the heavier tail positive, and is part of the divisor.
    """
    sign = 1 if np.square(source) @ source >= 0 else -1
    source *= sign
    fit = fit_mixture_quietly(source)
    source -= fit.center + fit.scale * fit.noise.mean
    source /= fit.scale * fit.noise.sd
    return sign * fit.scale * fit.noise.sd
