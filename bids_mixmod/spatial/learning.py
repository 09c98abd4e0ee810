"""Learning from one map how its mixing weights depend on its neighbourhoods, or on a guide."""

import math
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from ..mixture import MixtureFit
from ..mixture.families import SIGNS, Array, Gaussian
from ..mixture.internals import allowed_noise
from ..mixture.known_noise import TAIL_DISTANCE
from .context import Context
from .effects import densities_by_size, nearest_entries, noise_density
from .guide import GuideContext
from .likelihood import SMALLEST_DENSITY, Likelihood, Side
from .neighbours import Float32Array, Indices

#: What the weights depend on, in each part of a map. A guide has one part, and one feature.
Contexts: TypeAlias = Sequence[Context | GuideContext]
#: The model is learnt from at most this many voxels for each feature, which is enough.
_SAMPLE_SIZE = 4_000
#: The slopes and the noise depend on which voxels are noise, so they are estimated in turn with the
#: other parameters. That ends when the posteriors change by less than this share of the activation,
#: or after this many turns.
_SETTLED, _MOST_TURNS = 0.02, 40
#: The strength of a map's strongest regions is the local mean that this share of voxels exceed.
_STRONGEST_SHARE = 0.01


class LearntModel(NamedTuple):
    """The model fitted to one map, in units of the plain fit's noise."""

    sides: dict[int, Side]  #: the refined sides: 0 is positive, and 1 negative
    noise: Gaussian
    slopes: list[Array]  #: for each part, the result of `Context.slopes`
    whitening: Array  #: the matrix that decorrelates the features
    converged: bool
    n_iter: int

    def prior_odds(self, contexts: Contexts) -> dict[int, Float32Array]:
        """Return for each refined side the prior odds of all voxels."""
        features = [own.features(b) for own, b in zip(contexts, self.slopes, strict=True)]
        odds = {}
        for number, side in self.sides.items():
            # For each part, its features' weights and then its intercept.
            weights = (SIGNS[number] * side.coefficients @ self.whitening).astype(np.float32)
            parts = zip(np.split(weights, len(features)), features, strict=True)
            odds[number] = side.odds(np.concatenate([w[:-1] @ own + w[-1] for w, own in parts]))[0]
        return odds

    def log_ratio(self, side: int) -> Array:
        """Return the log of a side's density over the noise's, at each of `effects.VALUES`."""
        density = self.sides[side].effect.shares() @ densities_by_size(SIGNS[side, 0], self.noise)
        return np.asarray(np.log(density / noise_density(self.noise)))


