"""Moving finished files into the output dataset, so that a result is there whole or not at all."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from ..extensions import split_extension
from ..files import discard, discard_leftovers, flush, json_text, partial_path, read_json
from .outputs import FIT_OUTPUTS, LABELS_TABLE, REGRESSION_OUTPUTS
from .placement import Placement
from .records import FORMAT_VERSION, KEY, Record
from .settings import KEYS, Agreement, compare


def publish(
    placement: Placement,
    files: Mapping[str, Path],
    settings: Mapping[str, Any],
    columns: Mapping[str, str],
) -> dict[str, Path]:
    """Copy one result's `files`, by role, to their place, each with a sidecar."""
    model = settings.get("Model")
    outputs = FIT_OUTPUTS if model else REGRESSION_OUTPUTS
    settings = {**settings, **placement.settings}
    shared = {"Sources": list(placement.sources), **placement.metadata, **settings}
    paths: dict[str, Path] = {}
    contents: dict[Path, Path | str] = {}
    sidecars: dict[Path, dict[str, Any]] = {}
    for role, file in files.items():
        paths[role] = placement.path(
            outputs[role], model, split_extension(file.name)[1] or file.suffix
        )
        contents[paths[role]] = file
        sidecar = {"Description": outputs[role].description, **shared}
        if file.suffix == ".tsv":
            sidecar |= {column: {"Description": text} for column, text in columns.items()}
        if role == "labels":
            contents[placement.path(outputs[role], model, ".tsv")] = LABELS_TABLE
        if file.suffix != ".json":
            sidecars[placement.path(outputs[role], model, ".json")] = sidecar

    record_path = placement.record_path(model)
    last = sidecars.pop(record_path)
    contents |= {path: json_text(sidecar) for path, sidecar in sidecars.items()}
    last[KEY] = {
        "FormatVersion": FORMAT_VERSION,
        "Version": __version__,
        "Source": placement.uri,
        "Entities": placement.source.name.entities,
        "Suffix": placement.source.name.suffix,
        "Prefix": placement.stem.prefix,
        "Words": placement.stem.words,
        "Settings": settings,
        "Checksums": placement.checksums,
        "Roles": {role: path.name for role, path in paths.items()},
        "Sizes": {path.name: _size(content) for path, content in contents.items()},
    }
    _commit(contents | {record_path: json_text(last)}, record_path, placement.uri)
    return paths


def _earlier_settings(placement: Placement, model: str | None) -> dict[str, Any] | None:
    """Return the settings of the result in this place, from any sidecar that is left of it."""
    if record := Record.read(placement.record_path(model)):
        return record.settings
    for output in (FIT_OUTPUTS if model else REGRESSION_OUTPUTS).values():
        try:
            sidecar = read_json(placement.path(output, model, ".json"))
        except InputError:
            continue
        if "Sources" in sidecar:
            return {key: sidecar[key] for key in KEYS if key in sidecar}
    return None


def conflict(placement: Placement, settings: Mapping[str, Any]) -> str | None:
    """Describe how the result in this place was made with other settings, if it was."""
    model, wanted = settings.get("Model"), {**settings, **placement.settings}
    earlier = _earlier_settings(placement, model)
    if earlier is None or compare(earlier, wanted) is not Agreement.CONFLICT:
        return None
    changes = ", ".join(
        f"{key} was {earlier.get(key, 'not set')} and is now {wanted.get(key, 'not set')}"
        for key in KEYS
        if earlier.get(key) != wanted.get(key)
    )
    return f"{placement.record_path(model)} was made with other settings: {changes}."


def _size(content: Path | str) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content.encode())


def _commit(contents: dict[Path, Path | str], record_path: Path, source: str) -> None:
    """Stage everything first, so that a full disk costs nothing of an earlier result."""
    record_path.parent.mkdir(parents=True, exist_ok=True)
    staged = {}
    try:
        for path, content in contents.items():
            discard_leftovers(path)
            staged[path] = partial_path(path)
            if isinstance(content, Path):
                shutil.copyfile(content, staged[path])
            else:
                staged[path].write_bytes(content.encode())
            flush(staged[path])
        earlier = Record.read(record_path)
        if earlier and earlier.source != source:
            raise InputError(
                f"Another job has just written {record_path} from {earlier.source}. "
                "Run again, and this input gets a name of its own."
            )
        # The record goes first and returns last, and old files never stand beside new ones.
        record_path.unlink(missing_ok=True)
        for name in earlier.content["Sizes"] if earlier else ():
            record_path.with_name(name).unlink(missing_ok=True)
        for path, partial in staged.items():
            partial.replace(path)
    finally:
        for partial in staged.values():
            discard(partial)
