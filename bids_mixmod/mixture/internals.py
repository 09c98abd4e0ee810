"""What our other packages ask of a fit. As methods, these would join its public surface."""

import numpy as np
from numpy.typing import NDArray

from .binning import Bins
from .families import Array, Gaussian
from .known_noise import KnownNoise
from .result import MixtureFit
from .scores import as_z

#: When free noise is estimated again, its mean may move so many of its SDs, and its SD this share.
_LEEWAY = (0.5, 0.15)


def standard_units(fit: MixtureFit, values: Array) -> Array:
    """Return `values` in the units of the fit's components."""
    return fit._standard(values)


def fitted_histogram(fit: MixtureFit) -> tuple[Array, Array]:
    """Return the edges, as (value - center) / scale, and the counts of the fitted values."""
    return fit._histogram.ascending()


def discoveries(fit: MixtureFit, values: Array, q: float) -> tuple[NDArray[np.bool_], float]:
    """Return which `values` are active at a false discovery rate, and above which log odds."""
    log_odds = fit._log_odds(values)
    level = fit._fdr_level(log_odds, q)
    return log_odds > level, level


def cutoffs_at(fit: MixtureFit, log_odds: float) -> tuple[float, float]:
    """Like `fit.cutoffs`, for log odds too extreme to state as a posterior."""
    return fit._cutoffs(log_odds)


def fitted_bins(fit: MixtureFit) -> Bins:
    """Return the fitted values in standard units, as the middles of their bins."""
    middles, counts = fit._histogram.occupied()
    return Bins(as_z(middles, fit.dof), counts, np.zeros(counts.size), fit._histogram)


def wild(fit: MixtureFit, values: Array) -> NDArray[np.intp]:
    """Return the places of the `values` that the fit would set aside."""
    return fit._wild(values)


def allowed_noise(fit: MixtureFit, wanted: Gaussian, share: float) -> Gaussian:
    """Return the nearest noise that a fit allows to a new estimate from a `share` of its voxels."""
    if fit.statistic != "unknown":
        known = KnownNoise(fitted_bins(fit), fit.positive.family)
        mean, variance = known.noise(wanted.mean, wanted.sd**2, share * fit.n_voxels)
        return Gaussian(float(mean), float(variance) ** 0.5)
    (moved, widened), before = _LEEWAY, fit.noise
    mean = before.mean + before.sd * np.clip((wanted.mean - before.mean) / before.sd, -moved, moved)
    return Gaussian(
        float(mean), before.sd * float(np.clip(wanted.sd / before.sd, 1 - widened, 1 + widened))
    )
