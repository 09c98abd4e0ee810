"""Arrays and neighbours in, posteriors out. Needs NumPy and SciPy only, and knows no files."""

from .fitting import SpatialFit, fit_spatial

__all__ = ["SpatialFit", "fit_spatial"]
