"""The Benjamini-Hochberg procedure on a z or t map, plain and adapted to the share of noise.

SciPy's `false_discovery_control` gives no cut-off, and would sort the map again for each rate. The
tests check this module against it.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ..mixture.families import Array
from ..mixture.known_noise import LARGEST_MEAN, SMALLEST_ACTIVE
from ..mixture.scores import as_z

#: The share of noise is judged by the voxels whose z lies within this distance of the noise mean.
NOISE_REACH = 1.0


class BenjaminiHochberg:
    """Gives the two-sided cut-offs of one map, as sizes in the map's own units.

    `values` are z scores, or t values with `dof` degrees of freedom. The discoveries are the values
    whose size exceeds a cut-off, which is infinite if there are none.
    """

    def __init__(self, values: Array, dof: float | None) -> None:
        self._dof = dof
        self._z = np.sort(as_z(values.astype(float), dof))
        self._p = 2 * ndtr(np.sort(-np.abs(self._z)))
        #: Of the map, as a z score.
        self.median = float(self._z[self._z.size // 2])

    def cutoff(self, fdr: float) -> float:
        """Return the cut-off of Benjamini and Hochberg (1995) at this false discovery rate."""
        return self._size_at(self._critical_p(fdr))

    def adaptive_cutoff(self, fdr: float) -> float:
        """Return the cut-off at this rate divided by the share of noise, after Storey (2002).

        The plain procedure holds the rate at `fdr` times that share, so it is needlessly strict
        where much of the brain is active. This cut-off is never nearer to zero than the mixture's
        may be.
        """
        critical_p = self._critical_p(fdr / self.noise_share())
        return self._size_at(min(critical_p, 2 * ndtr(-SMALLEST_ACTIVE)))

    def noise_share(self) -> float:
        """Return the largest share of the voxels that could be noise with an SD of 1.

        Storey counts the voxels around zero. But real noise shifts as a whole, and that would pass
        for activation. So they are counted around each mean that the mixture allows the noise, and
        the highest count is taken. The share is that count over the count that pure noise would
        give, which is 68.3% of the voxels, and is at most 1.
        """
        means = np.linspace(-LARGEST_MEAN, LARGEST_MEAN, 41)
        starts = np.searchsorted(self._z, means - NOISE_REACH)
        ends = np.searchsorted(self._z, means + NOISE_REACH)
        most_near = max(int(np.max(ends - starts)), 1)
        near_if_all_noise = self._z.size * (2 * ndtr(NOISE_REACH) - 1)
        return min(float(most_near / near_if_all_noise), 1.0)

    def _critical_p(self, fdr: float) -> float:
        """Return the two-sided p value up to which voxels are discoveries; 0 if none is."""
        limits = fdr * np.arange(1, self._p.size + 1) / self._p.size
        return float(limits[self._p <= limits].max(initial=0))

    def _size_at(self, p: float) -> float:
        """Return the size of the z or t value that has this two-sided p value."""
        if p == 0:
            return math.inf
        if self._dof is None:
            return float(-ndtri(p / 2))
        return float(-stdtrit(self._dof, p / 2))
