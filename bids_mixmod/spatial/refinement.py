"""From a plain fit, and a map's neighbours or guide, to each voxel's posterior."""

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
from .effects import REACH, Effect, look_up
from .gates import sides_to_refine
from .guide import Following, Guide, GuidedOdds
from .learning import LearntModel, learn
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

    The two are learnt apart, and the guide then scales the odds that the neighbours give. Learnt
    together, a good guide displaces the neighbours, and marks the parts that a participant lacks.
    """
    values = whole[neighbourhood.places].astype(float)
    posterior, before = plain.predict_proba(values).T, plain.noise
    z = ((standard_units(plain, values) - before.mean) / before.sd).clip(-REACH, REACH)
    # Wild voxels are artefacts, which say nothing of their neighbours.
    artefacts = wild(plain, values)
    z[artefacts] = 0
    z = z.astype(np.float32)

    # By side, the model that gives its density, and its prior odds.
    tails: dict[int, tuple[LearntModel, Float32Array | float]] = {}
    models, guided, following = [], {}, None
    if guide is not None:
        own = Guide(guide[neighbourhood.places])
        following = own.followed_by(z, n_independent or z.size)
        if sides := dict.fromkeys(following.sides, TAIL_DISTANCE):
            context = [own.context()]
            models.append(learnt := learn(plain, posterior, z, context, sides, artefacts))
            for side, odds in learnt.prior_odds(context).items():
                guided[side] = GuidedOdds.of(odds, z, SIGNS[side, 0], learnt.noise.sd)
                tails[side] = learnt, guided[side].level
    contexts = contexts_of(z, neighbourhood.kernels)
    if sides := sides_to_refine(plain, values, contexts) if contexts else {}:
        models.append(learnt := learn(plain, posterior, z, contexts, sides, artefacts))
        tails |= {side: (learnt, odds) for side, odds in learnt.prior_odds(contexts).items()}
    if not tails:
        return Refinement(posterior, SpatialSummary.of(plain), following)

    for side, (learnt, prior) in tails.items():
        log_ratio = learnt.log_ratio(side)
        odds = guided[side].applied_to(prior, log_ratio) if side in guided else np.asarray(prior)
        # As in the plain fit, a tail gets only the voxels on its own side of the centre.
        is_own = SIGNS[side, 0] * (values - plain.center) > 0
        is_own[artefacts] = False
        log_odds = look_up(log_ratio, z[is_own]) + np.log(odds[is_own])
        posterior[1 + side, is_own] = logistic(log_odds.astype(float))
    posterior[0] = 1 - posterior[1] - posterior[2]
    last = models[-1].noise
    summary = SpatialSummary(
        Gaussian(before.mean + before.sd * last.mean, before.sd * last.sd),
        tuple(posterior.mean(axis=1).tolist()),
        {TAILS[side]: tails[side][0].sides[side].effect for side in sorted(tails)},
        all(model.converged for model in models),
        sum(model.n_iter for model in models),
    )
    return Refinement(posterior, summary, following)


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
