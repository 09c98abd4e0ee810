"""The likelihood of each voxel's value given its neighbours, and finding its maximum.

Each side has prior odds o against noise, and a likelihood ratio L. Over the density of the noise,
a voxel's likelihood is (1 + o₊L₊ + o₋L₋) / (1 + o₊ + o₋).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..mixture.families import Array, Family
from .effects import Cells, Effect

#: The parameters of one side, in a vector. The coefficients of the neighbourhood come last.
_LOG_MEAN, _LOG_VARIATION, _LOG_FLOOR, _LOG_CEILING, _LEVEL, _FIRST = range(6)
#: Effects that vary more would have their foot in the noise, and mark its regional offsets.
_VARIATION = (0.15, 0.5)
_LARGEST_MEAN = 12.0
#: On each coefficient, for features of unit variance.
_RIDGE = 1.0
#: For each voxel, on a negative coefficient of the narrowest kernel. That sharpens borders in
#: smooth noise, but also picks out the lone spikes that real noise has.
_AGAINST_SPIKES, _ROUNDING = 0.005, 0.1
_STEP, _TOLERANCE, _MAX_STEPS = 1e-6, 1e-7, 300


class Side(NamedTuple):
    """One tail, with the prior odds o = (floor + eˢ) / (1 + eˢ / ceiling) at the score s."""

    family: Family
    vector: Array

    @classmethod
    def start(cls, family: Family, mean: float, odds: float, coefficients: Array) -> "Side":
        """Return a side with about these prior odds, and this mean effect."""
        return cls(family, np.array([math.log(mean), -1.2, -7, 4, math.log(odds), *coefficients]))

    @property
    def effect(self) -> Effect:
        """The distribution of its effects."""
        return Effect(self.family, *np.exp(self.vector[:_LOG_FLOOR]).tolist())

    @property
    def coefficients(self) -> Array:
        """What turns the features into the score."""
        return self.vector[_FIRST:]

    def odds(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return o, the floor's share of its numerator and the ceiling's of its denominator."""
        floor, ceiling, level = self.vector[_LOG_FLOOR:_FIRST].tolist()
        free = np.exp(np.clip(score + level, -60, 60))
        above, over = free + math.exp(floor), free * math.exp(-ceiling)
        below = 1 + over
        return above / below, math.exp(floor) / above, over / below


class Likelihood(NamedTuple):
    """Of a weighted sample of the voxels. The lists have an entry for each side that is refined."""

    weights: Array
    cells: Cells
    features: list[Array]  #: of unit variance, and positive where they speak for that side
    ratios: list[Array]  #: by size of effect
    narrowest: list[int]  #: the features in which alone a narrowest kernel has a part
    #: 1 + o and 1 + oL of a side that stays as the plain fit has it, or else 1.
    other_prior: float
    other_evidence: Array

    def maximise(self, sides: list[Side], nearest: list[float]) -> tuple[list[Side], bool, int]:
        """Return the best sides whose mean effects are at least `nearest`, and how that went."""
        from scipy.optimize import minimize  # Slow to load, and plain fits do not need it.

        bounds: list[Any] = []
        for side, least in zip(sides, nearest, strict=True):
            bounds += [np.log([least, _LARGEST_MEAN]), np.log(_VARIATION)]
            bounds += [(-14, 0), (0, 10), (-60, 10), *[(-50, 50)] * side.coefficients.size]

        def unpack(vector: Array) -> list[Side]:
            return [Side(sides[0].family, part) for part in vector.reshape(len(sides), -1)]

        result = minimize(
            lambda vector: self.loss(unpack(vector)),
            np.concatenate([side.vector for side in sides]),
            jac=True,
            bounds=bounds,
            method="L-BFGS-B",
            options={"ftol": _TOLERANCE, "maxiter": _MAX_STEPS, "maxcor": 20},
        )
        # A line search that finds no better point has reached the top as well.
        return unpack(result.x), result.nit < _MAX_STEPS, int(result.nit)

    def noise_posterior(self, sides: list[Side]) -> Array:
        """Return each voxel's chance of being noise."""
        return np.asarray(1 / (self.other_evidence + sum(t.evidence for t in self._terms(sides))))

    def loss(self, sides: list[Side]) -> tuple[float, Array]:
        """Return minus the penalised log-likelihood of 100 voxels, and its gradient."""
        weights, n, terms = self.weights, float(self.weights.sum()), self._terms(sides)
        prior = self.other_prior + sum(term.odds for term in terms)
        evidence = self.other_evidence + sum(term.evidence for term in terms)
        total, gradients = float(weights @ np.log(evidence / prior)), []
        for side, term, features, ratios in zip(
            sides, terms, self.features, self.ratios, strict=True
        ):
            active = weights * term.evidence / evidence
            by_odds = active - weights * term.odds / prior
            by_score = by_odds * (1 - term.of_floor - term.of_ceiling)
            by_share = ratios @ (self.cells.gather(active) / term.table)
            moved = side.vector[:_LOG_FLOOR] + _STEP * np.eye(2)
            by_effect = [
                by_share @ (Side(side.family, vector).effect.shares() - term.shares) / _STEP
                for vector in moved
            ]
            penalty, by_coefficient = self._penalty(side.coefficients, n)
            total -= penalty
            gradients += [*by_effect, by_odds @ term.of_floor, by_odds @ term.of_ceiling]
            gradients += [by_score.sum(), *(features @ by_score - by_coefficient)]
        return -100 * total / n, -100 * np.array(gradients) / n

    def _terms(self, sides: list[Side]) -> list["_Terms"]:
        terms = []
        for side, features, ratios in zip(sides, self.features, self.ratios, strict=True):
            odds, of_floor, of_ceiling = side.odds(side.coefficients @ features)
            shares = side.effect.shares()
            table = shares @ ratios
            evidence = odds * np.exp(self.cells.read(np.log(table)))
            terms.append(_Terms(odds, of_floor, of_ceiling, shares, table, evidence))
        return terms

    def _penalty(self, coefficients: Array, n: float) -> tuple[float, Array]:
        negative = np.zeros(coefficients.size)
        negative[self.narrowest] = np.minimum(coefficients[self.narrowest], 0)
        size = np.hypot(negative, _ROUNDING)
        value = _RIDGE * coefficients @ coefficients / 2 + _AGAINST_SPIKES * n * np.sum(
            size - _ROUNDING
        )
        return float(value), _RIDGE * coefficients + _AGAINST_SPIKES * n * negative / size


class _Terms(NamedTuple):
    odds: Array
    of_floor: Array
    of_ceiling: Array
    shares: Array
    table: Array  #: L in each cell
    evidence: Array  #: oL
