"""Results that a run must not replace unasked."""

from collections.abc import Mapping
from typing import Any

from ..inputs.sidecars import read_optional
from .folder import OutputFolder
from .outputs import FIT_OUTPUTS, REGRESSION_OUTPUTS
from .placement import Placement
from .settings import KEYS, Agreement, compare, name_of


def conflict(folder: OutputFolder, placement: Placement, settings: Mapping[str, Any]) -> str | None:
    """Describe how the result in this place was made with other settings, if it was."""
    model, wanted = name_of(settings), {**settings, **placement.settings}
    earlier = _earlier_settings(folder, placement, model)
    if earlier is None or compare(earlier, wanted) is not Agreement.CONFLICT:
        return None
    changes = ", ".join(
        f"{key} was {earlier.get(key, 'not set')} and is now {wanted.get(key, 'not set')}"
        for key in KEYS
        if earlier.get(key) != wanted.get(key)
    )
    return f"{placement.record_path(model)} was made with other settings: {changes}."


def _earlier_settings(
    folder: OutputFolder, placement: Placement, model: str | None
) -> dict[str, Any] | None:
    """Return the settings of the result in this place, from any sidecar that is left of it."""
    if record := folder.records(placement.unit).get(placement.record_path(model)):
        return record.settings
    for output in (FIT_OUTPUTS if model else REGRESSION_OUTPUTS).values():
        sidecar = read_optional(placement.path(output, model, ".json"), quiet=True)
        if "Sources" in sidecar:
            return {key: sidecar[key] for key in KEYS if key in sidecar}
    return None
