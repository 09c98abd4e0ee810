"""The output folder, read once, which answers planning, the reports and the group level.

It is read in units, each with a page: a participant's folder, `no-subject`, and the top.
The fits of a group ICA are a unit too, but `units` leaves it out: its inputs are our own.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from ..files import digest
from ..inputs.description import read_description
from ..inputs.index import list_participants
from ..inputs.plain import distinct_names
from .checksums import Checksums
from .links import Links
from .moved_datasets import InputFolders, MovedDatasets
from .problems import Notes
from .records import Attempt, Record, split_uri
from .root import NO_SUBJECT, PROBLEMS, describe
from .staleness import StalenessCheck

#: The unit of the results that lie in the output folder itself.
TOP = "report"
#: How many participants' results are looked at to recognise a dataset.
_SAMPLED_UNITS = 64


def unit_of(folder: str) -> str:
    """Return the unit that a folder of the output belongs to."""
    return folder.partition("/")[0] or TOP


@dataclass(frozen=True)
class Review:
    """How one unit stands."""

    unit: str
    records: list[Record]  #: of all its fits, in the order of their names
    faults: dict[Path, str]  #: why a record's result is not to be used
    failures: list[Attempt]
    names: dict[str, str]  #: by URI, as much of each input's path as tells it from the others

    def fault_text(self, record: Record) -> str:
        """Name a result that is not to be used, with its input and the reason."""
        return f"{record.title}, of {self.names[record.source]}: {self.faults[record.path]}."

    def failure_texts(self, wanted: Callable[[Attempt], bool] = bool) -> list[str]:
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
    """Unless `writable`, nothing is written. Call `connect` before anything else."""

    def __init__(self, root: Path, writable: bool = True) -> None:
        self.root, self._writable = root, writable
        self.checksums = Checksums()
        self._records: dict[str, dict[Path, Record]] = {}
        self._versions: dict[Path, tuple[int, int, int]] = {}
        self._notes: dict[str, Notes] = {}

    def connect(self, given: InputFolders, fitting: bool = False) -> None:
        """Find the datasets of earlier results, and with `fitting`, add those that are new."""
        while True:
            before = read_description(self.root)
            self.links = Links(self.root, before)
            MovedDatasets(self.links, self.checksums, lambda: self._some(given)).settle(given)
            if fitting:
                self.links.add(given.datasets, given.loose)
            # If a sibling job was quicker, its links come first.
            if not self._writable or describe(self.root, before, self.links.fields()):
                break
        self.currency = StalenessCheck(self.links, self.checksums)
        if fitting:
            self.inputs_gone = False

    def units(self) -> list[str]:
        """Return the units that may hold results or failures."""
        folders = [*self.root.glob("sub-*/"), *(self.root / PROBLEMS).glob("sub-*/")]
        return [*sorted({folder.name for folder in folders if folder.is_dir()}), NO_SUBJECT, TOP]

    @cached_property
    def inputs_gone(self) -> bool:
        """Whether no input of any result is left, so that there is nothing to compare with."""
        for unit in self.units() if any(k.place for k in self.links.by_name.values()) else ():
            if any(self.links.present(attempt.source) for attempt in self.attempts(unit)):
                return False
            if len(self._records) > 2 * _SAMPLED_UNITS:
                self.forget(unit)
        return True

    def records(self, unit: str) -> dict[Path, Record]:
        """Return the records of a unit's fits and derivations."""
        if unit not in self._records:
            self.refresh(unit)
        return self._records[unit]

    def attempts(self, unit: str) -> list[Attempt]:
        """Return a unit's records and failures."""
        return [*self.records(unit).values(), *self._failures(unit).values()]

    def refresh(self, unit: str) -> list[Path]:
        """Take in what this run's workers or sibling jobs have written, and return its records."""
        earlier, records = self._records.get(unit, {}), {}
        for path, version in self._listing(unit):
            same = self._versions.get(path) == version
            if record := earlier.get(path) if same else Record.read(path):
                records[path], self._versions[path] = record, version
        self._records[unit] = records
        self._notes.setdefault(unit, Notes(self.root / PROBLEMS / unit, self._writable)).read()
        return [path for path, record in records.items() if record is not earlier.get(path)]

    def forget(self, unit: str) -> None:
        """Free the memory that a unit takes."""
        self._notes.pop(unit, None)
        for path in self._records.pop(unit, ()):
            del self._versions[path]
        self.checksums.forget()
        self.currency.forget()

    def fault(self, unit: str, record: Record) -> str | None:
        """Return why a result is not to be used, if so. What is found of its input is noted."""
        derivation = self.records(unit).get(record.derivation or Path())
        notes, name = self._notes[unit], _note_name(record.title, record.path.name)
        noted = notes.get(name)
        reason = noted.get("Reason") if noted.get("Record") == record.digest else None
        if not self.inputs_gone:
            reason = self.currency.change(record, derivation, reason)
            note = {"Result": record.title, "Record": record.digest, "Reason": reason}
            notes.put(name, note if reason else {})
        elif record.content.get("Outdated"):  # Format 1 notes it there.
            reason = reason or "its input has changed since"
        damaged = record.damaged_files()
        return f"{damaged[0]} is missing or altered" if damaged else reason

    def review(self, unit: str) -> Review:
        """Check a unit's results against their files and inputs."""
        records = [record for record in self.records(unit).values() if record.model]
        faults = {r.path: fault for r in records if (fault := self.fault(unit, r))}
        # Version 0.1 fitted a renamed dataset again, under a second name.
        twins = defaultdict(list)
        for record in sorted(records, key=lambda r: (r.path in faults, len(r.words))):
            file = self.links.dataset_of(record.source), split_uri(record.source)[1]
            twins[file, record.prefix, record.model, record.decomposed].append(record)
        for first, *others in twins.values():
            faults |= {r.path: f"it is a second result beside {first.title}" for r in others}
        failures = []
        for name, failure in self._failures(unit).items():
            if self.inputs_gone or self.links.present(failure.source):
                failures.append(failure)
            elif self.links.found(failure.source):
                self._notes[unit].put(name, {})
        uris = {attempt.source: split_uri(attempt.source) for attempt in (*records, *failures)}
        paths = {uri: self.links.last_seen(name) / file for uri, (name, file) in uris.items()}
        told = distinct_names(paths.values())
        return Review(unit, records, faults, failures, {uri: told[p] for uri, p in paths.items()})

    def note_failure(self, unit: str, attempt: Attempt, cause: str, replace: bool = True) -> None:
        """Keep the cause of a failure: one for each input, method, model and resolution."""
        self.records(unit)
        stem = f"{attempt.prefix}_{attempt.model}"
        name = _note_name(stem, [attempt.source, attempt.model] + ["ica"] * attempt.decomposed)
        if replace or not self._notes[unit].get(name):
            self._notes[unit].put(name, attempt.content | {"Cause": cause})

    def note_result(self, unit: str, attempt: Attempt, is_new: bool) -> None:
        """Drop the failures that a result mends."""
        for name, failure in self._failures(unit, self.links.synonyms(attempt.source)).items():
            if failure.decomposed != attempt.decomposed:
                continue
            # A new result at another resolution is the remedy that several errors advise.
            covers = is_new or failure.resolution == attempt.resolution
            if (
                covers and failure.model == attempt.model
            ) or failure.checksums != attempt.checksums:
                self._notes[unit].put(name, {})

    def _failures(self, unit: str, sources: set[str] | None = None) -> dict[str, Attempt]:
        self.records(unit)
        notes = self._notes[unit].items()
        noted = sorted(
            item for item in notes if sources is None or item[1].get("Source") in sources
        )
        return {name: Attempt(note) for name, note in noted if Attempt(note).is_whole}

    def _some(self, given: InputFolders) -> Iterator[Attempt]:
        """Yield the attempts of a few units, first of participants that the datasets have."""
        present = {f"sub-{label}" for label in list_participants(given.datasets)}
        *participants, no_subject, top = self.units()
        participants.sort(key=lambda unit: unit not in present)
        for unit in (top, no_subject, *islice(participants, _SAMPLED_UNITS)):
            yield from self.attempts(unit)

    def _listing(self, unit: str) -> Iterator[tuple[Path, tuple[int, int, int]]]:
        """Yield the files that may be records, each with what changes when it is rewritten."""
        found = self.root.glob("*.json") if unit == TOP else (self.root / unit).rglob("*.json")
        for path in sorted(p for p in found if p.stem.endswith(("_metrics", "_components"))):
            try:
                status = path.stat()
            except OSError:
                continue  # It is being replaced.
            if not path.name.startswith("."):
                yield path, (status.st_ino, status.st_mtime_ns, status.st_size)


def _note_name(readable: str, key: object) -> str:
    return f"{readable[:150]}_{digest(key)}"
