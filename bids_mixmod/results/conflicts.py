"""Results that a run must not replace unasked."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..inputs.sidecars import read_optional
from .folder import OutputFolder
from .outputs import outputs_of
from .placement import Placement
from .settings import KEYS, Agreement, compare, name_of, settings_in


def conflict(folder: OutputFolder, placement: Placement, settings: Mapping[str, Any]) -> str | None:
    """Describe how the result in this place was made with other settings, if it was."""
    wanted = {**settings, **placement.settings}
    earlier = _earlier_settings(folder, placement, wanted)
    if earlier is None or compare(earlier, wanted) is not Agreement.CONFLICT:
        return None
    return other_settings(placement.record_path(name_of(wanted)), earlier, wanted)


def other_settings(record: Path, earlier: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Name the settings that differ."""
    changes = ", ".join(
        f"{key} was {earlier.get(key, 'not set')} and is now {wanted.get(key, 'not set')}"
        for key in KEYS
        if earlier.get(key) != wanted.get(key)
    )
    return f"{record} was made with other settings: {changes}."


def refuse(conflicts: Iterable[str | None]) -> None:
    """Stop the run if there is any."""
    if found := [text for text in conflicts if text]:
        others = f" So were {len(found) - 1} more." if len(found) > 1 else ""
        raise UsageError(
            f"{found[0]}{others}\nAdd --overwrite to replace them, or use a new output folder."
        )


def _earlier_settings(
    folder: OutputFolder, placement: Placement, wanted: Mapping[str, Any]
) -> dict[str, Any] | None:
    """Return the settings of the result in this place, from any sidecar that is left of it."""
    model = name_of(wanted)
    if record := folder.records(placement.unit).get(placement.record_path(model)):
        return record.settings
    for output in outputs_of(wanted).values():
        sidecar = read_optional(placement.path(output, model, ".json"), quiet=True)
        if "Sources" in sidecar:
            return settings_in(sidecar)
    return None
