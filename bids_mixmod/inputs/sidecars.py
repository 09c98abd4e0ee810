"""The JSON sidecars that apply to a file: its own, and those that it inherits."""

import glob
import logging
import os
from pathlib import Path, PurePath
from typing import Any

from ..errors import InputError
from ..extensions import sidecar_of
from ..files import read_json
from ..names import Name

LOGGER = logging.getLogger(__name__)


class Sidecars:
    """A cached reader of JSON sidecars, which follows BIDS' inheritance principle.

    Each sidecar is read, and each folder listed, only once. `quiet` suppresses the warning about a
    broken sidecar.
    """

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._listed: dict[tuple[Path, str], list[tuple[Path, dict[str, str]]]] = {}
        self._dataset_roots: set[Path] = set()
        self._contents: dict[Path, dict[str, Any]] = {}

    def merged(self, path: Path, dataset: Path, name: Name) -> dict[str, Any]:
        """Return the metadata of a file. The nearer and more specific sidecar wins."""
        self._dataset_roots.add(dataset)
        files = [
            file
            for parent in reversed(path.relative_to(dataset).parents)
            for file, entities in self._list_folder(dataset / parent, name.suffix)
            if name.has(entities)
        ]
        merged: dict[str, Any] = {}
        for file in (*files, sidecar_of(path)):
            if file not in self._contents:
                self._contents[file] = read_optional(file, self._quiet)
            merged |= self._contents[file]
        return {key: value for key, value in merged.items() if value is not None}

    def forget(self) -> None:
        """Empty the cache to free memory. Datasets' top folders are slow to list, and are kept."""
        self._contents.clear()
        self._listed = {
            key: found for key, found in self._listed.items() if key[0] in self._dataset_roots
        }

    def _list_folder(self, folder: Path, suffix: str) -> list[tuple[Path, dict[str, str]]]:
        """Return a folder's sidecars for a suffix with their entities, least specific first."""
        if (folder, suffix) not in self._listed:
            files = folder.glob(f"*{glob.escape(suffix)}.json")
            names = {file: Name.parse(PurePath(file.name)) for file in files}
            found = [(f, name.entities) for f, name in names.items() if name.suffix == suffix]
            self._listed[folder, suffix] = sorted(found, key=lambda f: (len(f[1]), f[0]))
        return self._listed[folder, suffix]


def read_optional(path: Path, quiet: bool = False) -> dict[str, Any]:
    """Return the content of an optional JSON file, or an empty dict if it is absent or broken.

    A broken file causes a warning, unless `quiet`.
    """
    if not os.path.lexists(path):
        return {}
    try:
        return read_json(path)
    except InputError as error:
        if not quiet:
            LOGGER.warning("%s The command goes on without it.", error)
        return {}
