"""Choosing the active voxels of a fitted map, and saying which rule chose them.

The mixture decides alone, except under a false discovery rate in a group's z or t map. Real group
effects are graded, and the mixture's noise moves and widens to cover their low shoulders. So there
the Benjamini-Hochberg procedure is the floor, and other rules can only add to it. One participant's
noise is often wider than their z scores claim, which misleads that procedure more than the mixture.
docs/error-control.md has the evidence.

The z map of one of our group tests keeps the floor if it is flagged `not_z`. The mixture then adds
nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..images.map_statistic import MapStatistic
from ..images.maps import Values
from ..mixture import MixtureFit
from ..mixture.families import Array
from ..mixture.internals import cutoffs_at
from ..settings import Settings
from ..spatial.refinement import SpatialSummary, select_active
from .benjamini_hochberg import BenjaminiHochberg

#: The rules, as the metrics and the pages name them.
MIXTURE, BH, ADAPTIVE_BH = "mixture", "Benjamini-Hochberg", "adaptive Benjamini-Hochberg"
#: A map whose median z is farther from zero is shifted. The mixture then takes the shift for noise,
#: and voxels with no effect for activation of the other sign. Nothing is added on that far side.
LARGEST_SHIFT = 0.6
#: The mixture adds no voxel with a lower posterior of activation. Once it has found all of a strong
#: effect it would fill its rate up with noise, on top of the floor's own false discoveries.
LEAST_POSTERIOR = 0.5
_SIGNS = {"negative": -1, "positive": 1}


class Selection(NamedTuple):
    """The active voxels of one map. `cutoffs` and `rules` go by the name of the tail."""

    active: Values
    #: The posterior above which the mixture chose voxels; None if it chose those of neither side.
    threshold: float | None
    #: In input units. A side on which neighbours or a guide count too has None.
    cutoffs: dict[str, float | None]
    rules: dict[str, str]
    #: How many voxels Benjamini-Hochberg finds alone; None if it had no say.
    n_benjamini_hochberg: int | None = None


def is_group_map(fit: MixtureFit, stat: MapStatistic) -> bool:
    """Tell whether a map was fitted as z or t, and is not named as one participant's."""
    return fit.statistic != "unknown" and not stat.is_of_one_participant


def select(
    fit: MixtureFit,
    values: Array,
    posterior: Array,
    spatial: SpatialSummary | None,
    settings: Settings,
    floor: BenjaminiHochberg | None,
) -> Selection:
    """Choose the active voxels among `values`, by the threshold or the FDR in the `settings`.

    `posterior` has a row each for noise, positive and negative. It is the plain `fit`'s, unless
    the `spatial` summary has refined tails. `floor` is given for a group's z or t map under an FDR.
    """
    is_refined = bool(spatial and spatial.effects)
    active, log_odds = select_active(
        fit, values, posterior, is_refined, settings.threshold, settings.fdr
    )
    if floor:
        active &= posterior[1] + posterior[2] > LEAST_POSTERIOR
        # One outsize participant makes a test's z map so narrow that it is fitted with free noise.
        # It still holds z scores, and the tails of such a fit are no discoveries.
        active &= fit.statistic != "unknown"
        log_odds = max(log_odds, logit(LEAST_POSTERIOR))
    cutoffs: dict[str, float | None] = dict.fromkeys(_SIGNS)
    if not spatial:
        cutoffs["negative"], cutoffs["positive"] = cutoffs_at(fit, log_odds)
    by_mixture = Selection(active, float(expit(log_odds)), cutoffs, dict.fromkeys(_SIGNS, MIXTURE))
    if floor and settings.fdr:
        return _with_floor(by_mixture, values, floor, settings.fdr)
    return by_mixture


def _with_floor(
    by_mixture: Selection, values: Array, floor: BenjaminiHochberg, fdr: float
) -> Selection:
    """Return Benjamini-Hochberg's discoveries, with what the other two rules add on each side."""
    plain_cutoff, adaptive_cutoff = floor.cutoff(fdr), floor.adaptive_cutoff(fdr)
    active = np.zeros_like(by_mixture.active)
    cutoffs: dict[str, float | None] = {}
    rules = {}
    for tail, sign in _SIGNS.items():
        sizes = sign * values
        is_far_side = sign * floor.median < -LARGEST_SHIFT
        rule, cutoff = BH, plain_cutoff
        if not is_far_side and np.any((sizes > adaptive_cutoff) & (sizes <= cutoff)):
            rule, cutoff = ADAPTIVE_BH, adaptive_cutoff
        rules[tail], cutoffs[tail] = rule, sign * cutoff
        active |= sizes > cutoff

        added = by_mixture.active & (sizes > 0) & (sizes <= cutoff)
        if is_far_side or not added.any():
            continue
        active |= added
        rules[tail], cutoffs[tail] = MIXTURE, by_mixture.cutoffs[tail]
        if cutoffs[tail] is None and cutoff < math.inf:
            rules[tail] = f"{MIXTURE} and {rule}"

    uses_mixture = any(MIXTURE in rule for rule in rules.values())
    return Selection(
        active,
        by_mixture.threshold if uses_mixture else None,
        cutoffs,
        rules,
        n_benjamini_hochberg=int(np.count_nonzero(np.abs(values) > plain_cutoff)),
    )
