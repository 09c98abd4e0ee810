"""Arrays in, fit out. Needs NumPy and SciPy only, and knows no files."""

from .fitting import ConvergenceWarning, fit_mixture
from .priors import Priors
from .result import MixtureFit
from .sample import UnfittableError

__all__ = ["ConvergenceWarning", "MixtureFit", "Priors", "UnfittableError", "fit_mixture"]