def learn(
    plain: MixtureFit,
    posterior: Array,
    z: Float32Array,
    contexts: Contexts,
    refined: dict[int, float],
    ignored: Indices,
) -> LearntModel:
    """Fit the model to a sample of a map's voxels, starting from the plain fit.

    `posterior` is the plain fit's, of shape (3, n), and `z` is the map in units of its noise.
    `refined` gives the sides to fit, each with its smallest mean effect. The voxels at the indices
    `ignored` are never sampled.

    The sample is stratified. Maximising its likelihood takes turns with estimating the slopes and
    the noise, which keeps the plain fit's bounds, until the posteriors settle. Each part of the
    map, such as the cortex or the subcortex, gets its own level and coefficients.
    """
    n_features = len(contexts[0].means)
    regional = np.concatenate([context.means[n_features // 2] for context in contexts])
    spread = regional[:: max(z.size // (4 * n_features * _SAMPLE_SIZE), 1)]
    low, lower_quartile, upper_quartile, high = np.quantile(
        spread, [_STRONGEST_SHARE, 0.25, 0.75, 1 - _STRONGEST_SHARE]
    )
    # Active voxels, and those in high or low regions, are few and say most.
    strata = np.where(
        posterior[0] < 0.5, 0, 2 - (abs(regional) > 1.5 * (upper_quartile - lower_quartile))
    )
    strata[ignored] = -1
    chosen, weights = _stratified_sample(strata, n_features * _SAMPLE_SIZE)
    contexts = [context.at(chosen) for context in contexts]
    values, (is_noise, *tails) = z[chosen].astype(float), posterior[:, chosen]

    odds = plain.weights[1:] / plain.weights[0]
    others = [side for side in range(2) if side not in refined]
    prior = 1 + float(odds[others].sum())
    other = 1 + sum((tails[k] for k in others), 0 * values) / np.maximum(is_noise, 1e-10)
    entries = nearest_entries(z[chosen])
    slopes, features = _features(contexts, weights * is_noise)
    whitening, size = _whitening(features, weights, len(contexts)), n_features + 1
    start = _starting_coefficients(features, weights, whitening, size)
    family = plain.positive.family
    sides = [Side.start(family, TAIL_DISTANCE, max(odds[k], 0.01) / 3, start) for k in refined]
    noise, n_iter = Gaussian(0.0, 1.0), 0
    for turn in count(1):
        likelihood = Likelihood(
            weights.astype(np.float32),
            entries,
            [(SIGNS[k] * whitening @ features).astype(np.float32) for k in refined],
            [densities_by_size(SIGNS[k, 0], noise) for k in refined],
            list(range(0, len(features), size)),
            prior,
            (other * (noise_density(noise)[entries] + SMALLEST_DENSITY)).astype(np.float32),
        )
        # As in the plain fit of a z map, effects stay far from the noise, unless none is so strong.
        strongest = float(max(high - noise.mean, noise.mean - low)) / noise.sd
        nearest = [min(max(strongest, least), TAIL_DISTANCE) for least in refined.values()]
        sides, converged, steps = likelihood.maximise(sides, nearest)
        before, n_iter = is_noise, n_iter + steps
        is_noise = (1 - likelihood.active_posterior(sides)) / other
        settled = bool(weights @ abs(is_noise - before) < _SETTLED * (weights @ (1 - is_noise)))
        if (settled and turn > 1) or turn == _MOST_TURNS:
            break
        slopes, features = _features(contexts, weights * is_noise)
        noise = _reestimate_noise(plain, values, weights * is_noise, float(weights.sum()))
    by_side = dict(zip(refined, sides, strict=True))
    return LearntModel(by_side, noise, slopes, whitening, converged and settled, n_iter)


def _stratified_sample(numbers: Indices, size: int) -> tuple[Indices, Array]:
    """Return `size` voxels, evenly spaced in strata 0 to 2, and how many each one stands for."""
    weights, left = np.zeros(numbers.size), size
    strata = [np.flatnonzero(numbers == number) for number in range(3)]
    for done, stratum in enumerate(sorted(strata, key=len)):
        n = min(left // (len(strata) - done), stratum.size)
        drawn = stratum[np.linspace(0, stratum.size - 1, n).astype(int)]
        weights[drawn], left = stratum.size / max(n, 1), left - n
    chosen = np.flatnonzero(weights)
    return chosen, weights[chosen]


def _features(contexts: Contexts, of_noise: Array) -> tuple[list[Array], Array]:
    """Return each part's slopes, and the feature matrix of all parts.

    A part has one row for each feature and one for its intercept, which are zero at the other
    parts' voxels. `of_noise` weights each voxel by its chance of being noise.
    """
    blocks, slopes = [], [context.slopes(of_noise) for context in contexts]
    for number, (context, own) in enumerate(zip(contexts, slopes, strict=True)):
        block = np.zeros((len(own) + 1, of_noise.size))
        block[:-1, context.places] = context.features(own)
        block[-1, context.places] = number > 0  # The first part has the side's own level.
        blocks.append(block)
    return slopes, np.concatenate(blocks)


def _whitening(features: Array, weights: Array, n_parts: int) -> Array:
    """Return the upper triangular matrix that whitens each part's features."""
    whitening = np.eye(len(features))
    for *rows, _level in np.split(np.arange(len(features)), n_parts):
        # Backwards, so that only the first of the new features holds the narrowest kernel.
        own = features[rows[::-1]]
        products = (own * weights) @ own.T / weights.sum() + 1e-8 * np.eye(len(own))
        whitening[np.ix_(rows[::-1], rows[::-1])] = np.linalg.inv(np.linalg.cholesky(products))
    return whitening


def _starting_coefficients(features: Array, weights: Array, whitening: Array, size: int) -> Array:
    """Return the coefficients that give the middle feature alone a weight of one for each SD."""
    direction = np.zeros(len(features))
    direction[(size - 1) // 2 :: size] = 1
    sd = math.sqrt(np.average((direction @ features) ** 2, weights=weights))
    return np.asarray(np.linalg.solve(whitening.T, direction / max(sd, 1e-3)), dtype=float)


def _reestimate_noise(plain: MixtureFit, values: Array, weights: Array, n: float) -> Gaussian:
    """Estimate the noise again, with `weights` that no longer count weak activation as noise.

    The estimate is held within what the plain fit allows, and is in units of that fit's noise.
    """
    total = max(float(weights.sum()), 1e-9)
    mean = float(weights @ values) / total
    sd = math.sqrt(float(weights @ (values - mean) ** 2) / total)
    before = plain.noise
    wanted = Gaussian(before.mean + before.sd * mean, before.sd * sd)
    allowed = allowed_noise(plain, wanted, total / n)
    return Gaussian((allowed.mean - before.mean) / before.sd, allowed.sd / before.sd)
