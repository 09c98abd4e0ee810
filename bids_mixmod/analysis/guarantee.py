"""How many voxels of each cluster are truly active, at least: all-resolutions inference.

The bound of Rosenblatt et al. (2018) holds for all sets of voxels at once, and so for clusters that
were chosen from the same map. It needs only each voxel's p value, and nothing of the mixture.

nilearn's all-resolutions inference forms its own clusters, and so cannot judge ours. The tests
check this module against it.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ..images.classes import NEGATIVE, NOISE, POSITIVE
from ..images.maps import Values
from ..mixture.fitting import holds_scores
from ..mixture.scores import as_z
from .unresampled import Original

#: The chance of overstating any cluster of one sign. Both signs together have 95% confidence.
ALPHA = 0.025


def scaled_p_values(original: Original, labels: Values) -> Values | None:
    """Return a whole map that holds ⌈h · p / ALPHA⌉ at its active voxels, for `min_true_counts`.

    p is one-sided, and h is the `hommel_value` of all fitted voxels. The p values are those of the
    `original` map's nearest voxels, however the result was resampled. Returns None for a map
    without valid ones: any but a z map, or a t map whose degrees of freedom are known.
    """
    stat = original.stat
    dof = stat.dof if stat.kind == "t" else None
    if not (stat.statistic == "z" or dof) or not holds_scores(
        original.values[original.support], dof
    ):
        return None
    fitted = np.flatnonzero(labels >= NOISE)
    nearest = original.resampling.resampler.nearest(np.where(original.support, original.values, 0))
    values, scaled = nearest[fitted], np.full(labels.size, np.inf, np.float32)
    for label, sign in ((POSITIVE, 1), (NEGATIVE, -1)):
        # A p value above ALPHA plays no part, and no t is smaller than its z.
        beyond = np.flatnonzero(sign * values > -ndtri(ALPHA))
        p = ndtr(-as_z(sign * values[beyond].astype(float), dof))
        is_own = (labels[fitted[beyond]] == label) & (p <= ALPHA)
        scaled[fitted[beyond[is_own]]] = np.ceil(hommel_value(p, fitted.size) * p[is_own] / ALPHA)
    return scaled


def hommel_value(p: Values, count: int) -> int:
    """Return the size of the largest set of voxels in which Simes's test finds no activation.

    There are `count` voxels, of which `p` holds at least all p values under ALPHA.
    """
    p = np.sort(p[p < ALPHA])
    larger = count - np.arange(1, p.size + 1)
    # The set of the n largest p values is rejected by one of them if p ≤ ALPHA · (n − larger) / n.
    first_rejected = np.maximum(np.ceil(larger * ALPHA / (ALPHA - p)), larger + 1)
    return int(first_rejected.min(initial=count + 1)) - 1


def min_true_counts(scaled_p: Values, owners: Values) -> Values:
    """Return a lower bound on the active voxels of each cluster. `owners` has each voxel's cluster.

    If k of its voxels have a scaled p value of at most u, then at least k + 1 − u are active.
    """
    sizes = np.bincount(owners)
    useful = np.flatnonzero(scaled_p <= sizes[owners])
    useful = useful[np.lexsort((scaled_p[useful], owners[useful]))]
    own = owners[useful]
    ranks = np.arange(1, own.size + 1) - np.searchsorted(own, own)
    counts = np.zeros(sizes.size, int)
    np.maximum.at(counts, own, ranks + 1 - np.ceil(scaled_p[useful]).clip(1).astype(int))
    return counts
