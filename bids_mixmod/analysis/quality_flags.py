"""The quality flags that need more than the fit: the file, the spatial model or the threshold."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .. import flags
from ..advice import USUAL_FDR, Flag
from ..images.map_statistic import DUAL_REGRESSION, MapStatistic
from ..images.maps import Maps, Values
from ..mixture import MixtureFit
from ..mixture.diagnostics import NOTABLE_SHARE
from ..mixture.families import Array
from ..mixture.known_noise import LARGEST_MEAN
from ..spatial.guide import Following
from ..spatial.refinement import TAILS, SpatialSummary
from .benjamini_hochberg import BenjaminiHochberg
from .selection import is_group_map

#: The log Bayes factor from which a tail counts as real: so much for each independent voxel, within
#: this range. See docs/error-control.md.
_EVIDENCE_PER_VOXEL, _EVIDENCE_RANGE = 0.02, (5.0, 40.0)
#: An estimated FDR above this is flagged. At a threshold of one half, it cannot pass 0.5.
_HIGH_FDR = 0.3
#: A noise mean this far from zero counts as a shift, if it hides this share of the discoveries of
#: Benjamini-Hochberg at the usual false discovery rate.
_LEAST_SHIFT, _HIDDEN_SHARE = 0.2, 0.25
#: No brain fills this share of a field of view that is this many millimetres across.
_FULL_SHARE, _WHOLE_HEAD_MM = 0.9, 140
#: A key in the header note on a dual regression's map. Its value is the share of the brain that the
#: group's network covers, with the network's sign.
NETWORK_NOTE = "network"
#: A dual regression's map is nearly empty if its active voxels are fewer than both this share of
#: the brain and this share of the group's network.
_MIN_OF_BRAIN, _MIN_OF_NETWORK = 0.01, 0.25
#: A key in the header note on a map of our ICA. Its value lists the map's explained variance, its
#: stability, and its flags.
ICA_NOTE = "ica"
#: The flags on where a plain fit put its tails, which a guided fit puts anew.
_OF_PLAIN_TAILS = (flags.BOUNDED, flags.INDISTINCT, flags.NOISE_MINORITY, flags.POOR_FIT)
_UNSIGNED = {"F": flags.F_MAP, "chi-square": flags.CHI_SQUARE_MAP, "p": flags.P_MAP}


def result_flags(
    fit: MixtureFit,
    stat: MapStatistic,
    values: Array,
    active: Values,
    noise_posterior: Array,
    row: Mapping[str, Any],
    spatial: SpatialSummary | None,
    following: Following | None,
) -> list[Flag]:
    """Return the flags of one thresholded map, the fit's own among them."""
    # The fit judged its shape at a threshold of one half, which need not be the one in use.
    guided = following.sides if following else ()
    outdated = (flags.NON_MONOTONE, *(_OF_PLAIN_TAILS if guided else ()))
    own = [flag for flag in map(flags.FLAGS.__getitem__, fit.flags) if flag not in outdated]
    if unsigned := _unsigned_flag(stat, values):
        # Such values pile up at zero by nature.
        own = [unsigned, *(flag for flag in own if flag is not flags.THRESHOLDED)]
    is_free, is_refined = fit.statistic == "unknown", bool(spatial and spatial.effects)
    most = row["fraction_positive"] + row["fraction_negative"] > 0.5
    offset = abs(row["noise_mean"])
    has_floor = row["n_benjamini_hochberg"] is not None
    marks_most = most and (is_refined or has_floor)
    is_hidden = (
        is_group_map(fit, stat)
        and not has_floor
        and _shift_hides_discoveries(values, fit.dof, active, noise_posterior, row["noise_mean"])
    )
    raised = {
        flags.NON_MONOTONE: not spatial and _beyond_cutoffs_differs(fit, values, active, row),
        flags.NOT_CONVERGED: not row["converged"],
        flags.NOISE_MINORITY if is_free else flags.MOSTLY_ACTIVE: marks_most,
        flags.OFF_CENTER: offset > (row["noise_sd"] if is_free else LARGEST_MEAN - 1e-4),
        flags.WEAK_EVIDENCE: is_free and _mostly_unsupported(row, guided),
        flags.UNLIKE_GUIDE: following and not guided,
        flags.HIGH_FDR: not guided and high_fdr(row),
        flags.HIDDEN_BY_SHIFT: is_hidden,
    }
    return own + [flag for flag in raised if raised[flag] and flag not in own]


