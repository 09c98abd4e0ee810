"""The E-step: from parameters to responsibility-weighted sums."""

import numpy as np
from numpy.typing import NDArray

from .families import ABS, ONE, SIGNS, TINY, Array, Family, features
from .state import Algorithm, Parameters, Sums, log_odds_coefficients


def logistic(log_odds: Array) -> Array:
    """Return 1 / (1 + exp(-x)), reusing `log_odds` as storage."""
    # The limit avoids overflow, and subnormal results, which are a hundred times slower.
    out = np.minimum(np.negative(log_odds, out=log_odds), 300, out=log_odds)
    np.exp(np.maximum(out, -300, out=out), out=out)
    out += 1
    return np.reciprocal(out, out=out)


def split_sums(totals: Array, tails: Array) -> Sums:
    """Return the sums of all components, given the tails'. The noise gets the remainder.

    `totals` are the sums over all voxels. Both arrays have the axes (feature, side, batch).
    """
    rest = totals[:3] - tails[:3]
    rest[ABS, 1] *= -1
    return Sums(rest[:, 0] + rest[:, 1], tails)


class Points:
    """The data of a fit: weighted values in standard units, split by their side of zero.

    A point is a bin, weighted by its count, or a single voxel. `features` holds the (5, n) features
    of the positive and of the negative points, and `weighted` the same times the weights.
    """

    def __init__(self, values: Array, weights: Array, family: Family) -> None:
        self.n = float(weights.sum())
        sides = values > 0, values <= 0
        self.features = [features(np.abs(values[side]), family) for side in sides]
        self.weighted = [f * weights[side] for f, side in zip(self.features, sides, strict=True)]
        self._totals = np.array([weighted.sum(axis=1) for weighted in self.weighted]).T[..., None]

    def sums(self, coefficients: Array) -> Sums:
        """Run the E-step: return the responsibility-weighted sums for a batch of coefficients.

        The first set of log-odds coefficients is exact. The others must be close to it, and get
        the first-order change, so that a whole Jacobian costs one pass over the points.
        """
        tails = np.empty_like(coefficients)
        for side, (plain, weighted) in enumerate(zip(self.features, self.weighted, strict=True)):
            first = coefficients[:, side, 0]
            active = logistic(first @ plain)
            sensitivity = (weighted * (active * (1 - active))) @ plain.T
            tails[:, side] = sensitivity @ (coefficients[:, side] - first[:, None])
            tails[:, side] += (weighted @ active)[:, None]
        return split_sums(self._totals, tails)

    def active(self, coefficients: Array) -> list[NDArray[np.bool_]]:
        """Tell for the points of each side whether the tail is likelier than the noise."""
        return [
            (coefficients[:, side] @ plain > 0) & (plain[ABS] > TINY)
            for side, plain in enumerate(self.features)
        ]

    def log_evidence(self, algorithm: Algorithm, final: Parameters) -> float:
        """Return the sum over the points of log(rho_1 + rho_2 + rho_3).

        rho_k is the paper's unnormalised responsibility of component k. With point estimates the
        sum is the log-likelihood. With expectations it is the expected joint log-likelihood plus
        the entropy of q(Z): the free energy before its KL terms.
        """
        densities = self.log_densities(algorithm, final)
        return float(sum(w[ONE] @ d for w, d in zip(self.weighted, densities, strict=True)))

    def log_densities(self, algorithm: Algorithm, current: Parameters) -> list[Array]:
        """Return log(rho_1 + rho_2 + rho_3) at the points of each side."""
        coefficients = log_odds_coefficients(algorithm, current)[..., 0]
        peak = algorithm.terms(current).noise[0]
        densities = []
        for side, plain in enumerate(self.features):
            distance = SIGNS[side] * plain[ABS] - current.noise_mean[0]
            noise = peak - 0.5 * current.noise_precision[0] * distance**2
            log_odds = coefficients[:, side] @ plain
            # log(1 + e^x), several times faster than np.logaddexp.
            rest = np.log(1 + np.exp(-np.minimum(np.abs(log_odds), 50)))
            densities.append(noise + np.maximum(log_odds, 0) + rest)
        return densities
