"""When an earlier result's settings give what a run asks for."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from ..options import Options, result_name

#: The user's choices about the statistic. Only what they led to changes a result.
_CHOICES = ("Statistic", "DegreesOfFreedom")
_ASSUMED = "AssumedStatistic"
#: How a BOLD run is prepared. The last two are there only if they are used.
CLEANING = ("Confounds", "SmoothingFWHM", "HighPassPeriod")
#: Those that hold the URI of an input, which may move.
URI_SETTINGS = ("Mask", "GroupMaps")
#: Of an ICA.
DECOMPOSITION = ("ICA", "Seed")
#: All that a sidecar may say of how its result was made.
KEYS = (
    *("Model", "Spatial", "Threshold", "FDR", "MinClusterSize", *_CHOICES, _ASSUMED, "FitOptions"),
    *("VoxelSize", *URI_SETTINGS, *DECOMPOSITION, *CLEANING),
)
#: What an input's own files decided, where that is out of the ordinary. A result is made again if
#: they now decide otherwise.
DERIVATION_FACTS = (
    *("MatchedByVoxel", "SpatialUnits", "AtlasLabels"),
    *("NonSteadyStateVolumes", "ConfoundColumns", "RepetitionTime"),
)
FACTS = (*DERIVATION_FACTS, "ResampledByVoxel", "Meshes")


class Agreement(Enum):
    """How an earlier result stands to the one that a run would make."""

    SAME = auto()
    #: The same command made it, when z and t maps still had free noise. It is kept.
    UNCORRECTED = auto()
    #: The same command made it, but the input's files now say another statistic. It is redone.
    OUTDATED = auto()
    CONFLICT = auto()


def compare(earlier: Mapping[str, Any], wanted: Mapping[str, Any]) -> Agreement:
    """Return how a result with the `earlier` settings stands to one with those `wanted`."""
    if apart_from_statistic(earlier) != apart_from_statistic(wanted):
        return Agreement.CONFLICT
    if assumed(earlier) == assumed(wanted):
        return Agreement.SAME
    if _choices(earlier) != _choices(wanted):
        return Agreement.CONFLICT
    return Agreement.UNCORRECTED if predates_statistic(earlier) else Agreement.OUTDATED


def settings_in(sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a sidecar says of how its result was made."""
    return {key: sidecar[key] for key in KEYS if key in sidecar}


def name_of(settings: Mapping[str, Any]) -> str | None:
    """Return what a result with these settings is called; None for a derivation."""
    return result_name(settings["Model"], "Spatial" in settings) if "Model" in settings else None


def derivation_settings(options: Options) -> dict[str, Any]:
    """Return how maps are made from a run, apart from any group maps."""
    chosen: dict[str, Any] = {"ICA": options.ica, "Seed": options.seed} if options.ica else {}
    filters = {"SmoothingFWHM": options.smooth, "HighPassPeriod": options.high_pass}
    return chosen | {"Confounds": list(options.confounds)} | {k: v for k, v in filters.items() if v}


def apart_from_statistic(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that do not concern the statistic."""
    return {key: value for key, value in settings.items() if key not in (*_CHOICES, _ASSUMED)}


def assumed(settings: Mapping[str, Any]) -> str:
    """Return what the maps were taken for."""
    return str(settings.get(_ASSUMED, "unknown"))


def predates_statistic(settings: Mapping[str, Any]) -> bool:
    """Tell whether a result comes from version 0.1, which left the noise of every map free."""
    return _ASSUMED not in settings


def _choices(settings: Mapping[str, Any]) -> tuple[object, object]:
    return settings.get("Statistic", "auto"), settings.get("DegreesOfFreedom")
