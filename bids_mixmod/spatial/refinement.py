"""From a plain fit and a map's neighbours to each voxel's posterior."""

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
from .context import Context, contexts_of
from .effects import REACH, Effect, densities_by_size, look_up, noise_density
from .gates import sides_to_refine
from .learning import LearntModel, learn
from .neighbours import Neighbourhood

TAILS = ("positive", "negative")


@dataclass(frozen=True)
class SpatialSummary:
    """What a spatial fit found, in the standard units of the plain fit that it refines."""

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
    """A spatial fit of the voxels in one mask."""

    posterior: Array  #: (3, n): noise, positive, negative
    summary: SpatialSummary


def refine(plain: MixtureFit, whole: NDArray[Any], neighbourhood: Neighbourhood) -> Refinement:
    """Refine a plain fit, by letting its mixing weights depend on each voxel's neighbours.

    Every spatial fit goes through this function. `whole` is the whole flattened map, and the
    posterior is in the order of `neighbourhood.places`.
    """
    values = whole[neighbourhood.places].astype(float)
    posterior, before = plain.predict_proba(values).T, plain.noise
    z = ((standard_units(plain, values) - before.mean) / before.sd).clip(-REACH, REACH)
    # Wild voxels are artefacts, which say nothing of their neighbours.
    artefacts = wild(plain, values)
    z[artefacts] = 0
    z, plain_at_artefacts = z.astype(np.float32), posterior[:, artefacts]
    contexts = contexts_of(z, neighbourhood.kernels)
    refined = sides_to_refine(plain, values, contexts)
    if not refined:
        return Refinement(posterior, SpatialSummary.of(plain))

    learnt = learn(plain, posterior, z, contexts, refined, artefacts)
    for part, context in enumerate(contexts):
        _write_posteriors(learnt, part, context, values[context.places] - plain.center, posterior)
    posterior[0] = 1 - posterior[1] - posterior[2]
    posterior[:, artefacts] = plain_at_artefacts
    noise = Gaussian(before.mean + before.sd * learnt.noise.mean, before.sd * learnt.noise.sd)
    effects = {TAILS[number]: side.effect for number, side in learnt.sides.items()}
    weights = tuple(posterior.mean(axis=1).tolist())
    return Refinement(
        posterior, SpatialSummary(noise, weights, effects, learnt.converged, learnt.n_iter)
    )


def _write_posteriors(
    learnt: LearntModel, part: int, context: Context, offsets: Array, posterior: Array
) -> None:
    """Overwrite the refined tails' rows of `posterior` for one part of the map.

    As in the plain fit, a tail gets only the voxels on its own side of the centre. `offsets` are
    the values less that centre.
    """
    features = context.features(learnt.slopes[part])
    for number, side in learnt.sides.items():
        sign, own = SIGNS[number, 0], np.flatnonzero(SIGNS[number, 0] * offsets > 0)
        *weights, level = learnt.coefficients(number)[part]
        score = (np.array(weights, np.float32) @ features)[own] + float(level)
        odds = side.odds(score)[0]
        ratio = (
            side.effect.shares()
            @ densities_by_size(sign, learnt.noise)
            / noise_density(learnt.noise)
        )
        log_odds = look_up(np.log(ratio), context.z[own]) + np.log(odds)
        posterior[1 + number, context.places][own] = logistic(log_odds.astype(float))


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
