"""Null maps of a linear model, made by flipping the signs of each participant's residuals.

That is the wild bootstrap. Each participant keeps their own variance, which shuffling does not
allow for. The residuals are those of the model without its tested regressor, and each draw is
tested by ordinary least squares. The flips allow for unequal variances, so the t value need not,
and the HC2 standard error would cost a slope over a quarter of its power.

That smaller model is fitted with each participant weighted by the inverse of their variance over
the whole map. With equal weights, the noise of a small group that varies more would leak into
everyone's residuals, and the draws would be too narrow. See docs/method.md.

A voxel that some participants lack is tested in those who have it, with the same signs.

nilearn's `permuted_ols` shuffles participants, which assumes equal variances, and takes seconds
for a draw.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..images.maps import Values
from ..mixture.families import Array

#: Added to the regressors' products, so that those of any subset of participants have an inverse.
#: It is large enough to keep the rounding of single precision out of a direction that they lack.
_RIDGE = 1e-7
#: A share of a voxel's sum of squares under this is the rounding of single precision.
_ROUNDING = 1e-6
#: The signs of this many participants fit in one integer.
_MOST_BITS = 62


def count_sign_flips(n_participants: int) -> int:
    """Return how many flips differ from the data. Flipping all signs changes no two-sided test."""
    return int(2 ** (n_participants - 1) - 1)


def draw_signs(n_participants: int, count: int, seed: int) -> Values:
    """Return `count` distinct rows of signs, or all if there are fewer. None gives the data."""
    rng = np.random.default_rng(seed)
    n_bits = min(n_participants - 1, _MOST_BITS)
    n_codes = count_sign_flips(n_bits + 1)
    codes = 1 + rng.choice(n_codes, min(count, n_codes), replace=False)
    # The bits of the codes make the rows distinct. Any further participants are flipped at random.
    is_flipped = rng.integers(2, size=(codes.size, n_participants), dtype=np.int8)
    is_flipped[:, 0] = 0
    for bit in range(n_bits):
        is_flipped[:, bit + 1] = (codes >> bit) & 1
    return np.asarray(1 - 2 * is_flipped)


class _Block(NamedTuple):
    """Some voxels of a map, ready to be flipped. Each array has them along its last axis."""

    residuals: Values  #: by participant, with a sum of squares of 1, and 0 where missing
    dof: Values
    #: For voxels that some participants lack, matrices that make the regressors orthonormal again.
    whitening: Values | None


class FlippedMap:
    """One map of all participants under a design, which gives a z map for any row of signs.

    Parameters
    ----------
    matrix
        The design, with a row for each participant. Its first column is tested.
    blocks
        The voxels to test, in parts: their indices, and each participant's row of values, in which
        0 is missing. All are held in memory, at four bytes a value.
    """

    def __init__(self, matrix: Array, blocks: Iterable[tuple[Values, Values]]) -> None:
        self.n_participants = len(matrix)
        self._basis = _orthonormal(np.roll(matrix, -1, axis=1))
        parts = list(_by_completeness(blocks))
        #: The indices of the voxels, in the order of the z maps.
        self.voxels: Values = np.concatenate([voxels for voxels, _ in parts])
        weights = 1 / self._variances(values for _, values in parts)
        self._blocks = [self._prepared(values, weights) for _, values in parts]

    def z_maps(self, signs: Values) -> Values:
        """Return a row of z scores for each row of signs. A row of ones gives those of the data."""
        flipped = np.concatenate(self._basis.T[:, None] * signs, dtype=np.float32)
        z = np.empty((len(signs), self.voxels.size), np.float32)
        start = 0
        for residuals, dof, whitening in self._blocks:
            projections = (flipped @ residuals).reshape(-1, len(signs), residuals.shape[1])
            if whitening is not None:
                projections = np.einsum("ijv,jdv->idv", whitening, projections)
            end = start + residuals.shape[1]
            z[:, start:end] = _z_scores(projections, dof)
            start = end
        return z

    def _variances(self, blocks: Iterable[Values]) -> Array:
        """Return each participant's variance about the full model, relative to each voxel's."""
        unfitted = 1 - np.square(self._basis).sum(axis=1)
        # Starting at 1 gives that variance to a participant whom the model fits exactly.
        observed, expected = np.ones((2, self.n_participants))
        for values in blocks:
            squares = np.square(_residuals(self._basis, values, np.ones(self.n_participants)))
            shares = unfitted[:, None] * (values != 0)
            observed += squares @ (shares.sum(axis=0) / squares.sum(axis=0))
            expected += shares.sum(axis=1)
        return np.asarray(observed / expected)

    def _prepared(self, values: Values, weights: Array) -> _Block:
        """Return a block of voxels, whose residuals take the place of its `values`."""
        residuals = _residuals(self._basis[:, :-1], values, weights)
        present = _present(values)
        dof = present.sum(axis=0) - self._basis.shape[1]
        whitening = None
        if not present.all():
            inverses = np.linalg.inv(np.linalg.cholesky(_products(self._basis, present)))
            whitening = np.ascontiguousarray(np.moveaxis(inverses, 0, -1), np.float32)
            # A regressor that only the missing participants have costs no degree of freedom.
            dof = dof + np.rint(_RIDGE * np.square(inverses).sum(axis=(1, 2)))
        values[:] = residuals / np.linalg.norm(residuals, axis=0)
        return _Block(values, dof.clip(1).astype(np.float32), whitening)


def _orthonormal(matrix: Array) -> Array:
    """Return orthonormal regressors. Each is what a column adds to those before, with its sign."""
    basis, triangle = np.linalg.qr(matrix)
    return np.asarray(basis * np.sign(np.diag(triangle)))


def _by_completeness(blocks: Iterable[tuple[Values, Values]]) -> Iterator[tuple[Values, Values]]:
    """Split each block into copies of the voxels that all participants have, and of the others."""
    for voxels, values in blocks:
        is_complete = values.all(axis=0)
        for chosen in (is_complete, ~is_complete):
            if chosen.any():
                yield voxels[chosen], values.compress(chosen, axis=1)


def _present(values: Values) -> Values:
    """Return who has each voxel. If all have all voxels, one column stands for them."""
    present = values != 0
    return np.asarray(present[:, :1] if present.all() else present)


def _products(basis: Array, weights: Values) -> Array:
    """Return the matrix of the regressors' products for each column of participants' weights."""
    count = basis.shape[1]
    pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), count**2)
    products = (weights.T @ pairs).reshape(weights.shape[1], count, count)
    return np.asarray(products + _RIDGE * np.eye(count))


def _residuals(basis: Array, values: Values, weights: Array) -> Array:
    """Return what a weighted fit leaves of each voxel's values, and 0 where one is missing."""
    present = _present(values)
    inverses = np.linalg.inv(_products(basis, present * weights[:, None]))
    sums = values.T @ (basis * weights[:, None])
    betas = (inverses @ sums[:, :, None])[:, :, 0]
    return np.asarray((values - basis @ betas.T) * present)


def _z_scores(projections: Values, dof: Values) -> Values:
    """Return the z scores of the last regressor, from the projections of residuals of length 1.

    The ordinary t becomes z by z² = (dof − ½) · log(1 + t²/dof), which is within 2% from five
    degrees of freedom. Voxels that some participants lack are then on the scale of the others.
    """
    left = 1 - np.einsum("kdv,kdv->dv", projections, projections)
    ratio = np.square(projections[-1])
    ratio /= np.maximum(left, _ROUNDING, out=left)
    squares = np.log1p(ratio, out=ratio)
    squares *= dof - 0.5
    return np.asarray(np.copysign(np.sqrt(squares, out=squares), projections[-1], out=squares))
