"""Comparing the settings that two sidecars state."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..mixture import Priors
from ..options import Stage
from ..products import method_in
from ..settings import FILE_SETTINGS, OPTIONS, RUN_STAGES, keys_of

#: What the maps were taken for. Version 0.1, which left all noise free, does not state it.
ASSUMED = "AssumedStatistic"
#: The user's choices about the statistic. Only what they led to changes a result.
_CHOICES = ("Statistic", "DegreesOfFreedom")
#: The settings that hold the URI of an input, which may move.
URI_SETTINGS = ("Mask", *FILE_SETTINGS)
#: What an absent key stands for, as JSON would give it.
_DEFAULTS = asdict(Priors()) | {
    option.key: list(option.default) if option.is_list else option.default
    for option in OPTIONS.values()
}


def settings_in(sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a sidecar says of how its result was made."""
    keys = "Model", ASSUMED, "FitOptions", "Mask", *keys_of(*set(Stage) - {Stage.SOLVER})
    return {key: sidecar[key] for key in keys if key in sidecar}


def significant(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that are not at their default, apart from those of the statistic."""
    passed_over = "FitOptions", "priors", ASSUMED, *_CHOICES
    return {
        key: value
        for key, value in _flat(settings).items()
        if key not in passed_over and value != _DEFAULTS.get(key)
    }


def assumed(settings: Mapping[str, Any]) -> str:
    """Return what the maps were taken for."""
    return str(settings.get(ASSUMED, "unknown"))


def differences(earlier: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Name the user's choices in which a result would differ from an earlier one, if any."""
    keys = {*significant(earlier), *significant(wanted)}
    if assumed(earlier) != assumed(wanted):
        keys.update(_CHOICES)
    # Earlier sinks did not record how maps were made from a run.
    if method_in({*earlier, *wanted}) and "Confounds" not in earlier:
        keys.difference_update(keys_of(*RUN_STAGES))
    before, now = _flat(earlier), _flat(wanted)
    return ", ".join(
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in sorted(keys)
        if before.get(key, _DEFAULTS.get(key)) != now.get(key, _DEFAULTS.get(key))
    )


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with the solver's options and priors among them."""
    solver = settings.get("FitOptions", {})
    return {**settings, **solver, **solver.get("priors", {})}
