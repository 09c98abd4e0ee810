"""How sure each tail is: the fit against the best one without that tail."""

import math
from functools import partial

import numpy as np

from .expectation import Points
from .families import Family, from_moments
from .fitting import algorithm_of
from .internals import fitted_bins
from .known_noise import KnownNoise
from .moments import MomentsEM
from .result import MixtureFit
from .search import Bound, Search
from .state import MIN_COUNT, Parameters

#: A tail has a weight, a shape and a rate.
_TAIL_PARAMETERS = 3
#: The likelihood is flat near its top, so the rival fit need not be exact.
_TOLERANCE, _MAX_STEPS = 1e-2, 30
#: In standard units.
_NOWHERE = 1e6


def tail_evidence(fit: MixtureFit, n_independent: float) -> tuple[float, float]:
    """Return the log Bayes factors of the positive and of the negative tail.

    Each is the gain in free energy from that tail, in the limit in which the priors drop out:
    m · (gain in log-likelihood per voxel) − 3/2 · log m, for m independent voxels.
    """
    bins, family, n = fitted_bins(fit), fit.positive.family, fit.n_voxels
    points, judge = Points(bins.means, bins.counts, family), MomentsEM(family, n)
    tails = fit.positive, fit.negative
    whole = Parameters(
        np.maximum(n * fit.weights[1:, None], MIN_COUNT),
        np.array([fit.noise.mean]),
        np.array([fit.noise.sd**-2]),
        np.array([[tail.shape] for tail in tails]),
        np.array([[tail.rate] for tail in tails]),
    )
    known = None if fit.statistic == "unknown" else KnownNoise(bins, family)
    best, m = points.log_evidence(judge, whole), min(max(n_independent, 2), n)
    algorithm, evidence = algorithm_of(fit.model, n, None), []
    for side in range(2):
        bound = partial(_without, side, family, known)
        start, search = bound(whole), Search(algorithm, points, _TOLERANCE, _MAX_STEPS)
        rivals = start, search.follow(start, bound).final
        gain = best - np.nanmax([points.log_evidence(judge, rival) for rival in rivals])
        evidence.append(float(m * gain / n - _TAIL_PARAMETERS / 2 * math.log(m)))
    return evidence[0], evidence[1]


def _without(side: int, family: Family, known: Bound | None, current: Parameters) -> Parameters:
    """Empty one tail and move it away: however light, it would take the farthest voxels."""
    kept = known(current) if known else current
    counts, shape, rate = kept.counts.copy(), kept.shape.copy(), kept.rate.copy()
    counts[side] = MIN_COUNT
    shape[side], rate[side] = from_moments(_NOWHERE, _NOWHERE**2 / 1e4, family)
    return kept._replace(counts=counts, shape=shape, rate=rate)
