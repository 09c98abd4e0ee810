"""What the settings mean for one fit: its solver's options, its images, and its sidecar keys."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..images.map_statistic import MapStatistic
from ..mixture import Priors
from ..options import Stage
from ..settings import VARIATIONAL_MODELS, Settings, fit_name, options_of


def name_of_fit(settings: Settings) -> str:
    """Return what the fit is called in file names and tables, such as `bgim+spatial`."""
    return fit_name(settings.model, settings.recorded(Stage.FITTING))


def solver_options(settings: Settings) -> dict[str, Any]:
    """Return the keywords for `fit_mixture`, apart from the statistic."""
    return {name: getattr(settings, name) for name in options_of(Stage.SOLVER)}


def image_roles(settings: Settings) -> list[str]:
    """Return the roles of the images that a fit gives."""
    return ["positive", "negative", "thresholded", "labels", *["null_z"] * settings.null_z]


def as_fitted(stat: MapStatistic, model: str) -> MapStatistic:
    """Return the statistic that a model takes a map for.

    That is `stat` itself, except that `melodic` estimates the noise of z and t maps too.
    """
    if model == "melodic" and stat.is_score:
        return MapStatistic("unknown", None, f"melodic leaves the noise free, though {stat.reason}")
    return stat


def assumed_statistic(stats: Sequence[MapStatistic], model: str) -> str:
    """Return what a model takes the maps of a file for, such as `z` or `t(20), unknown`."""
    return ", ".join(dict.fromkeys(as_fitted(stat, model).assumed for stat in stats))


def recorded_fit(settings: Settings, stats: Sequence[MapStatistic]) -> dict[str, Any]:
    """Return the sidecar entries that record how a file with these statistics is fitted."""
    own, solver = settings.recorded(Stage.FITTING), settings.recorded(Stage.SOLVER)
    if settings.model in VARIATIONAL_MODELS:
        solver["priors"] = asdict(Priors(**settings.priors or {}))
    return {
        "Model": settings.model,
        # A file goes by its name until it has a URI.
        **{k: v.name if isinstance(v, Path) else v for k, v in own.items()},
        "AssumedStatistic": assumed_statistic(stats, settings.model),
        "FitOptions": solver,
    }
