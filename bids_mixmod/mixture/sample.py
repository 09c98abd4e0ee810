"""Preparing values for a fit: refusing unfit input, dropping outliers, standardising, binning."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .binning import CHUNK, Bins, bin_values
from .families import Array
from .scores import as_z

MIN_VOXELS = 100
#: A voxel is "wild", an outlier that is left out of the fit, if it lies over this many robust SDs
#: from the median, beyond a gap across which the distance grows by this factor, and the voxels
#: beyond the gap are at most this count or this share.
_WILD_DISTANCE, _WILD_GAP, _WILD_COUNT, _WILD_SHARE = 20.0, 3.0, 10, 0.001
#: Beyond this many robust SDs, this larger share of the voxels may be wild.
_ABSURD_DISTANCE, _ABSURD_SHARE = 1000.0, 0.1
#: A t value can be wild only if its |z| score is above this.
_WILD_Z_SCORE = 6.0
LARGEST_UNSTANDARDISED = 1e30
_NO_LIMITS = (-math.inf, math.inf)


class UnfittableError(ValueError):
    """Raised when data cannot be fitted, for instance because they are constant or too few.

    Parameters
    ----------
    message
        What is wrong with the data, and what to do about it.
    flag
        A short name for the reason, which is kept as the attribute `flag`: `empty`,
        `too_few_voxels`, `constant`, or else `unfittable`.

    Examples
    --------
    >>> try:
    ...     fit_mixture(np.ones(1_000))
    ... except UnfittableError as error:
    ...     print(error.flag)
    constant
    """

    def __init__(self, message: str, flag: str = "unfittable") -> None:
        super().__init__(message)
        self.flag = flag


class Sample(NamedTuple):
    """The values that the fit sees. Standard units are (value - center) / scale."""

    values: Array
    center: float
    scale: float
    bins: Bins
    limits: tuple[float, float]  #: values outside these, in input units, are wild
    n_wild: int
    dof: float | None = None  #: the degrees of freedom with which t values are converted to z

    @property
    def standard_bins(self) -> Bins:
        """The bins in standard units. They differ from `bins` in that t is converted to z."""
        return self.bins._replace(means=as_z(self.bins.means, self.dof))


def as_floats(values: ArrayLike) -> Array:
    """Return `values` as a flat float64 array, with NaN for masked entries."""
    if np.iscomplexobj(values):
        raise UnfittableError("The values are complex. Fit their real part or their magnitude.")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, dtype=float).ravel()


def prepare(values: ArrayLike, standardize: bool) -> Sample:
    """Drop non-finite and wild values, then standardise and bin the rest."""
    sample = _without_wild_values(as_floats(values), _standardised)
    if standardize:
        return sample
    if np.abs(sample.values).max() > LARGEST_UNSTANDARDISED:
        raise UnfittableError("The values are too large to fit as they are. Use standardize=True.")
    return sample._replace(center=0.0, scale=1.0, bins=bin_values(sample.values, 0.0, 1.0))


def prepare_scores(values: ArrayLike, dof: float | None) -> Sample:
    """Drop non-finite and wild values from a z or t map, and bin the rest unstandardised."""

    def unscaled(kept: Array) -> Sample:
        kept, center, scale = _finite_with_moments(kept)
        if abs(center) + scale * math.sqrt(kept.size) > LARGEST_UNSTANDARDISED:
            kept = np.clip(kept, -LARGEST_UNSTANDARDISED, LARGEST_UNSTANDARDISED)
        return Sample(kept, 0.0, 1.0, bin_values(kept, 0.0, 1.0), _NO_LIMITS, 0, dof)

    return _without_wild_values(as_floats(values), unscaled)


def _without_wild_values(values: Array, summarise: Callable[[Array], Sample]) -> Sample:
    """Return the sample that `summarise` makes of the values, once the wild ones are dropped."""
    sample = summarise(values)
    # Wild voxels squeeze all others into a few bins, so each removal may reveal more of them.
    while (limits := _wild_limits(sample)) is not None:
        kept = sample.values[(sample.values >= limits[0]) & (sample.values <= limits[1])]
        if kept.size == sample.values.size:
            break
        try:
            n_wild = sample.n_wild + sample.values.size - kept.size
            sample = summarise(kept)._replace(limits=limits, n_wild=n_wild)
        except UnfittableError:
            break
    return sample


def _standardised(values: Array) -> Sample:
    values, center, scale = _finite_with_moments(values)
    return Sample(values, center, scale, bin_values(values, center, scale), _NO_LIMITS, 0)


def _finite_with_moments(values: Array) -> tuple[Array, float, float]:
    """Return the finite values with their mean and SD. Raise if they are too few or constant."""
    center, scale = _mean_and_sd(values)
    if not 1e-100 < scale < 1e100:
        # Non-finite values, or squares beyond the range of a float. Powers of two scale exactly.
        values = values[np.isfinite(values)]
        unit = math.ldexp(0.5, math.frexp(np.abs(values).max(initial=1e-300))[1])
        center, scale = (unit * moment for moment in _mean_and_sd(values / unit))
    if values.size < MIN_VOXELS:
        raise UnfittableError(
            f"Too few voxels: {values.size} finite values, and a fit needs at least {MIN_VOXELS}. "
            "Check the mask.",
            "too_few_voxels" if values.size else "empty",
        )
    if scale <= 1e-14 * abs(center) + 1e-290:
        raise UnfittableError(
            f"The input is constant: every value is {center:.6g}. Give a statistical map, "
            "not a mask.",
            "constant",
        )
    return values, center, scale


def _mean_and_sd(values: Array) -> tuple[float, float]:
    """Return the mean and population SD in one pass."""
    if not values.size:
        return 0.0, 0.0
    parts = []
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, values.size, CHUNK):
            part = values[start : start + CHUNK]
            square, mean = part @ part, part.sum() / part.size
            scatter = square - part.size * mean * mean
            if not scatter > square / 2:
                # Far from zero that difference loses digits.
                deviations = part - mean
                scatter = deviations @ deviations
            parts.append((part.size, mean, scatter))
        sizes, means, squares = np.array(parts).T
        mean = sizes @ means / values.size
        return float(mean), math.sqrt((squares.sum() + sizes @ (means - mean) ** 2) / values.size)


def _wild_limits(sample: Sample) -> tuple[float, float] | None:
    """Return the range, in input units, outside which voxels are wild, if any are."""
    bins = sample.bins
    # Not `bulk`, whose interpolation would reach from a crowded bin to the wild ones.
    low, median, high = bins.means[bins.locate([0.25, 0.5, 0.75])]
    sd = max((high - low) / 1.349, np.interp(median, bins.means, bins.widths))
    distances = np.abs(bins.means - median) / sd
    if distances.max() <= _WILD_DISTANCE:
        return None
    order = np.argsort(distances)
    inner, outer = distances[order[:-1]], distances[order[1:]]
    beyond = sample.values.size - np.cumsum(bins.counts[order])[:-1]
    few = beyond <= max(_WILD_COUNT, _WILD_SHARE * sample.values.size)
    absurd = (outer > _ABSURD_DISTANCE) & (beyond <= _ABSURD_SHARE * sample.values.size)
    wild = (outer > _WILD_GAP * inner) & ((few & (outer > _WILD_DISTANCE)) | absurd)
    # With few degrees of freedom, noise itself has lone values far out.
    if sample.dof is not None:
        wild &= np.abs(as_z(bins.means[order[1:]], sample.dof)) > _WILD_Z_SCORE
    if not wild.any():
        return None
    first = wild.argmax()
    reach = float(inner[first] + outer[first]) / 2 * sd
    low, high = (sample.center + sample.scale * float(median + way * reach) for way in (-1, 1))
    return max(low, sample.limits[0]), min(high, sample.limits[1])
