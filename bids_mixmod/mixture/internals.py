"""Access to the private parts of a `MixtureFit`, for the other packages of bids-mixmod.

These are functions because methods would become part of the fit's public interface.
"""

import numpy as np
from numpy.typing import NDArray

from .binning import Bins
from .families import Array, Gaussian
from .known_noise import KnownNoise
from .result import MixtureFit
from .scores import as_z

#: When freely fitted noise is estimated again, its mean may move by this many of its SDs, and its
#: SD may change by this share.
_NOISE_LEEWAY = (0.5, 0.15)


def standard_units(fit: MixtureFit, values: Array) -> Array:
    """Return `values` in standard units, the units of the fit's components."""
    return fit._standard(values)


def fitted_histogram(fit: MixtureFit) -> tuple[Array, Array]:
    """Return the bin edges, as (value - center) / scale, and the counts of the fitted values."""
    return fit._histogram.ascending()


def discoveries(fit: MixtureFit, values: Array, q: float) -> tuple[NDArray[np.bool_], float]:
    """Return which `values` are active at the false discovery rate `q`, and the log-odds cut."""
    log_odds = fit._log_odds(values)
    level = fit._fdr_level(log_odds, q)
    return log_odds > level, level


def cutoffs_at(fit: MixtureFit, log_odds: float) -> tuple[float, float]:
    """Return the negative and positive values beyond which the log odds exceed `log_odds`.

    Unlike `fit.cutoffs`, this works for thresholds too extreme to state as a probability.
    """
    return fit._cutoffs(log_odds)


def fitted_bins(fit: MixtureFit) -> Bins:
    """Return the fitted values in standard units, as the middles of their bins."""
    middles, counts = fit._histogram.occupied()
    return Bins(as_z(middles, fit.dof), counts, np.zeros(counts.size), fit._histogram)


def wild(fit: MixtureFit, values: Array) -> NDArray[np.intp]:
    """Return the indices of the `values` that the fit would leave out as extreme outliers."""
    return fit._wild(values)


def allowed_noise(fit: MixtureFit, wanted: Gaussian, share: float) -> Gaussian:
    """Limit a new estimate of a fit's noise: return the allowed Gaussian nearest to `wanted`.

    The noise of a z or t map stays near N(0, 1), and other noise near the fit's own. `share` is the
    fraction of the fit's voxels that the estimate rests on.
    """
    if fit.statistic != "unknown":
        known = KnownNoise(fitted_bins(fit), fit.positive.family)
        mean, variance = known.noise(wanted.mean, wanted.sd**2, share * fit.n_voxels)
        return Gaussian(float(mean), float(variance) ** 0.5)
    (moved, widened), before = _NOISE_LEEWAY, fit.noise
    mean = before.mean + before.sd * np.clip((wanted.mean - before.mean) / before.sd, -moved, moved)
    return Gaussian(
        float(mean), before.sd * float(np.clip(wanted.sd / before.sd, 1 - widened, 1 + widened))
    )
