"""The output folder, read once, which answers planning, the reports and the group level.

It is read in units, each with a page: a participant's folder, `no-subject`, and the top.
The group ICAs and the group tests, with their fits, are two more units, which `units` leaves out.

`problems/` has a note for each failed fit and each outdated result, until that is mended. Each is a
file of its own, so that jobs side by side never write to the same one.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..files import digest, remove_note, write_json, write_note
from ..inputs.description import read_description
from ..inputs.participants import list_participants
from ..inputs.plain import distinct_names
from ..inputs.sidecars import read_optional
from ..inputs.source import Source
from ..names import DESCRIPTION
from .checksums import Checksums
from .links import Links
from .locks import locked
from .moved_datasets import InputFolders, MovedDatasets
from .records import KEY, Record, split_uri
from .root import GROUP, GROUP_TESTS, NO_SUBJECT, PROBLEMS, TOP, ignore, new_description, unit_of
from .staleness import OTHER_MASK, StalenessCheck, fault_in_files

#: How many participants' results are looked at to recognise a dataset.
_SAMPLED_UNITS = 64
#: The names of the sidecars that may be records.
_RECORD = re.compile(r"(_metrics|_components|_test-.*_stat-z_.*_statmap)$")


@dataclass(frozen=True)
class Review:
    """How the fits of one unit stand."""

    unit: str
    records: list[Record]  #: of all its fits, in the order of their names
    faults: dict[Path, str]  #: why a record's result is not to be used
    failures: list[Record]
    names: dict[str, str]  #: by URI, as much of each input's path as tells it from the others

    def fault_text(self, record: Record) -> str:
        """Name a result that is not to be used, with its input and the reason."""
        return f"{record.title}, of {self.names[record.source]}: {self.faults[record.path]}."

    def failure_texts(self, wanted: Callable[[Record], bool] = bool) -> list[str]:
        """Name each failed input, with the models, the grid and the cause."""
        models = defaultdict(list)
        for failure in filter(wanted, self.failures):
            grid = "its own grid" if failure.resolution is None else f"{failure.resolution:g} mm"
            models[self.names[failure.source], grid, failure.content["Cause"]].append(failure.model)
        return [
            f"{name} ({', '.join(own)}; {grid}): {cause}"
            for (name, grid, cause), own in models.items()
        ]


class OutputFolder:
    """The records and the notes in an output folder. Call `connect` before anything else."""

    def __init__(self, root: Path, writable: bool = True) -> None:
        self.root, self._writable, self.checksums = root, writable, Checksums()
        self._records: dict[str, dict[Path, Record]] = {}
        self._versions: dict[Path, object] = {}
        self._notes: dict[str, dict[str, dict[str, Any]]] = {}

    def connect(self, given: InputFolders, fitting: bool = False) -> None:
        """Find the datasets of earlier results, and with `fitting`, link those that are new."""

        def link() -> dict[str, Any] | None:
            self.links = Links(self.root, read_description(self.root))
            MovedDatasets(self.links, self.checksums, lambda: self._sample(given)).settle(given)
            self.links.add(given.datasets if fitting else (), given.loose)
            self.check = StalenessCheck(self.links, self.checksums)
            return new_description(self.root, self.links.fields())

        if self._writable:
            ignore(self.root)
        if link() and self._writable:
            with locked(self.root, [DESCRIPTION]):
                # Once more, since another job may have added links meanwhile.
                if description := link():
                    write_json(self.root / DESCRIPTION, description)
        if fitting:
            self.inputs_gone = False

    def units(self) -> list[str]:
        """Return the units that may hold results or failures."""
        folders = [*self.root.glob("sub-*/"), *(self.root / PROBLEMS).glob("sub-*/")]
        return [*sorted({folder.name for folder in folders if folder.is_dir()}), NO_SUBJECT, TOP]

    @cached_property
    def inputs_gone(self) -> bool:
        """Whether no input of any result is left, so that there is nothing to compare with."""
        of_group = GROUP, GROUP_TESTS
        units = [*self.units(), *of_group]
        for unit in units if any(link.place for link in self.links.by_name.values()) else ():
            # The group level's fits, and its tests of weights, read only what is in the output.
            attempts = (a for a in self.attempts(unit) if not (a.model and unit in of_group))
            if any(split_uri(a.source)[0] and self.links.present(a.source) for a in attempts):
                return False
            if len(self._records) > 2 * _SAMPLED_UNITS:
                self.forget(unit)
        return True

    def fields_of(self, files: Mapping[str, Source]) -> dict[str, Any]:
        """Return what a record says of its input files, which go by role."""
        checksums, stamps = self.checksums, self.checksums.stamps
        return {
            "Inputs": {role: self.links.uri(file) for role, file in files.items()},
            "Checksums": {r: known for r, f in files.items() if (known := checksums.known(f.path))},
            "Stamps": {role: stamps[f.path] for role, f in files.items() if f.path in stamps},
        }

    def records(self, unit: str) -> dict[Path, Record]:
        """Return the records of a unit's finished steps."""
        if unit not in self._records:
            self.refresh(unit)
        return self._records[unit]

    def attempts(self, unit: str) -> list[Record]:
        """Return a unit's finished steps and its failed ones."""
        return [*self.records(unit).values(), *self._failures(unit).values()]

    def refresh(self, unit: str) -> None:
        """Take in what this job's workers, or other jobs, have written."""
        earlier, self._records[unit], self._notes[unit] = self._records.get(unit, {}), {}, {}
        place = "" if unit == TOP else GROUP if unit == GROUP_TESTS else unit
        found = (
            self.root.glob("[!.]*.json") if unit == TOP else (self.root / place).rglob("[!.]*.json")
        )
        own = (p for p in found if _RECORD.search(p.stem) and unit_of(place, p.name) == unit)
        for path in sorted(own):
            with suppress(OSError):  # Another job is replacing it.
                status = path.stat()
                version = status.st_ino, status.st_mtime_ns, status.st_size
                is_same = self._versions.get(path) == version and path in earlier
                if record := earlier[path] if is_same else Record.read(path):
                    self._records[unit][path], self._versions[path] = record, version
        with suppress(FileNotFoundError):  # Another job has mended the last problem.
            notes = sorted((self.root / PROBLEMS / unit).glob("[!.]*.json"))
            self._notes[unit] = {path.stem: read_optional(path, quiet=True) for path in notes}

    def forget(self, unit: str) -> None:
        """Free the memory that a unit takes."""
        self._notes.pop(unit, None)
        for path in self._records.pop(unit, ()):
            del self._versions[path]
        self.checksums.forget()
        self.check.sidecars.forget()

    def why_outdated(self, unit: str, record: Record, planned: Record | None = None) -> str | None:
        """Return why a result is not to be used, if so. See `StalenessCheck.why_outdated`."""
        upstream = self.records(unit).get(record.upstream or Path())
        if planned:
            return fault_in_files(record) or self.check.why_outdated(record, upstream, planned)
        name = _note_name(record.title, record.path.name)
        note = {"Result": record.title, "Record": record.digest}
        noted = self._notes[unit].get(name, {})
        reason = noted.get("Reason") if note.items() <= noted.items() else None
        if self.inputs_gone:
            # Format 1 has the mark in its record.
            reason = reason or (record.content.get("Outdated") and "its input has changed since")
        else:
            # Only a job that has searched for the input's mask can tell that this is mended.
            stays = reason == OTHER_MASK and record.source not in self.check.masks
            reason = self.check.why_outdated(record, upstream) or (reason if stays else None)
            self._note(unit, name, note | {"Reason": reason} if reason else {})
        return fault_in_files(record) or reason or None

    def review(self, unit: str) -> Review:
        """Check a unit's fits against their files and inputs."""
        records = [record for record in self.records(unit).values() if record.model]
        faults = {r.path: fault for r in records if (fault := self.why_outdated(unit, r))}
        # Version 0.1 fitted a renamed dataset again, under a second name.
        firsts: dict[object, Record] = {}
        for record in sorted(records, key=lambda r: (r.path in faults, len(r.words))):
            file = self.links.dataset_of(record.source), split_uri(record.source)[1]
            first = firsts.setdefault((file, record.prefix, record.model, record.method), record)
            if first is not record:
                faults[record.path] = f"it is a second result beside {first.title}"
        failures = []
        for name, failure in self._failures(unit).items():
            if self.inputs_gone or self.links.present(failure.source):
                failures.append(failure)
            elif self.links.found(failure.source):
                self._note(unit, name, {})
        uris = {attempt.source: split_uri(attempt.source) for attempt in (*records, *failures)}
        paths = {uri: self.links.last_seen(name) / file for uri, (name, file) in uris.items()}
        told = distinct_names(paths.values())
        return Review(unit, records, faults, failures, {uri: told[p] for uri, p in paths.items()})

    def note_failure(self, unit: str, fit: Record, cause: str, replace: bool = True) -> None:
        """Keep the cause of a failure: one for each input, method, model and resolution."""
        key = [fit.source, fit.model, *filter(None, [fit.method])]
        name = _note_name(f"{fit.prefix}_{fit.model}", key)
        if replace or not self._notes[unit].get(name):
            self._note(unit, name, fit.content | {"Cause": cause})

    def note_success(self, unit: str, fit: Record, is_new: bool) -> None:
        """Drop the failures that a finished fit mends."""
        for name, failure in self._failures(unit, self.links.synonyms(fit.source)).items():
            # A new result at another resolution is the remedy that several errors advise.
            covers = failure.model == fit.model and (is_new or failure.resolution == fit.resolution)
            has_changed = failure.checksums_of_maps != fit.checksums_of_maps
            # So is making maps of a run that was given as maps.
            is_remedy = fit.method and not failure.method
            if is_remedy or (failure.method == fit.method and (covers or has_changed)):
                self._note(unit, name, {})

    def _note(self, unit: str, name: str, note: dict[str, Any]) -> None:
        """Replace a note. An empty one removes it."""
        if note != self._notes[unit].get(name, {}):
            self._notes[unit][name], path = note, self.root / PROBLEMS / unit / f"{name}.json"
            with suppress(OSError):  # A full disk is reported by the step that it stops.
                if self._writable:
                    write_note(path, note) if note else remove_note(path, self.root)

    def _failures(self, unit: str, sources: set[str] | None = None) -> dict[str, Record]:
        self.records(unit)
        failures = {}
        for name, note in self._notes[unit].items():
            with suppress(KeyError):  # The note of an outdated result is no record.
                if sources is None or note["Source"] in sources:
                    failures[name] = Record.of(Path(), {KEY: note})
        return failures

    def _sample(self, given: InputFolders) -> Iterator[Record]:
        """Yield the attempts of a few units, first of participants that the datasets have."""
        present = {f"sub-{label}" for label in list_participants(given.datasets).labels}
        *participants, no_subject, top = self.units()
        participants.sort(key=lambda unit: unit not in present)
        for unit in (top, no_subject, GROUP, GROUP_TESTS, *participants[:_SAMPLED_UNITS]):
            yield from self.attempts(unit)


def _note_name(readable: str, key: object) -> str:
    return f"{readable[:150]}_{digest(key)}"
