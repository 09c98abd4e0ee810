"""Deciding which tails of a map get the spatial model, and how weak their effects may be.

Real noise has regional offsets that a free spatial model would mark. So a side needs a discovery
of the plain fit or overwhelming evidence from its neighbourhoods, and otherwise stays as it is.
"""

from typing import NamedTuple

import numpy as np

from ..mixture import MixtureFit
from ..mixture.families import SIGNS, Array
from ..mixture.known_noise import SMALLEST_ACTIVE, TAIL_DISTANCE
from .context import Context
from .neighbours import MIDDLE

#: The false discovery rate at which the plain fit's discoveries are counted.
GATE_FDR = 0.05
#: A side has spatial structure if its score statistic, with three degrees of freedom, or the ratio
#: of the local means' variance to that in white noise, exceeds its limit here. A shuffled map
#: exceeds neither.
_SIGNIFICANT_SCORE, _SMOOTH_RATIO = 30.0, 2.5
#: Above this evidence, a side needs no discovery. It is twice the highest that we have seen in a
#: real map without activation.
_OVERWHELMING_EVIDENCE = 50.0
#: Effects may be weaker than in the plain fit as the evidence, or the share of the voxels that are
#: discoveries, rises through these ranges. Few real maps without activation are inside them.
_EVIDENCE_RANGE, _DISCOVERY_RANGE = (5.0, 15.0), (0.001, 0.003)
_CHUNK = 2**16


class Structure(NamedTuple):
    """The result of testing one side of a map for spatial structure."""

    is_there: bool  #: whether the map differs from a shuffled one
    evidence: float  #: the score statistic, scaled to the number of independent voxels


def sides_to_refine(plain: MixtureFit, values: Array, contexts: list[Context]) -> dict[int, float]:
    """Return the sides to refine, each with the smallest mean effect allowed, in noise SDs.

    The keys are 0 for the positive side and 1 for the negative one.
    """
    low, high = plain.fdr_cutoffs(GATE_FDR)
    sides, parts = {}, [_structures(context) for context in contexts]
    for side, discovered in enumerate((np.mean(values > high), np.mean(values < low))):
        is_there, evidence = max(part[side] for part in parts)
        if is_there and (discovered or evidence > _OVERWHELMING_EVIDENCE):
            trust = max(
                np.interp(evidence, _EVIDENCE_RANGE, (0, 1)),
                np.interp(discovered, _DISCOVERY_RANGE, (0, 1)),
            )
            sides[side] = float(TAIL_DISTANCE - trust * (TAIL_DISTANCE - SMALLEST_ACTIVE))
    return sides


def _structures(context: Context) -> list[Structure]:
    """Test the positive and then the negative side of one part for spatial structure."""
    step = max(context.z.size // _CHUNK, 1)
    z = context.z[::step]
    means = context.means[MIDDLE, ::step] * np.sqrt(
        context.extent * context.coverage[MIDDLE, ::step]
    )
    # In white noise both have one spread. In smooth noise, the ratio of the variances is the
    # number of voxels that count as one. Quartiles give that where there is activation too.
    inner, outer = (float(np.diff(np.quantile(v, [0.25, 0.75]))[0]) for v in (z, means))
    independent = (inner / outer) ** 2 if outer > inner else 1.0
    is_smooth = bool(means.var() > _SMOOTH_RATIO * z.var())
    scores = (_nonlinearity_score(context, sign) for sign in SIGNS[:, 0])
    return [
        Structure(score > _SIGNIFICANT_SCORE or is_smooth, score * independent) for score in scores
    ]


def _nonlinearity_score(context: Context, sign: float) -> float:
    """Return a score statistic for the local means not being linear in z on one side.

    In Gaussian noise of any smoothness they are linear, so a high score points to activation.
    """
    own = np.flatnonzero(sign * context.z > 0)
    known = 2 if context.relative_area is None else 3
    products = np.zeros((known + len(context.means) + 1,) * 2)
    for chunk in np.array_split(own, own.size // _CHUNK + 1):
        z = context.z[chunk]
        terms = [
            np.ones_like(z),
            z,
            *([] if context.relative_area is None else [z * context.relative_area[chunk]]),
        ]
        # Against the posterior of a weak tail, which bends where activation begins.
        bent = 1 / (1 + np.exp(5 - 2 * abs(z)))
        rows = np.array([*terms, *context.means.take(chunk, axis=1), bent], dtype=float)
        products += rows @ rows.T

    def unexplained(count: int) -> float:
        weights = np.linalg.lstsq(products[:count, :count], products[:count, -1], rcond=1e-10)[0]
        return float(products[-1, -1] - weights @ products[:count, -1])

    before = unexplained(known)
    return own.size * (before - unexplained(len(products) - 1)) / max(before, 1e-6)
