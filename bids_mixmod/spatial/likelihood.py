"""The likelihood of each voxel's value given its neighbours, and finding its maximum.

Each side has prior odds o against noise, and a density f. With f₀ for the noise's, a voxel's
likelihood is (f₀ + o₊f₊ + o₋f₋) / (1 + o₊ + o₋). Single precision makes it three times faster.
"""

import math
from typing import NamedTuple

import numpy as np

from ..mixture.families import Array, Family
from .effects import VALUES, Effect
from .neighbours import Float32Array, Indices

#: The cap on the prior odds of activation: however active its neighbours, a voxel keeps a chance of
#: being noise. Without it, the realised false discovery rate often exceeds the stated one.
LARGEST_ODDS = 10.0
#: The index of each parameter in `Side.vector`. The features' coefficients come last.
_LOG_MEAN, _LOG_VARIATION, _LOG_FLOOR, _LEVEL, _FIRST_COEFFICIENT = range(5)
#: The range of the effects' SD over their mean. Effects that vary more would overlap the noise, and
#: mark its regional offsets as active.
_VARIATION_RANGE = (0.15, 0.5)
#: The upper limit of the mean effect, in noise SDs.
_LARGEST_MEAN = 12.0
#: The range of the floor, the prior odds far from all activation. At the lowest, a lone voxel is
#: active from about z = 5.
_FLOOR_RANGE = (1e-4, 1.0)
#: The ridge penalty on each coefficient, for features of unit variance.
_RIDGE = 1.0
#: The penalty per voxel on a negative coefficient of the narrowest kernel, and the width over which
#: its kink at zero is smoothed. Such a coefficient sharpens borders in smooth noise, but also picks
#: out the lone spikes that real noise has.
_SPIKE_PENALTY, _PENALTY_SMOOTHING = 0.005, 0.1
_FINITE_DIFFERENCE, _TOLERANCE, _MAX_STEPS = 1e-6, 1e-6, 300
#: The floor on densities. Products of smaller ones are subnormal in single precision, and slow.
SMALLEST_DENSITY = 1e-20


class Side(NamedTuple):
    """The parameters of one refined tail: its effect sizes, and its prior odds against noise.

    The prior odds are o = (floor + eˢ) / (1 + eˢ / LARGEST_ODDS). The score s is a weighted sum of
    a voxel's neighbourhood features, plus an intercept, the "level".
    """

    family: Family
    vector: Array

    @classmethod
    def start(cls, family: Family, mean: float, odds: float, coefficients: Array) -> "Side":
        """Return a side with about these prior odds, and this mean effect."""
        return cls(family, np.array([math.log(mean), -1.2, -5, math.log(odds), *coefficients]))

    @property
    def effect(self) -> Effect:
        """The distribution of its effects."""
        return Effect(self.family, *np.exp(self.vector[:_LOG_FLOOR]).tolist())

    @property
    def coefficients(self) -> Array:
        """The weights of the neighbourhood features in the score."""
        return self.vector[_FIRST_COEFFICIENT:]

    def odds(self, score: Float32Array) -> tuple[Float32Array, Float32Array, Float32Array]:
        """Return the prior odds o, then the derivatives of log o by the score and by log(floor)."""
        floor, level = math.exp(self.vector[_LOG_FLOOR]), float(self.vector[_LEVEL])
        free = np.exp(np.clip(score + level, -40, 40))
        above, of_below = free + floor, LARGEST_ODDS / (free + LARGEST_ODDS)
        by_floor = floor / above
        return above * of_below, of_below - by_floor, by_floor


class _Terms(NamedTuple):
    """One side's terms of the likelihood and its gradient, at each sampled voxel."""

    odds: Float32Array
    by_score: Float32Array
    by_floor: Float32Array
    evidence: Float32Array  #: o·f
    shares: Array  #: the probability of each effect size
    table: Array  #: f at the tabulated values