def _shift_hides_discoveries(
    values: Array, dof: float | None, active: Values, noise_posterior: Array, noise_mean: float
) -> bool:
    """Tell whether a z or t map's shifted noise covers much of what Benjamini-Hochberg finds.

    `dof` is that of a t map, and `noise_mean` is a z score.
    """
    if abs(noise_mean) < _LEAST_SHIFT:
        return False
    is_found = np.abs(values) > BenjaminiHochberg(values, dof).cutoff(USUAL_FDR)
    is_taken_for_noise = ~active & (noise_posterior > 0.5)
    is_hidden = is_found & is_taken_for_noise & (values * noise_mean > 0)
    return bool(is_hidden.sum() > _HIDDEN_SHARE * is_found.sum())


def convincing_evidence(n_independent: float) -> float:
    """Return the log Bayes factor from which a tail counts as real, in a map of this size.

    Real noise is not quite Gaussian, and the more voxels there are, the more that shows.
    """
    return float(np.clip(_EVIDENCE_PER_VOXEL * n_independent, *_EVIDENCE_RANGE))


def tails_under_limit(row: Mapping[str, Any]) -> list[str]:
    """Return the tails in a row of metrics whose evidence is known, and is not convincing."""
    if row.get("n_independent") is None:
        return []
    limit = convincing_evidence(row["n_independent"])
    return [tail for tail in TAILS if row[f"evidence_{tail}"] < limit]


def high_fdr(row: Mapping[str, Any]) -> bool:
    """Tell whether the estimated FDR in a row of metrics is high enough to flag.

    That of a guided fit is never flagged: the limits on a guide's weight inflate it.
    """
    return bool((row["estimated_fdr"] or 0) > _HIGH_FDR)


def misses_network(stat: MapStatistic, note: Mapping[str, Any], row: Mapping[str, Any]) -> bool:
    """Tell whether a dual regression's map shows next to nothing, where a network was sought."""
    extent = note.get(NETWORK_NOTE, 1.0 if stat == DUAL_REGRESSION else None)
    if not isinstance(extent, float) or "fraction_positive" not in row:
        return False
    active = row["fraction_positive" if extent > 0 else "fraction_negative"]
    return bool(active < min(_MIN_OF_BRAIN, _MIN_OF_NETWORK * abs(extent)))


def from_ica(note: Mapping[str, Any]) -> tuple[dict[str, float], list[Flag]]:
    """Return the metrics and flags in a map's header note; empty unless our ICA made the map."""
    match note.get(ICA_NOTE):
        case [float(share), float(stability), list(names)]:
            cells = {"explained_variance": share, "stability": stability}
            return cells, [flag for name, flag in flags.FLAGS.items() if name in names]
    return {}, []


def fills_view(maps: Maps, n_voxels: int) -> bool:
    """Tell whether so many voxels are fitted that the background must be among them."""
    if maps.grid is None or n_voxels < _FULL_SHARE * maps.size:
        return False
    return bool(np.median(maps.grid.zooms * maps.grid.shape) > _WHOLE_HEAD_MM)


def _unsigned_flag(stat: MapStatistic, values: Array) -> Flag | None:
    """Return the flag for a statistic that has no sign, such as F or p, or else None.

    Positive values that reach down to 0 give it away too, also where an option overrules its name.
    """
    if stat.kind in _UNSIGNED:
        return _UNSIGNED[stat.kind]
    is_open = stat.kind in ("unknown", "signed log p") or stat.is_overruled
    if not (is_open and 0 < values.min() < values.mean() / 10):
        return None
    return flags.P_MAP if stat.kind == "signed log p" or 0.9 < values.max() <= 1 else flags.UNSIGNED


def _beyond_cutoffs_differs(
    fit: MixtureFit, values: Array, active: Values, row: Mapping[str, Any]
) -> bool:
    """Tell whether the active voxels differ from those beyond the cut-offs, rounding aside."""
    low, high, margin = row["cutoff_negative"], row["cutoff_positive"], 1e-6 * fit.scale
    disputed = values[active != ((values < low) | (values > high))]
    return bool(np.any((np.abs(disputed - low) > margin) & (np.abs(disputed - high) > margin)))


def _mostly_unsupported(row: Mapping[str, Any], guided: Collection[int]) -> bool:
    """Tell whether tails of weak evidence hold most active voxels, and a notable share of all.

    The `guided` sides have their evidence from following the guide.
    """
    shares = {tail: row[f"fraction_{tail}"] for tail in TAILS}
    unguided = [tail for side, tail in enumerate(TAILS) if side not in guided]
    doubtful = sum(shares[tail] for tail in tails_under_limit(row) if tail in unguided)
    return bool(doubtful > max(NOTABLE_SHARE, sum(shares.values()) / 2))
