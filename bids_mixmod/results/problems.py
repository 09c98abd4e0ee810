"""Notes of failed inputs and of outdated results, which stay until they are mended.

Each has a file of its own, so that jobs side by side never write to the same one.
"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..files import discard_leftovers, write_json
from ..inputs.sidecars import read_optional

LOGGER = logging.getLogger(__name__)
_TRIES = 5


class Notes:
    """Those in one folder, by name. Unless `stored`, changes stay in memory."""

    def __init__(self, folder: Path, stored: bool) -> None:
        self._folder, self._stored = folder, stored
        self._on_disk: dict[str, dict[str, Any]] = {}
        self._unwritten: dict[str, dict[str, Any]] = {}

    def read(self) -> None:
        """Take in what is on disk now."""
        with suppress(FileNotFoundError):  # A sibling job has mended the last problem.
            self._on_disk = {}
            for path in self._folder.glob("[!.]*.json"):
                self._on_disk[path.stem] = read_optional(path, quiet=True)

    def get(self, name: str) -> dict[str, Any]:
        """Return a note, which is empty if there is none."""
        return self._unwritten.get(name, self._on_disk.get(name, {}))

    def items(self) -> list[tuple[str, dict[str, Any]]]:
        """Return all notes with their names."""
        return [item for item in (self._on_disk | self._unwritten).items() if item[1]]

    def put(self, name: str, note: dict[str, Any]) -> None:
        """Replace a note. An empty one removes it."""
        if note == self.get(name):
            return
        self._unwritten[name] = note
        try:
            if self._stored:
                self._write(self._folder / f"{name}.json", note)
                self._on_disk[name] = self._unwritten.pop(name)
        except OSError as error:
            LOGGER.debug("%s could not be noted in %s: %s", name, self._folder, error)

    def _write(self, path: Path, note: dict[str, Any]) -> None:
        if not note:
            path.unlink(missing_ok=True)
            with suppress(OSError):
                discard_leftovers(path)
                self._folder.rmdir()
                self._folder.parent.rmdir()
            return
        for tries_left in reversed(range(_TRIES)):
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                write_json(path, note)
                return
            except (FileNotFoundError, FileExistsError):
                # A sibling job has removed the folder while it was empty.
                if not tries_left:
                    raise
