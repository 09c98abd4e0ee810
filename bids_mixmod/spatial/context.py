"""What a voxel's neighbours say beyond what its own noise explains.

In smooth noise a high voxel has high neighbours, which a Potts prior takes for a cluster. So the
part of each local mean m that the voxel's own value z predicts in noise is taken off: u = m − b·z.
In Gaussian noise of any smoothness, u is then independent of z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..mixture.families import Array
from .neighbours import Indices, Kernels, Single

_RIDGE = 1e-3
#: A voxel with a smaller share of its kernel inside the mask has no neighbours.
_ALONE = 1e-3


class Context(NamedTuple):
    """The local means in one part of a map, or at a sample of its voxels."""

    places: slice
    z: Single
    means: Single  #: (widths, n), as is the coverage
    coverage: Single
    crowding: Single | None
    extent: float

    def at(self, chosen: Indices) -> "Context":
        """Return that of the map's `chosen` voxels, which are in ascending order."""
        first, end = np.searchsorted(chosen, [self.places.start, self.places.stop])
        places, kept = slice(first, end), chosen[first:end] - self.places.start
        crowding = None if self.crowding is None else self.crowding[kept]
        means, coverage = self.means[:, kept], self.coverage[:, kept]
        return Context(places, self.z[kept], means, coverage, crowding, self.extent)

    def slopes(self, weights: Array) -> Array:
        """Return b at each width, from the map's voxels weighted by their chance of being noise."""
        slopes = []
        for width, means in enumerate(self.means):
            terms = np.array([np.ones_like(self.z), *self._terms(width)], dtype=float)
            design = np.concatenate([terms * self.z, terms])
            weighted = design * weights[self.places]
            normal = weighted @ design.T + _RIDGE * np.eye(len(design))
            slopes.append(np.linalg.solve(normal, weighted @ means)[: len(terms)])
        return np.array(slopes)

    def features(self, slopes: Array) -> Single:
        """Return u at each width."""
        features = np.empty_like(self.means)
        for width, (constant, *others) in enumerate(slopes.tolist()):
            slope = constant + sum(b * t for b, t in zip(others, self._terms(width), strict=True))
            # A mean of few neighbours is noisier, and counts for less.
            features[width] = (self.means[width] - slope * self.z) * np.sqrt(self.coverage[width])
        return features

    def _terms(self, width: int) -> list[Single]:
        """b is linear in these: neighbours are nearer at the mask's edge, and on a fine mesh."""
        return [1 - self.coverage[width], *([] if self.crowding is None else [self.crowding - 1])]


def contexts_of(z: Single, parts: Sequence[Kernels]) -> list[Context]:
    """Return the context in each part of a map that is in units of its noise."""
    contexts, places = [], slice(0, 0)
    for kernels in parts:
        places = slice(places.stop, places.stop + kernels.coverage.shape[1])
        own = z[places]
        means = kernels.sums(own)
        means /= np.maximum(kernels.coverage, _ALONE)
        contexts.append(
            Context(places, own, means, kernels.coverage, kernels.crowding, kernels.extent)
        )
    return contexts
