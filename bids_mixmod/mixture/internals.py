"""What our other packages ask of a fit. As methods, these would join its public surface."""

import numpy as np
from numpy.typing import NDArray

from .families import Array
from .result import MixtureFit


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
