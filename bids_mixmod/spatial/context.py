"""The spatial model's features: local means, less what a voxel's own noise explains of them.

In smooth noise a high voxel has high neighbours, which a Potts prior takes for a cluster. So the
part of each local mean m that the voxel's own value z predicts in noise is taken off: u = m − b·z.
In Gaussian noise of any smoothness, u is then independent of z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..mixture.families import Array
from .neighbours import Float32Array, Indices, Kernels

_RIDGE = 1e-3
#: A voxel with a smaller share of its kernel inside the mask counts as having no neighbours.
_LEAST_COVERAGE = 1e-3


class Context(NamedTuple):
    """The values and local means of one part of a map, or of a sample of that part's voxels.

    `coverage`, `relative_area` and `extent` are those of the part's `Kernels`.
    """

    places: slice  #: where these voxels lie among those of all parts
    z: Float32Array  #: the voxels' values, in units of the noise
    means: Float32Array  #: (widths, n) local means; `coverage` has the same shape
    coverage: Float32Array
    relative_area: Float32Array | None
    extent: float

    def at(self, chosen: Indices) -> "Context":
        """Return the context of this part's voxels among `chosen`, ascending indices of the map."""
        first, end = np.searchsorted(chosen, [self.places.start, self.places.stop])
        places, kept = slice(first, end), chosen[first:end] - self.places.start
        relative_area = None if self.relative_area is None else self.relative_area[kept]
        means, coverage = self.means[:, kept], self.coverage[:, kept]
        return Context(places, self.z[kept], means, coverage, relative_area, self.extent)

    def slopes(self, weights: Array) -> Array:
        """Regress the local means on z, and return the coefficients of the slope b at each width.

        `weights` covers the voxels of all parts, and weights each by its chance of being noise.
        """
        slopes = []
        for width, means in enumerate(self.means):
            terms = np.array([np.ones_like(self.z), *self._slope_terms(width)], dtype=float)
            design = np.concatenate([terms * self.z, terms])
            weighted = design * weights[self.places]
            normal = weighted @ design.T + _RIDGE * np.eye(len(design))
            slopes.append(np.linalg.solve(normal, weighted @ means)[: len(terms)])
        return np.array(slopes)

    def features(self, slopes: Array) -> Float32Array:
        """Return the (widths, n) features u = m − b·z, given the result of `slopes`."""
        features = np.empty_like(self.means)
        for width, (constant, *others) in enumerate(slopes.tolist()):
            slope = constant + sum(
                b * t for b, t in zip(others, self._slope_terms(width), strict=True)
            )
            # A mean of few neighbours is noisier, and counts for less.
            features[width] = (self.means[width] - slope * self.z) * np.sqrt(self.coverage[width])
        return features

    def _slope_terms(self, width: int) -> list[Float32Array]:
        """Return the covariates in which the slope b is linear.

        b varies because neighbours are nearer at the mask's edge, and where a mesh is fine.
        """
        return [
            1 - self.coverage[width],
            *([] if self.relative_area is None else [self.relative_area - 1]),
        ]


def contexts_of(z: Float32Array, parts: Sequence[Kernels]) -> list[Context]:
    """Compute the local means of a map, and return a `Context` for each of its parts.

    `z` is the map in units of its noise.
    """
    contexts, places = [], slice(0, 0)
    for kernels in parts:
        places = slice(places.stop, places.stop + kernels.coverage.shape[1])
        own = z[places]
        means = kernels.sums(own)
        means /= np.maximum(kernels.coverage, _LEAST_COVERAGE)
        contexts.append(
            Context(places, own, means, kernels.coverage, kernels.relative_area, kernels.extent)
        )
    return contexts
