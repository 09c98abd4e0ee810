"""Checks of a fit and of its input."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, ndtr

from .binning import Bins
from .expectation import Points
from .families import ABS, LOG_2PI, ONE, POWER, SIGNS, SQUARE, TINY, Array, Family
from .moments import MomentsEM
from .sample import Sample
from .state import Algorithm, Parameters, log_odds_coefficients

#: A tail that marks a smaller share of the voxels as active is too small to be checked.
NOTABLE_SHARE = 0.003
_TAIL_PARAMETERS = 6
#: Gaussian noise on a brain's worth of voxels stays within this many SDs of its mean.
_GAUSSIAN_REACH = 4.75
#: The histogram of smooth noise has shoulders by chance, which its many voxels would make look
#: significant. So a map with no value beyond `_GAUSSIAN_REACH` counts as at most this many
#: independent voxels.
_MOST_INDEPENDENT_VOXELS = 7000


def intruding_tails(algorithm: Algorithm, points: Points, final: Parameters) -> NDArray[np.bool_]:
    """Tell for each tail whether it models part of the noise instead of activation.

    Both tails do if they hold most voxels. A tail also does if its posterior is not monotone, or if
    it marks voxels although one Gaussian explains the map as well, by BIC.
    """
    if final.counts.sum() > points.n / 2:
        return np.ones(2, dtype=bool)
    coefficients = log_odds_coefficients(algorithm, final)[..., 0]
    intruding = non_monotone(points, coefficients)
    if _one_gaussian_suffices(points, final, algorithm.family):
        intruding |= _active_shares(points, coefficients) > NOTABLE_SHARE
    return intruding


def non_monotone(points: Points, coefficients: Array) -> NDArray[np.bool_]:
    """Tell for each side whether a point classed as noise lies farther out than an active one."""
    sides = zip(points.features, points.active(coefficients), strict=True)
    return np.array([f[ABS, a].min(initial=np.inf) < f[ABS, ~a].max(initial=0) for f, a in sides])


def indistinct(bins: Bins, points: Points, coefficients: Array) -> bool:
    """Tell whether a Gaussian with the voxels' quartiles explains most of what the tails mark."""
    median, sd = bins.bulk()
    sides = zip(points.features, points.active(coefficients), strict=True)
    cutoffs = np.array([plain[ABS, active].min(initial=np.inf) for plain, active in sides])
    expected = ndtr((SIGNS[:, 0] * median - cutoffs) / sd).sum()
    marked = _active_shares(points, coefficients).sum()
    no_extremes = np.abs(bins.means - median).max() < _GAUSSIAN_REACH * sd
    return bool(marked > 2 * NOTABLE_SHARE and expected > 0.6 * marked and no_extremes)


def mostly_active(points: Points, coefficients: Array, nearest: float) -> bool:
    """Tell whether over half of the voxels are active, and at least `nearest` from zero."""
    sides = zip(points.features, points.weighted, points.active(coefficients), strict=True)
    marked = sum(w[ONE] @ (active & (plain[ABS] >= nearest)) for plain, w, active in sides)
    return bool(marked > points.n / 2)


def misfit(bins: Bins, final: Parameters, family: Family) -> float:
    """Return the largest gap between the data's and the fit's distribution functions.

    What chance alone explains is taken off, and tied values stand at the middle of their step.
    """
    n = bins.counts.sum()
    chosen = bins.locate(np.linspace(0.0123, 0.9877, 40))
    z = bins.means[chosen]
    observed = np.cumsum(bins.counts)[chosen] - bins.counts[chosen] / 2
    below = gammainc(final.shape, final.rate * np.maximum(SIGNS * z, TINY) ** POWER[family])
    inside = below if family == "gamma" else 1 - below
    fitted = final.noise_count(n) * ndtr((z - final.noise_mean) * np.sqrt(final.noise_precision))
    fitted += final.counts[0] * inside[0] + final.counts[1] * (1 - inside[1])
    return float(np.abs(observed - fitted).max() / n - 1 / np.sqrt(n))


def _active_shares(points: Points, coefficients: Array) -> Array:
    """Return for each tail the share of all voxels that it marks as active."""
    sides = zip(points.weighted, points.active(coefficients), strict=True)
    return np.array([weighted[ONE] @ active / points.n for weighted, active in sides])


def _one_gaussian_suffices(points: Points, final: Parameters, family: Family) -> bool:
    """Tell whether BIC prefers the best single Gaussian to the fitted mixture."""
    positive, negative = (weighted.sum(axis=1) / points.n for weighted in points.weighted)
    mean = positive[ABS] - negative[ABS]
    variance = max(positive[SQUARE] + negative[SQUARE] - mean**2, 1e-300)
    gain = points.log_evidence(MomentsEM(family, points.n), final) / points.n
    gain += (LOG_2PI + np.log(variance) + 1) / 2
    sides = zip(SIGNS[:, 0], points.features, strict=True)
    reach = max(np.abs(sign * plain[ABS] - mean).max(initial=0) for sign, plain in sides)
    n = (
        points.n
        if reach > _GAUSSIAN_REACH * variance**0.5
        else min(points.n, _MOST_INDEPENDENT_VOXELS)
    )
    return bool(n * gain < _TAIL_PARAMETERS / 2 * np.log(n))


def looks_thresholded(sample: Sample) -> bool:
    """Tell whether the values are mostly zero, have a hole at zero, or pile up at a hard edge."""
    bins = sample.bins
    values = bins.means + sample.center / sample.scale
    nonzero = np.abs(values) > bins.widths
    values, counts = values[nonzero], bins.counts[nonzero]
    if values.size < 3:
        return False
    # Integers have a hole around zero too, but no wider than their other gaps.
    spacing = np.diff(values).min()
    order = np.argsort(np.abs(values))
    shares = np.cumsum(counts[order]) / counts.sum()
    edge, q05, q25, q47, q52, q75 = np.abs(values)[order][
        np.searchsorted(shares, [0, 0.05, 0.25, 0.475, 0.525, 0.75])
    ]
    hole = edge > 1.5 * spacing and edge > (q75 - q25) / 4
    two_sided = 0.01 < counts[values > 0].sum() / counts.sum() < 0.99
    if two_sided or (hole and not nonzero.all()):
        return bool(hole)
    # The density at the edge is at least a third of that at the median.
    return bool(q05 - edge < 3 * (q52 - q47))
