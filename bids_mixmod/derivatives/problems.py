"""The notes under `problems/`: one for each failed step and each outdated result, until mended.

Each note is a file of its own, so that jobs side by side never write to the same one.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..files import digest, remove_note, unless_gone, write_note
from ..inputs.sidecars import read_optional
from .old_formats import EARLIER_NOTE_FOLDERS
from .record import KEY, Record
from .root import PROBLEMS


class _Note(NamedTuple):
    path: Path
    content: dict[str, Any]


class Problems:
    """The notes on one place of the output, such as a participant's folder, read once."""

    def __init__(self, root: Path, place: str, writable: bool) -> None:
        self._root = root
        self._folder = root / PROBLEMS / place
        self._writable = writable
        self._notes: dict[str, _Note] = {}
        for name in (*EARLIER_NOTE_FOLDERS.get(place, ()), place):
            with unless_gone():  # Another job has mended the last problem.
                for path in sorted((root / PROBLEMS / name).glob("[!.]*.json")):
                    self._notes[path.stem] = _Note(path, read_optional(path, quiet=True))

    def failures(self, sources: Collection[str] | None = None) -> list[Record]:
        """Return the records of the failed steps, or of those on inputs with some URIs."""
        failures = []
        for path, content in self._notes.values():
            if "Cause" in content and (sources is None or content.get("Source") in sources):
                with suppress(KeyError):  # It is not whole.
                    failures.append(Record.of(path, {KEY: content}))
        return failures

    def note_failure(self, planned: Record, cause: str, replace: bool = True) -> None:
        """Keep the cause of a step's failure. Without `replace`, an earlier cause stays."""
        inputs = planned.kind if planned.pools_inputs else planned.source
        name = _name(f"{planned.prefix}_{planned.model or 'step'}", [inputs, *planned.identity])
        if replace or name not in self._notes:
            self._write(name, planned.sidecar[KEY] | {"Cause": cause})

    def drop_failure(self, failure: Record) -> None:
        """Remove the note of one of the `failures`."""
        self._remove(failure.path.stem)

    def drop_failures(
        self, is_mended: Callable[[Record], bool], sources: Collection[str] | None
    ) -> None:
        """Remove the notes of those `failures` on some inputs that a new result has mended."""
        for failure in filter(is_mended, self.failures(sources)):
            self.drop_failure(failure)

    def reason(self, record: Record) -> str | None:
        """Return why this very result was last found to be outdated, if it was."""
        note = self._notes.get(_name_for_result(record)) if self._notes else None
        if note and note.content.get("Record") == record.code:
            return note.content.get("Reason")
        return None

    def note_reason(self, record: Record, reason: str) -> None:
        """Keep the reason why a result is outdated."""
        content = {"Result": record.title, "Record": record.code, "Reason": reason}
        self._write(_name_for_result(record), content)

    def keep_reasons(self, records: Iterable[Record]) -> None:
        """Remove the notes on outdated results, but for those on `records`."""
        noted = {name for name, note in self._notes.items() if "Reason" in note.content}
        if noted:
            for name in noted - set(map(_name_for_result, records)):
                self._remove(name)

    def _write(self, name: str, content: dict[str, Any]) -> None:
        earlier = self._notes.get(name)
        if earlier and earlier.content == content:
            return
        path = earlier.path if earlier else self._folder / f"{name}.json"
        self._notes[name] = _Note(path, content)
        if self._writable:
            with suppress(OSError):  # A full disk is reported by the step that it stops.
                write_note(path, content)

    def _remove(self, name: str) -> None:
        path = self._notes.pop(name).path
        if self._writable:
            with suppress(OSError):
                remove_note(path, self._root)


def _name_for_result(record: Record) -> str:
    return _name(record.title, record.path.name)


def _name(readable: str, key: object) -> str:
    return f"{readable[:150]}_{digest(key)}"
