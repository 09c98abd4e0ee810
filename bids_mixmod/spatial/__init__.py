"""The spatial mixture model, whose mixing weights depend on each voxel's neighbours.

It refines a "plain" fit, the one that `fit_mixture` gives. A "side" is the positive (0) or the
negative (1) tail, and a "part" of a map is one volume or one mesh, of which a CIFTI file has
several. This package needs only NumPy and SciPy, and reads no files.

docs/method.md has the equations, with the values of their constants.
"""

from .fitting import SpatialFit, fit_spatial

__all__ = ["SpatialFit", "fit_spatial"]
