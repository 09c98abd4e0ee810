"""From a plain fit, and a map's neighbours or guide, to each voxel's posterior."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from ..mixture import MixtureFit
from ..mixture.expectation import logistic
from ..mixture.families import SIGNS, Array, Gaussian
from ..mixture.fdr import lowest_log_odds
from ..mixture.internals import discoveries, standard_units, wild
from ..mixture.known_noise import TAIL_DISTANCE
from .context import contexts_of
from .effects import REACH, VALUES, Effect, densities_by_size, look_up, noise_density
from .gates import sides_to_refine
from .guide import Following, cautious_odds, following, least_active, standard_guide
from .learning import Covariates, LearntModel, learn
from .neighbours import Float32Array, Neighbourhood

TAILS = ("positive", "negative")


@dataclass(frozen=True)
class SpatialSummary:
    """What a spatial or guided fit found, in the standard units of its plain fit."""

    noise: Gaussian
    weights: tuple[float, ...]  #: the mean posteriors of noise, positive and negative
    #: The distribution of effect sizes of each tail that was refined, by the tail's name.
    effects: dict[str, Effect] = field(default_factory=dict)
    converged: bool = True
    n_iter: int = 0

    @classmethod
    def of(cls, plain: MixtureFit) -> "SpatialSummary":
        """Return the summary of a map in which no tail was refined: that of its plain fit."""
        return cls(plain.noise, tuple(plain.weights.tolist()))

    def densities(self, plain: MixtureFit, z: Array) -> Array:
        """Return the (3, n) map-wide weighted densities of noise, positive and negative at `z`."""
        logs, y = [self.noise.logpdf(z)], (z - self.noise.mean) / self.noise.sd
        for name, tail in zip(TAILS, (plain.positive, plain.negative), strict=True):
            if name in self.effects:
                logs.append(self.effects[name].logpdf(tail.sign * y) - np.log(self.noise.sd))
            else:
                logs.append(tail.logpdf(z))
        return np.asarray(np.array(self.weights)[:, None] * np.exp(logs))

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as a dict of strict JSON types."""
        effects = {tail: effect._asdict() for tail, effect in self.effects.items()}
        return asdict(self) | {"weights": list(self.weights), "effects": effects}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "SpatialSummary":
        """Restore a summary that was saved with `to_dict`."""
        effects = {tail: Effect(**effect) for tail, effect in data["effects"].items()}
        noise, weights = Gaussian(**data["noise"]), tuple(data["weights"])
        return cls(noise, weights, effects, data["converged"], data["n_iter"])


class Refinement(NamedTuple):
    """A spatial or guided fit of the voxels in one mask."""

    posterior: Array  #: (3, n): noise, positive, negative
    summary: SpatialSummary
    following: Following | None = None  #: None without a guide


def refine(
    plain: MixtureFit,
    whole: NDArray[Any],
    neighbourhood: Neighbourhood,
    guide: NDArray[Any] | None = None,
    n_independent: int | None = None,
) -> Refinement:
    """Refine a plain fit, by letting its mixing weights depend on neighbours, a guide, or both.

    Every spatial or guided fit goes through this function. `whole` and `guide` are whole flattened
    maps, and the posterior is in the order of `neighbourhood.places`. Without kernels, neighbours
    do not count. `n_independent` is the map's number of independent voxels, if that is known.
    """
    values = whole[neighbourhood.places].astype(float)
    posterior, before = plain.predict_proba(values).T, plain.noise
    z = ((standard_units(plain, values) - before.mean) / before.sd).clip(-REACH, REACH)
    # Wild voxels are artefacts, which say nothing of their neighbours.
    artefacts = wild(plain, values)
    z[artefacts] = 0
    z, plain_at_artefacts = z.astype(np.float32), posterior[:, artefacts]

    # The guide comes first. A tail that its neighbourhoods refine is then fitted again with both.
    stages, follows = [], None
    if guide is not None:
        guide = standard_guide(guide[neighbourhood.places])
        follows = following(z, guide, n_independent or z.size)
        guide = guide if follows.sides else None
        stages.append((Covariates([], guide), dict.fromkeys(follows.sides, TAIL_DISTANCE)))
    if contexts := contexts_of(z, neighbourhood.kernels):
        stages.append((Covariates(contexts, guide), sides_to_refine(plain, values, contexts)))

    summary = SpatialSummary.of(plain)
    for covariates, sides in (stage for stage in stages if stage[1]):
        learnt = learn(plain, posterior, z, covariates, sides, artefacts)
        _write_posteriors(learnt, covariates, z, values - plain.center, posterior)
        posterior[:, artefacts] = plain_at_artefacts
        summary = SpatialSummary(
            Gaussian(before.mean + before.sd * learnt.noise.mean, before.sd * learnt.noise.sd),
            tuple(posterior.mean(axis=1).tolist()),
            summary.effects | {TAILS[k]: side.effect for k, side in learnt.sides.items()},
            summary.converged and learnt.converged,
            summary.n_iter + learnt.n_iter,
        )
    return Refinement(posterior, summary, follows)


def _write_posteriors(
    learnt: LearntModel, covariates: Covariates, z: Float32Array, offsets: Array, posterior: Array
) -> None:
    """Overwrite the rows of `posterior` for the refined tails and the noise.

    As in the plain fit, a tail gets only the voxels on its own side of the centre. `offsets` are
    the values less that centre.
    """
    noise = learnt.noise
    for number, odds in learnt.odds(covariates).items():
        sign, own = SIGNS[number, 0], np.flatnonzero(SIGNS[number, 0] * offsets > 0)
        shares = learnt.sides[number].effect.shares()
        log_ratio = np.log(shares @ densities_by_size(sign, noise) / noise_density(noise))
        if not covariates.contexts:
            at_least = np.interp(least_active(z, sign, noise.sd), VALUES, log_ratio)
            odds = cautious_odds(odds, math.exp(min(-at_least, 10)))
        log_odds = look_up(log_ratio, z[own]) + np.log(odds[own])
        posterior[1 + number, own] = logistic(log_odds.astype(float))
    posterior[0] = 1 - posterior[1] - posterior[2]


def select_active(
    plain: MixtureFit,
    values: Array,
    posterior: Array,
    is_refined: bool,
    threshold: float,
    fdr: float | None,
) -> tuple[NDArray[np.bool_], float]:
    """Return which voxels are active, and the log odds above which they are.

    They are selected at the false discovery rate `fdr` if that is given, and else by `threshold`.
    """
    if fdr is not None and not is_refined:
        return discoveries(plain, values, fdr)
    active = posterior[1] + posterior[2]
    if fdr is None:
        return active > threshold, float(logit(threshold))
    log_odds = logit(np.minimum(active, 1))
    level = lowest_log_odds(log_odds, fdr)
    return log_odds > level, level
