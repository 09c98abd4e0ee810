"""Spatial ICA of arrays, with the mixture model as the density of each source."""

from .fitting import ICAFit, fit_ica

__all__ = ["ICAFit", "fit_ica"]
