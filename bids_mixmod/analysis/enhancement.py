"""Threshold-free cluster enhancement (TFCE) of maps of z scores, by the `tfce` package.

A voxel's score is the integral of e(h)^E · h^H over the heights h up to its own, where e(h) counts
the voxels or vertices of its cluster at that height (Smith and Nichols 2009). Clusters are those of
our tables, so one rule serves volumes, surfaces and CIFTI files. Surfaces have the same powers as
volumes, so that a CIFTI file's cortex does not outweigh its voxels.

The package computes the integral exactly. The tests check it against nilearn's TFCE.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array

from ..images.maps import Values
from .adjacency import Part

EXTENT_POWER, HEIGHT_POWER = 0.5, 2.0
#: Smaller z scores are taken as 0. They are two thirds of a null map, and of the time that it
#: takes, but add little to any score. The data and the draws are treated alike.
LOWEST_HEIGHT = 1.0
#: Heights are rounded to this step, since the package takes equal ones at once.
_STEP = 2.0**-8


class Enhancer:
    """Scores maps that have a value at each of `voxels`, the indices in a flat map of `size`."""

    def __init__(self, parts: Sequence[Part], voxels: Values, size: int) -> None:
        columns = np.full(size, -1, np.int32)
        columns[voxels] = np.arange(voxels.size)
        pairs = []
        for part in parts:
            in_part = columns[part.places]
            members = np.flatnonzero(in_part >= 0)
            pairs.append(in_part[members][np.array(part.touching(members))])
        first, second = np.concatenate(pairs, axis=1)
        links = coo_array((np.ones(first.size, bool), (first, second)), shape=(voxels.size,) * 2)
        self._neighbours = (links + links.T).tocsr()

    def scores(self, z_maps: Values) -> Values:
        """Return the sizes of the scores for each row of `z_maps`, which are overwritten."""
        from tfce import tfce  # It loads SciPy's statistics, which other commands spare.

        for z in z_maps:
            is_high = np.abs(z) >= LOWEST_HEIGHT
            z /= _STEP
            np.rint(z, out=z)
            z *= _STEP
            z *= is_high
        scores = tfce(z_maps.T, adjacency=self._neighbours, E=EXTENT_POWER, H=HEIGHT_POWER).T
        return np.asarray(np.abs(scores, out=scores))
