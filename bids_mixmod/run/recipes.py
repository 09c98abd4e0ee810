"""How the commands' options apply to each input."""

import logging
from collections.abc import Callable, Sequence

from ..analysis.recipe import Recipe
from ..images.map_statistic import DUAL_REGRESSION, OWN_ICA, MapStatistic
from ..inputs.map_names import holds_components
from ..inputs.source import Source
from ..options import Model, Options, Statistic

LOGGER = logging.getLogger(__name__)


def recipe(options: Options, source: Source, model: Model) -> Recipe:
    """Return how the commands fit `model` to one input."""
    statistic, dof = _given_statistic(source, options)
    rule, spatial = (options.threshold, options.fdr), (options.spatial, options.min_cluster_size)
    return Recipe(model, *rule, options.null_z, {}, statistic, dof, *spatial)


def decide_statistic(
    source: Source, options: Options, read: Callable[..., list[MapStatistic]]
) -> list[MapStatistic]:
    """Return what each of an input's maps is taken for. `read` works as `statistics_of` does."""
    if options.reads_runs:
        return [OWN_ICA if options.ica else DUAL_REGRESSION]
    return read(source.path, *_given_statistic(source, options))


def warn_of_unused_options(
    sources: Sequence[Source], stats: Sequence[MapStatistic], options: Options
) -> None:
    """Say where --statistic or --dof has no effect."""
    if options.statistic in ("z", "t"):
        if spared := sum(_given_statistic(source, options)[0] == "auto" for source in sources):
            text = (
                "--statistic %s is not applied to component and dual regression maps (%d inputs)."
            )
            LOGGER.warning(text, options.statistic, spared)
    elif options.dof is not None and all(stat.kind != "t" for stat in stats):
        LOGGER.warning("--dof is not used: no input is a t map. If one is, add --statistic t.")


def _given_statistic(source: Source, options: Options) -> tuple[Statistic, float | None]:
    """An option for a whole dataset is meant for its statistical maps, not for its components."""
    if source.decomposed or (source.plain is None and holds_components(source)):
        return "auto", None
    return options.statistic, options.dof
