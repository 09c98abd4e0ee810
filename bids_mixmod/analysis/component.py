"""Fitting and thresholding one map."""

from typing import Any, NamedTuple

import numpy as np

from .. import flags
from ..advice import Flag
from ..images.classes import NEGATIVE, NOISE, POSITIVE
from ..images.map_statistic import MapStatistic
from ..images.maps import Values
from ..images.smoothness import Smoothness
from ..mixture import MixtureFit
from ..mixture.families import Array
from ..mixture.fitting import fit_mixture_quietly
from ..mixture.internals import standard_units
from ..mixture.sample import MIN_VOXELS
from ..settings import Settings
from ..spatial.refinement import Refinement, SpatialSummary
from . import metrics
from .benjamini_hochberg import BenjaminiHochberg
from .fit_settings import solver_options
from .quality_flags import high_fdr, result_flags
from .selection import is_group_map, select

#: Smaller posteriors are stored as zero: their digits mean nothing and do not compress.
_SMALLEST_POSTERIOR = 1e-9


class Component(NamedTuple):
    """The result for one map: its images, its row of the metrics table, its flags and its fit."""

    images: dict[str, Values]  #: by role, such as `labels`; only the values inside the mask
    row: dict[str, Any]
    flags: list[Flag]
    fit: MixtureFit | None = None
    spatial: SpatialSummary | None = None
    is_guided: bool = False  #: whether it has a guide and follows it


def segment_map(
    values: Values,
    settings: Settings,
    stat: MapStatistic,
    before: Values | None = None,
    smoothness: Smoothness | None = None,
) -> Component:
    """Fit and threshold the masked values of one map, by their histogram alone."""
    x = values.astype(float)
    return threshold_map(x, fit_map(x, settings, stat, before), settings, stat, before, smoothness)


def fit_map(
    x: Array, settings: Settings, stat: MapStatistic, before: Values | None = None
) -> MixtureFit:
    """Fit the mixture to the masked values `x` of one map.

    `before` holds the values from before resampling, which are then fitted instead.
    """
    options = solver_options(settings)
    if stat.is_score:
        options |= {"statistic": stat.statistic, "dof": stat.dof}
    values = x if before is None or x.size < MIN_VOXELS else before
    return fit_mixture_quietly(values, settings.model, **options)


def threshold_map(
    x: Array,
    fit: MixtureFit,
    settings: Settings,
    stat: MapStatistic,
    before: Values | None,
    smoothness: Smoothness | None,
    refinement: Refinement | None = None,
) -> Component:
    """Threshold a fitted map, and return its images, metrics and flags.

    `before` holds the values from before resampling, if there was any. A `refinement` by neighbours
    or a guide replaces the posteriors of the fit.
    """
    posterior, summary, following = refinement or (fit.predict_proba(x).T, None, None)
    is_refined = bool(summary and summary.effects)
    # A map that does not follow its guide has the plain result, with its cut-offs.
    summary = summary if is_refined or settings.spatial else None
    tested = x if before is None else before
    has_floor = settings.fdr and (is_group_map(fit, stat) or stat.is_of_our_test)
    floor = BenjaminiHochberg(tested, fit.dof) if has_floor else None
    selection = select(fit, x, posterior, summary, settings, floor)
    active = selection.active
    noise_posterior, positive, negative = posterior
    images = {
        "positive": positive * (positive >= _SMALLEST_POSTERIOR),
        "negative": negative * (negative >= _SMALLEST_POSTERIOR),
        "labels": NOISE + active.astype(np.uint8) + (active & (x < fit.center)),
        "thresholded": np.where(active, x, 0),
    }
    if settings.null_z:
        noise, largest = (summary or fit).noise, np.finfo(np.float32).max
        images["null_z"] = ((standard_units(fit, x) - noise.mean) / noise.sd).clip(
            -largest, largest
        )
    row = metrics.parameters(fit) | _counts(images["labels"], noise_posterior)
    row |= metrics.statistic(stat, fit) | metrics.evidence(fit, smoothness)
    row |= metrics.selection(selection)
    if floor and settings.fdr and (row["estimated_fdr"] or 0) > settings.fdr:
        # The mixture takes for noise what the floor has added, so it cannot judge this result.
        row["estimated_fdr"] = None
    if following:
        row |= {"guide_correlation": following.correlation, "guide_height": following.height}
    if summary:
        row |= metrics.spatial(fit, summary)
    raised = result_flags(fit, stat, x, active, noise_posterior, row, summary, following)
    return Component(images, row, raised, fit, summary, bool(following and following.sides))


def drop_voxels(component: Component, dropped: Values) -> Component:
    """Return a copy of a result in which the `dropped` voxels of the mask are not active."""
    images = dict(component.images)
    images["labels"] = np.where(dropped, NOISE, images["labels"])
    images["thresholded"] = np.where(dropped, 0, images["thresholded"])
    row = component.row | _counts(images["labels"], 1 - images["positive"] - images["negative"])
    if component.row["estimated_fdr"] is None:
        row["estimated_fdr"] = None
    # The other flags are about the fit, which stays as it is.
    raised = [flag for flag in component.flags if flag is not flags.HIGH_FDR]
    raised += [flags.HIGH_FDR] if high_fdr(row) and not component.is_guided else []
    return component._replace(images=images, row=row, flags=raised)


def _counts(labels: Values, noise_posterior: Array) -> dict[str, Any]:
    n_positive, n_negative = (int(np.count_nonzero(labels == k)) for k in (POSITIVE, NEGATIVE))
    active = labels > NOISE
    return {
        "n_positive": n_positive,
        "n_negative": n_negative,
        "fraction_positive": n_positive / labels.size,
        "fraction_negative": n_negative / labels.size,
        "estimated_fdr": max(float(noise_posterior[active].mean()), 0.0) if active.any() else None,
    }
