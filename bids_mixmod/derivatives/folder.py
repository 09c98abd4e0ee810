"""The output folder as a job knows it: its records, its notes and its links, each read once.

`root.py` explains the places and the units that it is read in.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ..files import identity, write_json
from ..inputs.description import is_ours, read_description
from ..inputs.participants import list_participants
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..names import DESCRIPTION
from .checksums import Checksums
from .links import Links
from .locks import locked
from .moved_datasets import InputFolders, MovedDatasets
from .problems import Problems
from .record import InputFiles, Record
from .root import (
    GROUP,
    NO_SUBJECT,
    PROBLEMS,
    TOP,
    ignore,
    new_description,
    place_in,
    place_in_uri,
    place_of,
)
from .uris import IN_OUTPUT, split_uri

#: How many participants' results are looked at to recognise a dataset.
_SAMPLED_UNITS = 64
#: Outside the group's folder, only sidecars with these endings are read as records, since a large
#: study has very many others.
_RECORD_ENDINGS = ("_metrics.json", "_components.json")


class Verdict(NamedTuple):
    """Why a file that we made is outdated, and what makes it again."""

    reason: str
    command: str

    @property
    def described(self) -> str:
        """The verdict and its remedy, as the end of a sentence that names the file."""
        return f"is outdated, since {self.reason.removesuffix(' since')}; run {self.command} first"


@dataclass
class _Place:
    """What has been read of one place."""

    problems: Problems
    records: dict[Path, Record] = field(default_factory=dict)
    #: By the path of each record, its inode, time and size when it was read.
    versions: dict[Path, tuple[int, int, int]] = field(default_factory=dict)

    @cached_property
    def makers(self) -> dict[str, Record]:
        """The records, by the names of their images and tables."""
        return {name: record for record in self.records.values() for name in record.roles.values()}


class OutputFolder:
    """The records and the notes in an output folder. Call `connect` before checking any result."""

    def __init__(self, root: Path, writable: bool = True) -> None:
        self.root = root
        self.writable = writable
        self.checksums = Checksums()
        self.sidecars = Sidecars(quiet=True)
        #: By the URI of each input that this job has searched a mask for, that mask's checksum.
        self.masks: dict[str, str | None] = {}
        #: The group's records whose inputs this job has just read, so that they cannot differ.
        self.settled: set[Path] = set()
        self._places: dict[str, _Place] = {}
        self._visited = ""  #: the last place that was read only for a verdict
        #: By place and file name.
        self._verdicts: dict[str, dict[str, Verdict | None]] = defaultdict(dict)
        self._input_folders: InputFolders | None = None
        self._other_outputs: dict[Path, OutputFolder | None] = {}

    def connect(self, input_folders: InputFolders, fitting: bool = False) -> None:
        """Find the datasets of earlier results, and with `fitting`, link those that are new."""
        self._input_folders = self._input_folders or input_folders

        def link() -> dict[str, Any] | None:
            self.links = Links(self.root, read_description(self.root))
            finder = MovedDatasets(self.links, self.checksums, lambda: self._sample(input_folders))
            finder.settle(input_folders)
            self.links.add(input_folders.datasets if fitting else (), input_folders.loose)
            return new_description(self.root, self.links.fields())

        if self.writable:
            ignore(self.root)
        if not link() or not self.writable:
            return
        with locked(self.root, [DESCRIPTION]):
            description = link()  # Once more, since another job may have added links meanwhile.
            if description:
                write_json(self.root / DESCRIPTION, description)

    def describe(self, files: Mapping[str, Source]) -> InputFiles:
        """Return what a record says of one input and its companions, which go by role."""
        uris, checksums, stamps = {}, {}, {}
        for role, file in files.items():
            uris[role] = self.links.uri(file)
            checksum = self.checksums.known(file.path)
            if checksum:
                checksums[role] = checksum
            if file.path in self.checksums.stamps:
                stamps[role] = self.checksums.stamps[file.path]
        if self._lies_outside(uris["Source"]):
            self.inputs_gone = False
        return InputFiles(uris, checksums, stamps)

    @cached_property
    def inputs_gone(self) -> bool:
        """Whether no input of any result is left, so that there is nothing to compare with."""
        if not any(link.place for link in self.links.by_name.values()):
            return True
        for place in (*self.units(), GROUP):
            for attempt in self._attempts_in(place):
                if self._lies_outside(attempt.source) and self.links.present(attempt.source):
                    return False
            if len(self._places) > 2 * _SAMPLED_UNITS:
                del self._places[place]
        return True

    def participants(self) -> list[str]:
        """Return the participants who may have results or failures, such as `sub-01`."""
        folders = [*self.root.glob("sub-*/"), *(self.root / PROBLEMS).glob("sub-*/")]
        return sorted({folder.name for folder in folders if folder.is_dir()})

    def units(self) -> list[str]:
        """Return the units that may hold results or failures, apart from the group's."""
        return [*self.participants(), NO_SUBJECT, TOP]

    def group_units(self) -> list[str]:
        """Return the units of the group's results and failures."""
        return sorted({attempt.unit for attempt in self._attempts_in(GROUP)})

    def records_in(self, place: str) -> dict[Path, Record]:
        """Return the records of the finished steps in a place, by their paths."""
        return self._place(place).records

    def records(self, unit: str) -> list[Record]:
        """Return the records of a unit's finished steps, in the order of their names."""
        records = self.records_in(place_of(unit)).values()
        return [record for record in records if _belongs_to(record, unit)]

    def failures(self, unit: str) -> list[Record]:
        """Return the records of a unit's failed steps."""
        return [failure for failure in self.problems(unit).failures() if _belongs_to(failure, unit)]

    def problems(self, unit: str) -> Problems:
        """Return the notes of the place that a unit lies in."""
        return self._place(place_of(unit)).problems

    def record_at(self, path: Path) -> Record | None:
        """Return the record in this file of the output, if it is one."""
        return self.records_in(place_in(self.root, path)).get(path)

    def upstream_of(self, record: Record) -> Record | None:
        """Return the record of the earlier step that made a result's maps, if there is one."""
        return self.record_at(record.upstream) if record.upstream else None

    def noted_reason(self, record: Record) -> str | None:
        """Return why a result was last found to be outdated, if it was."""
        return self._place(place_in(self.root, record.path)).problems.reason(record)

    def maker_of(self, path: Path) -> Record | None:
        """Return the record of the step that wrote an image or a table of the output."""
        return self._place(place_in(self.root, path)).makers.get(path.name)

    def verdict_on(self, uri: str, why_outdated: Callable[[Record], str | None]) -> Verdict | None:
        """Return the verdict on the step that wrote a file of the output. Each is judged once.

        The inputs of a group's result lie in all participants' folders, so the records that are
        read for this alone are kept for one participant at a time.
        """
        place, name = _place_and_name(uri)
        if name not in self._verdicts[place]:
            if place not in self._places and place != GROUP:
                self._places.pop(self._visited, None)
                self._visited = place
            maker = self._place(place).makers.get(name)
            if maker:
                self.keep_verdict(place, maker, why_outdated(maker))
        return self._verdicts[place].get(name)

    def keep_verdict(self, place: str, record: Record, reason: str | None) -> None:
        """Remember why the files of a result are outdated, or with None that they are current."""
        verdict = Verdict(reason, record.command) if reason else None
        self._verdicts[place] |= dict.fromkeys(record.roles.values(), verdict)

    def take_as_current(self, uris: Iterable[str]) -> None:
        """Remember that a worker has found some files of the output to be current."""
        for place, name in map(_place_and_name, uris):
            self._verdicts[place][name] = None

    def output_holding(self, uri: str) -> "OutputFolder | None":
        """Return the output of ours that a file lies in: this one, another one, or none."""
        if uri.startswith(IN_OUTPUT):
            return self
        link = self.links.by_name.get(uri.split(":", 2)[1])
        return self.other_output(link.place) if link and link.place else None

    def other_output(self, dataset: Path) -> "OutputFolder | None":
        """Return an input dataset as an output folder to read, if bids-mixmod has written it."""
        if dataset not in self._other_outputs:
            other = None
            if is_ours(read_description(dataset)):
                folders = self._input_folders or InputFolders()
                datasets = [d for d in folders.datasets if identity(d) != identity(dataset)]
                other = OutputFolder(dataset, writable=False)
                other.connect(folders._replace(datasets=datasets))
            self._other_outputs[dataset] = other
        return self._other_outputs[dataset]

    def refresh(self, unit: str) -> None:
        """Take in what this job's workers, or other jobs, have written where a unit lies."""
        place = place_of(unit)
        self._places[place] = self._read(place)
        self._verdicts.pop(place, None)
        self._verdicts.pop(GROUP, None)

    def forget(self, unit: str) -> None:
        """Free the memory that a unit's records and the checksums of its inputs take."""
        self._places.pop(unit, None)
        self.checksums.forget()
        self.sidecars.forget()

    def _place(self, place: str) -> _Place:
        if place not in self._places:
            self._places[place] = self._read(place)
        return self._places[place]

    def _read(self, place: str) -> _Place:
        """Read the records and the notes of a place. Unchanged records are not read again."""
        earlier = self._places.get(place)
        found = _Place(Problems(self.root, place, self.writable))
        for path in self._sidecars_in(place):
            with suppress(OSError):  # Another job is replacing it.
                status = path.stat()
                version = status.st_ino, status.st_mtime_ns, status.st_size
                if earlier and earlier.versions.get(path) == version:
                    record = earlier.records.get(path)
                else:
                    record = Record.read(path)
                found.versions[path] = version
                # A record without inputs is of a table, which is found through its result.
                if record and record.inputs:
                    found.records[path] = record
        return found

    def _sidecars_in(self, place: str) -> list[Path]:
        """List the sidecars in a place that may be records."""
        if place == GROUP:
            return sorted((self.root / GROUP).glob("[!.]*.json"))
        if place == TOP:
            paths = self.root.glob("[!.]*.json")
        else:
            paths = (self.root / place).rglob("[!.]*.json")
        return sorted(path for path in paths if path.name.endswith(_RECORD_ENDINGS))

    def _attempts_in(self, place: str) -> list[Record]:
        """Return the finished steps in a place, and the failed ones."""
        return [*self.records_in(place).values(), *self._place(place).problems.failures()]

    def _lies_outside(self, uri: str) -> bool:
        """Tell whether a file is none of this output's. The group's folder has a link too."""
        dataset = split_uri(uri)[0]
        return bool(dataset) and dataset != self.links.name_at(self.root / GROUP)

    def _sample(self, input_folders: InputFolders) -> Iterator[Record]:
        """Yield the attempts of a few places, first of participants that the datasets have."""
        present = {f"sub-{label}" for label in list_participants(input_folders.datasets).labels}
        participants = sorted(self.participants(), key=lambda unit: unit not in present)
        for place in (TOP, NO_SUBJECT, GROUP, *participants[:_SAMPLED_UNITS]):
            yield from self._attempts_in(place)


def _place_and_name(uri: str) -> tuple[str, str]:
    return place_in_uri(uri) or TOP, uri.removeprefix(IN_OUTPUT).rpartition("/")[2]


def _belongs_to(record: Record, unit: str) -> bool:
    """Tell whether a record from the place of a unit is that unit's. Only the group has several."""
    return place_of(unit) != GROUP or record.unit == unit
