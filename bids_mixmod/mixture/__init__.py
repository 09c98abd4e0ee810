"""The mixture models: Gaussian noise plus a positive and a negative tail, fitted to an array.

This package needs only NumPy and SciPy, and reads no files. Throughout it, "the tails" are the two
activation components, and "standard units" are (value - center) / scale, or z scores for a z or t
map. A "wild" voxel is an extreme outlier, which is left out of the fit.
"""

from .fitting import ConvergenceWarning, fit_mixture
from .priors import Priors
from .result import MixtureFit
from .sample import UnfittableError

__all__ = ["ConvergenceWarning", "MixtureFit", "Priors", "UnfittableError", "fit_mixture"]
