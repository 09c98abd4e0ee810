"""The evidence for each tail, from comparing a fit with the best fit that lacks that tail."""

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
#: When to stop the fit that lacks a tail. The likelihood is flat near its maximum, so that fit need
#: not be exact.
_TOLERANCE, _MAX_STEPS = 1e-2, 30
#: A removed tail is moved to this mean, in standard units, far beyond any voxel.
_REMOVED_TAIL_MEAN = 1e6


def tail_evidence(fit: MixtureFit, n_independent: float) -> tuple[float, float]:
    """Return the log Bayes factors of the positive and of the negative tail.

    Each is the gain in free energy from that tail, in the limit in which the priors drop out:
    m · (gain in log-likelihood per voxel) − 3/2 · log m, for m independent voxels.
    """
    bins, family, n = fitted_bins(fit), fit.positive.family, fit.n_voxels
    points, likelihood = Points(bins.means, bins.counts, family), MomentsEM(family, n)
    tails = fit.positive, fit.negative
    full_fit = Parameters(
        np.maximum(n * fit.weights[1:, None], MIN_COUNT),
        np.array([fit.noise.mean]),
        np.array([fit.noise.sd**-2]),
        np.array([[tail.shape] for tail in tails]),
        np.array([[tail.rate] for tail in tails]),
    )
    known = None if fit.statistic == "unknown" else KnownNoise(bins, family)
    best, m = points.log_evidence(likelihood, full_fit), min(max(n_independent, 2), n)
    algorithm, evidence = algorithm_of(fit.model, n, None), []
    for side in range(2):
        bound = partial(_remove_tail, side, family, known)
        start, search = bound(full_fit), Search(algorithm, points, _TOLERANCE, _MAX_STEPS)
        rivals = start, search.follow(start, bound).final
        gain = best - np.nanmax([points.log_evidence(likelihood, rival) for rival in rivals])
        evidence.append(float(m * gain / n - _TAIL_PARAMETERS / 2 * math.log(m)))
    return evidence[0], evidence[1]


def _remove_tail(side: int, family: Family, known: Bound | None, current: Parameters) -> Parameters:
    """Return the parameters with one tail emptied and moved far away.

    Emptying is not enough: however small its weight, the tail would take the farthest voxels.
    """
    kept = known(current) if known else current
    counts, shape, rate = kept.counts.copy(), kept.shape.copy(), kept.rate.copy()
    counts[side] = MIN_COUNT
    shape[side], rate[side] = from_moments(_REMOVED_TAIL_MEAN, _REMOVED_TAIL_MEAN**2 / 1e4, family)
    return kept._replace(counts=counts, shape=shape, rate=rate)
