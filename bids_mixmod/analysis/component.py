"""Fitting and thresholding one map."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ..images.classes import NEGATIVE, NOISE, POSITIVE
from ..images.map_statistic import MapStatistic
from ..images.maps import Values
from ..images.smoothness import Smoothness
from ..mixture import ConvergenceWarning, MixtureFit, fit_mixture
from ..mixture.families import Array, Gaussian
from ..mixture.internals import cutoffs_at, discoveries, standard_units
from ..mixture.sample import MIN_VOXELS
from ..spatial.refinement import SpatialSummary, select
from . import metrics
from .quality_flags import doubts, high_fdr
from .recipe import Recipe
from .unresampled import Unresampled

#: Smaller posteriors are stored as zero: their digits mean nothing and do not compress.
_SMALLEST_POSTERIOR = 1e-9


class Component(NamedTuple):
    """The result for one map."""

    images: dict[str, Values]  #: by role, at the masked voxels
    row: dict[str, Any]
    flags: list[str]
    fit: MixtureFit | None = None
    spatial: SpatialSummary | None = None


def segment_map(
    values: Values,
    recipe: Recipe,
    stat: MapStatistic,
    original: Unresampled | None = None,
    smoothness: Smoothness | None = None,
) -> Component:
    """Fit and threshold the masked values of one map, by their histogram alone."""
    x = values.astype(float)
    return threshold_map(x, fit_map(x, recipe, stat, original), recipe, stat, smoothness)


def fit_map(
    x: Array, recipe: Recipe, stat: MapStatistic, original: Unresampled | None
) -> MixtureFit:
    """Fit the masked values of one map, or for a z or t map those that it was resampled from."""
    options = dict(recipe.fit_options)
    if stat.is_score:
        options |= {"statistic": stat.kind, "dof": stat.dof}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The flag reports it.
        if original is None or min(x.size, original.values.size) < MIN_VOXELS:
            return fit_mixture(x, recipe.model, **options)
        fit = fit_mixture(original.values, recipe.model, **options)
        if fit.statistic != "unknown":
            return fit
        # Free noise is fitted to the values at hand, like that of any other map.
        free = fit_mixture(x, recipe.model, **recipe.fit_options)
    cause = [flag for flag in fit.flags if flag in ("not_z", "thresholded")]
    return replace(free, flags=tuple(dict.fromkeys([*cause, *free.flags])))


def threshold_map(
    x: Array, fit: MixtureFit, recipe: Recipe, stat: MapStatistic, smoothness: Smoothness | None
) -> Component:
    """Return the result of a plain fit."""
    posterior = fit.predict_proba(x).T
    if recipe.fdr is None:
        active, level = select(posterior, recipe.threshold, None)
    else:
        active, level = discoveries(fit, x, recipe.fdr)
    low, high = cutoffs_at(fit, level)
    images, counts = marked(x, posterior, active, level, fit, fit.noise, recipe)
    row = metrics.parameters(fit) | counts | {"cutoff_negative": low, "cutoff_positive": high}
    row |= metrics.statistic(stat, fit) | metrics.evidence(fit, smoothness)
    return Component(images, row, doubts(fit, stat, x, active, row), fit)


def marked(
    values: Array,
    posterior: Array,
    active: Values,
    level: float,
    fit: MixtureFit,
    noise: Gaussian,
    recipe: Recipe,
) -> tuple[dict[str, Values], dict[str, Any]]:
    """Return a map's images and counts. It is `active` above the log odds `level`."""
    of_noise, positive, negative = posterior
    labels = NOISE + active.astype(np.uint8) + (active & (values < fit.center))
    counts = {"threshold": float(expit(level)), **_counts(labels, of_noise)}
    images = {
        "positive": positive * (positive >= _SMALLEST_POSTERIOR),
        "negative": negative * (negative >= _SMALLEST_POSTERIOR),
        "labels": labels,
        "thresholded": np.where(active, values, 0),
    }
    if recipe.null_z:
        largest = np.finfo(np.float32).max
        z = (standard_units(fit, values) - noise.mean) / noise.sd
        images["null_z"] = np.clip(z, -largest, largest)
    return images, counts


def without(component: Component, dropped: Values) -> Component:
    """Return a result in which these of the masked voxels are no longer active."""
    images = dict(component.images)
    images["labels"] = np.where(dropped, NOISE, images["labels"])
    images["thresholded"] = np.where(dropped, 0, images["thresholded"])
    row = component.row | _counts(images["labels"], 1 - images["positive"] - images["negative"])
    # The other flags are about the fit, which stays as it is.
    flags = [flag for flag in component.flags if flag != "high_fdr"]
    return component._replace(images=images, row=row, flags=flags + ["high_fdr"] * high_fdr(row))


def _counts(labels: Values, of_noise: Array) -> dict[str, Any]:
    n_positive, n_negative = (int(np.count_nonzero(labels == k)) for k in (POSITIVE, NEGATIVE))
    active = labels > NOISE
    return {
        "n_positive": n_positive,
        "n_negative": n_negative,
        "fraction_positive": n_positive / labels.size,
        "fraction_negative": n_negative / labels.size,
        "estimated_fdr": max(float(of_noise[active].mean()), 0.0) if active.any() else None,
    }
