"""Putting a step's files in the output, so that they are there whole or not at all."""

import glob
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import InputError
from ..extensions import split_extension
from ..files import (
    discard,
    discard_leftovers,
    flush,
    json_text,
    partial_path,
    read_json,
    write_json,
)
from ..tables import column_descriptions
from .record import KEY, Record
from .step import Result, Step

#: By the path that each file is to have, its text or a file to copy. The record comes last.
Contents: TypeAlias = dict[Path, Path | str]


def publish(step: Step, result: Result) -> list[Path]:
    """Put the files of a result in their places, each with a sidecar.

    Returns the paths of the images and the tables.
    """
    contents: Contents = {}
    paths = list(_paths_by_role(step, result).values())
    for other_step, other_result in result.attached:
        contents |= _contents(other_step, other_result)
        paths += _paths_by_role(other_step, other_result).values()
    contents |= _contents(step, result)

    # Only a job that was taken for dead, and has lost its lock, can meet this.
    if not step.is_renewable and Record.read(step.record.path) != step.earlier:
        raise InputError(f"Another job has been at work on {step.record.path}. Run this one again.")
    replaced = map(step.record.path.with_name, step.earlier.sizes if step.earlier else ())
    write_atomically(contents, replaced)
    return paths


def finished_record(step: Step, result: Result) -> Record:
    """Return a step's record with the metadata of its result, and the names of its files."""
    roles = {role: path.name for role, path in _paths_by_role(step, result).items()}
    return replace(step.record, sidecar=step.record.sidecar | result.metadata, roles=roles)


def write_atomically(contents: Contents, replaced: Iterable[Path] = ()) -> None:
    """Write the files, the record last, so that an interrupted write leaves no finished result.

    All are first written under hidden names, so that a full disk costs no earlier result. Then the
    earlier record goes and the `replaced` files, so that old files never stand beside new ones.
    """
    with ExitStack() as stack:
        staged = {path: partial_path(path) for path in contents}
        for path, content in contents.items():
            stack.callback(discard, staged[path])
            path.parent.mkdir(parents=True, exist_ok=True)
            discard_leftovers(path)
            if isinstance(content, Path):
                shutil.copyfile(content, staged[path])
            else:
                staged[path].write_bytes(content.encode())
            flush(staged[path])
        record_path = list(contents)[-1]
        for path in (record_path, *replaced):
            path.unlink(missing_ok=True)
        for path, partial in staged.items():
            partial.replace(path)


def amend_sidecars(
    record: Record,
    change: Callable[[dict[str, Any]], dict[str, Any]],
    fields: Mapping[str, Any] | None = None,
) -> bool:
    """Apply a `change` to each sidecar of a finished result, and give its record other `fields`.

    Returns whether that changed anything. A damaged sidecar stays as it is, and so stays damaged.
    """
    last = change(record.sidecar)
    if KEY in last:
        last[KEY] = last[KEY] | dict(fields or {})
    if last == record.sidecar:
        return False
    sizes = dict(record.sizes)
    for name in sizes.keys() - {*record.damaged_files(), *record.roles.values()}:
        path = record.path.with_name(name)
        if path.suffix == ".json":
            write_json(path, change(read_json(path)))
            sizes[name] = path.stat().st_size
    if KEY in last:
        last[KEY]["Sizes"] = sizes
    write_json(record.path, last)
    return True


def remove_result(record: Record) -> None:
    """Remove the files of a result, and the tables that differ from them only in their suffix.

    The record goes last, so that the rule finds what an interrupted removal leaves.
    """
    namesakes = record.path.parent.glob(f"{glob.escape(record.name_without_suffix)}_*")
    for path in {*namesakes, *map(record.path.with_name, record.sizes)} - {record.path}:
        path.unlink(missing_ok=True)
    record.path.unlink(missing_ok=True)


def _paths_by_role(step: Step, result: Result) -> dict[str, Path]:
    paths = {}
    for role in filter(result.files.get, step.outputs):
        file = result.files[role]
        paths[role] = step.path_of(role, split_extension(file.name)[1] or file.suffix)
    return paths


def _contents(step: Step, result: Result) -> Contents:
    """Return all the files of a result, with their sidecars."""
    metadata = {key: value for key, value in step.record.sidecar.items() if key != KEY}
    metadata |= result.metadata
    paths = _paths_by_role(step, result)
    contents: Contents = {path: result.files[role] for role, path in paths.items()}
    contents |= result.texts

    sidecars = {}
    for role, path in paths.items():
        if path.suffix == ".json":
            continue
        sidecar = {"Description": step.outputs[role].description, **metadata}
        if path.suffix == ".tsv":
            sidecar |= column_descriptions(result.columns)
        sidecars[step.path_of(role, ".json")] = sidecar
    last = sidecars.pop(step.record.path) | result.summary
    contents |= {path: json_text(sidecar) for path, sidecar in sidecars.items()}

    last[KEY] = {
        **step.record.sidecar[KEY],
        **result.fields,
        "Roles": {role: path.name for role, path in paths.items()},
        "Sizes": {path.name: _size(content) for path, content in contents.items()},
    }
    return contents | {step.record.path: json_text(last)}


def _size(content: Path | str) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content.encode())
