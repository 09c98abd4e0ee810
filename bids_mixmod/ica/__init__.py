"""Arrays in, sources out: spatial ICA with the mixture as the model of each source."""

from .fitting import ICAFit, fit_ica

__all__ = ["ICAFit", "fit_ica"]
