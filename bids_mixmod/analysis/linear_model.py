"""Testing one regressor of a linear model at each voxel, without assuming equal variances.

The standard error is the HC2 sandwich estimate. That gives the usual t for a mean, and Welch's t
for two groups. The degrees of freedom come from the design alone, as Bell and McCaffrey (2002)
propose: estimated at each voxel, they are highest just where a small group happens to vary too
little, which is where false discoveries arise. See docs/error-control.md.

statsmodels fits one voxel at a time, and nilearn's second level assumes equal variances. The tests
check this module against statsmodels.
"""

from typing import NamedTuple

import numpy as np

from ..images.maps import Values
from ..mixture.families import Array
from ..mixture.scores import as_z, t_to_z

#: Added to the regressors' products, so that those of any subset of participants have an inverse.
_RIDGE = 1e-10
#: A participant with a leverage this close to 1 is fitted exactly, and says nothing of the noise.
_EXACT = 1e-4
#: Residuals under this share of the values are the rounding of single precision.
_ROUNDING = 1e-6


class Estimates(NamedTuple):
    """The result at each voxel. All are 0 where there is no test."""

    effect: Array
    t: Array
    z: Array


class _Weights(NamedTuple):
    """What follows from a design, for each pattern of participants that are present."""

    inverses: Array  #: of the regressors' products
    residuals: Array  #: by participant: the weight of their squared residual in the variance
    dof: Array  #: 0 where the effect or its variance cannot be estimated


class LinearModel:
    """A design with a row for each participant. Its first column is tested.

    `group_sizes` has the size of each participant's group, if groups are compared. The degrees of
    freedom then allow for a group that varies as much more as it is smaller.
    """

    def __init__(self, matrix: Array, group_sizes: Array | None = None) -> None:
        self._scales = np.sqrt(np.square(matrix).mean(axis=0))
        #: The design, with each column scaled to a mean square of 1.
        self.matrix = x = matrix / self._scales
        self._products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        self._variances = np.ones(len(x)) if group_sizes is None else 1 / group_sizes
        self._complete = self._weights(np.ones((len(x), 1), bool))
        #: Of the voxels that all participants have; 0 if the design cannot be tested.
        self.dof = float(self._complete.dof[0])

    def test(self, values: Values) -> Estimates:
        """Test each column of `values`, in which 0 marks a participant who lacks that voxel.

        A voxel is tested if over half of the participants have it, and in those alone.
        """
        present = values != 0
        counts, found = present.sum(axis=0, dtype=np.int32), np.zeros((3, values.shape[1]))
        if (full := np.flatnonzero(counts == len(values))).size:
            complete = values if full.size == counts.size else values.take(full, axis=1)
            effect, t = self._estimate(complete, self._complete)
            found[:, full] = effect, t, as_z(t, self.dof)
        if (partial := np.flatnonzero((2 * counts > len(values)) & (counts < len(values)))).size:
            weights = self._weights(present.take(partial, axis=1))
            effect, t = self._estimate(values.take(partial, axis=1), weights)
            found[:, partial] = effect, t, t_to_z(t, weights.dof.clip(1))
        return Estimates(*found)

    def _estimate(self, values: Values, weights: _Weights) -> tuple[Array, Array]:
        """Return the effect and its t value."""
        y = values.astype(float)
        betas = (weights.inverses @ (y.T @ self.matrix)[:, :, None])[:, :, 0].T
        size = np.einsum("nv,nv,nv->v", y, y, weights.residuals)
        y -= self.matrix @ betas
        variance = np.einsum("nv,nv,nv->v", y, y, weights.residuals)
        is_tested = (weights.dof > 0) & (variance > _ROUNDING**2 * size)
        effect = betas[0] * is_tested
        return effect / self._scales[0], effect / np.sqrt(np.where(is_tested, variance, 1))

    def _weights(self, present: Values) -> _Weights:
        """Return the weights for each column of `present`."""
        count = self.matrix.shape[1]

        def products(weights: Values) -> Array:
            return np.asarray(weights.T @ self._products).reshape(-1, count, count)

        inverses = np.linalg.inv(products(present) + _RIDGE * np.eye(count))
        leverages = self._products @ inverses.reshape(len(inverses), -1).T
        # The effect is a weighted sum of the values, and these are the squares of its weights.
        squares = np.square(self.matrix @ inverses[:, 0].T) * (present & (leverages < 1 - _EXACT))
        residuals = squares / (1 - leverages).clip(_EXACT)
        # Satterthwaite's rule, from the mean and the variance of the estimated variance.
        scaled = residuals * self._variances[:, None]
        shared = inverses @ products(scaled)
        spread = (scaled**2 * (1 - 2 * leverages)).sum(axis=0)
        spread += np.einsum("vij,vji->v", shared, shared)
        is_estimable = squares.sum(axis=0) > (1 - _EXACT) * inverses[:, 0, 0]
        dof = (self._variances @ squares) ** 2 / np.where(is_estimable, spread, np.inf)
        return _Weights(np.asarray(inverses, float), residuals, dof)