class Likelihood(NamedTuple):
    """The likelihood of the refined sides' parameters, on a weighted sample of the voxels.

    `features` and `densities` have an entry for each side that is refined.
    """

    weights: Float32Array
    entries: Indices  #: the index of each voxel's value in the tables of densities
    features: list[Float32Array]  #: whitened, and multiplied by the side's sign
    densities: list[Array]  #: a table for each size of effect
    narrowest: list[int]  #: the indices of the only features that involve a narrowest kernel
    #: The fixed terms of the denominator and the numerator: 1 and f₀, plus o and o·f for a side
    #: that is not refined.
    other_prior: float
    other_evidence: Float32Array

    def maximise(self, sides: list[Side], nearest: list[float]) -> tuple[list[Side], bool, int]:
        """Maximise the penalised likelihood from `sides`, with mean effects of at least `nearest`.

        Returns the fitted sides, whether the optimiser converged, and its number of steps.
        """
        from scipy.optimize import minimize  # Slow to load, and plain fits do not need it.

        others = [np.log(_VARIATION_RANGE), np.log(_FLOOR_RANGE), (-40, 10)]
        others += [(-50, 50)] * sides[0].coefficients.size

        def unpack(vector: Array) -> list[Side]:
            return [Side(sides[0].family, row) for row in np.split(vector, len(sides))]

        result = minimize(
            lambda vector: self.loss(unpack(vector)),
            np.concatenate([side.vector for side in sides]),
            jac=True,
            bounds=[
                pair for least in nearest for pair in (np.log([least, _LARGEST_MEAN]), *others)
            ],
            method="L-BFGS-B",
            options={"ftol": _TOLERANCE, "maxiter": _MAX_STEPS, "maxcor": 20},
        )
        # A line search that finds no better point has reached the top as well.
        return unpack(result.x), result.nit < _MAX_STEPS, int(result.nit)

    def active_posterior(self, sides: list[Side]) -> Float32Array:
        """Return each voxel's chance of belonging to one of these sides."""
        evidence = sum(term.evidence for term in self._terms(sides))
        return np.asarray(evidence / (self.other_evidence + evidence))

    def loss(self, sides: list[Side]) -> tuple[float, Array]:
        """Return minus the penalised log-likelihood per 100 voxels, and its gradient."""
        weights, n, terms = self.weights, float(self.weights.sum()), self._terms(sides)
        prior = self.other_prior + sum(term.odds for term in terms)
        evidence = self.other_evidence + sum(term.evidence for term in terms)
        total, gradient = float(np.sum(weights * np.log(evidence / prior), dtype=float)), []
        for k, (side, term) in enumerate(zip(sides, terms, strict=True)):
            active = weights * term.evidence / evidence
            by_odds = active - weights * term.odds / prior
            by_score = by_odds * term.by_score
            by_share = self.densities[k] @ (
                np.bincount(self.entries, active, VALUES.size) / term.table
            )
            for moved in side.vector[:_LOG_FLOOR] + _FINITE_DIFFERENCE * np.eye(2):
                change = Side(side.family, moved).effect.shares() - term.shares
                gradient.append(by_share @ change / _FINITE_DIFFERENCE)
            penalty, by_coefficient = self._penalty(side.coefficients, n)
            total -= penalty
            gradient += [by_odds @ term.by_floor, by_score.sum()]
            gradient += list(self.features[k] @ by_score - by_coefficient)
        return -100 * total / n, -100 * np.array(gradient) / n

    def _terms(self, sides: list[Side]) -> list[_Terms]:
        terms = []
        for side, features, densities in zip(sides, self.features, self.densities, strict=True):
            odds, by_score, by_floor = side.odds(side.coefficients.astype(np.float32) @ features)
            shares = side.effect.shares()
            table = shares @ densities + SMALLEST_DENSITY
            evidence = odds * table.astype(np.float32)[self.entries]
            terms.append(_Terms(odds, by_score, by_floor, evidence, shares, table))
        return terms

    def _penalty(self, coefficients: Array, n: float) -> tuple[float, Array]:
        negative = np.zeros(coefficients.size)
        negative[self.narrowest] = np.minimum(coefficients[self.narrowest], 0)
        size, spikes = np.hypot(negative, _PENALTY_SMOOTHING), _SPIKE_PENALTY * n
        value = _RIDGE * coefficients @ coefficients / 2 + spikes * np.sum(
            size - _PENALTY_SMOOTHING
        )
        return float(value), _RIDGE * coefficients + spikes * negative / size
