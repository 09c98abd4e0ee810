"""Sorting a study's files into sets that are tested together, with one map for each participant.

Only repeats are averaged: maps that differ in their session, run, acquisition or direction alone.
Anything else that tells one participant's maps apart, such as a folder, a FitLins node or a free
prefix, makes them different analyses. What differs only between participants, such as the folders
of two sites, does not.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..errors import InputError, listed
from ..extensions import split_extension
from ..inputs.plain import distinct_names
from ..names import loose_label, sums_up
from ..values import DIFFERENCE_ENTITIES
from .columns import in_order
from .participant_file import NODE, REPEATS, ParticipantFile
from .path_ids import plain_label

_Key = TypeVar("_Key", bound=Hashable)


class Difference(NamedTuple):
    """Each participant's maps with the `first` label of an entity, minus those with the other."""

    entity: str  #: such as `session`
    first: str
    second: str

    @property
    def key(self) -> str:
        """The entity as file names have it."""
        return DIFFERENCE_ENTITIES[self.entity]

    def side_of(self, file: ParticipantFile) -> int | None:
        """Return 0 for a file that is subtracted, 1 for one that it is subtracted from, or None."""
        return self.side_of_label(file.entities.get(self.key, ""))

    def side_of_label(self, label: str) -> int | None:
        """Return the same for a label of the entity, however that is spelt."""
        sides = [plain_label(side, self.key) for side in (self.second, self.first)]
        label = plain_label(label, self.key)
        return sides.index(label) if label in sides else None

    def __str__(self) -> str:
        return f"{self.entity} {self.first} minus {self.entity} {self.second}"


@dataclass
class MapSet:
    """Files whose maps correspond across participants: one contrast, or one set of networks."""

    files: list[ParticipantFile]  #: also those that cannot be used
    difference: Difference | None
    #: What tells it from other analyses, each with a participant who has maps of another too.
    marks: dict[str, str]
    #: All usable files of its kind that the user has selected, whatever became of them.
    selected: list[ParticipantFile]
    #: By participant, the files to average: one list, or those to subtract and then the others.
    runs: dict[str, list[list[ParticipantFile]]] = field(default_factory=dict)
    #: Why each other participant with a file in the set has no map.
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def files_in_use(self) -> list[ParticipantFile]:
        """The files of all `runs`."""
        return [file for sides in self.runs.values() for side in sides for file in side]

    @property
    def origins(self) -> dict[str, int]:
        """How many participants each folder or the like brings, if the maps come from several."""
        marks = {participant: sides[0][0].marks for participant, sides in self.runs.items()}
        counts = Counter(mark for of_one in marks.values() for mark in set(of_one))
        differing = [mark for mark, count in counts.items() if 1 < count < len(marks)]
        names = dict(zip(differing, shortened(differing), strict=True))
        origins = Counter(
            "/".join(filter(None, map(names.get, of_one))) or "others" for of_one in marks.values()
        )
        return dict(origins) if 1 < len(origins) <= len(marks) / 2 else {}

    def averaged(self, participants: Iterable[str]) -> dict[str, list[str]]:
        """Return the labels that are averaged for any of these participants, by kind of repeat."""
        labels: dict[str, set[str]] = defaultdict(set)
        for files in (side for participant in participants for side in self.runs[participant]):
            for key, name in REPEATS.items():
                found = {file.entities.get(key, "none") for file in files}
                if len(found) > 1:
                    labels[name] |= found
        names = filter(labels.__contains__, REPEATS.values())
        return {name: list(map(str, in_order(labels[name]))) for name in names}


class Sorting(NamedTuple):
    """What has become of a study's files."""

    map_sets: list[MapSet]
    left: dict[ParticipantFile, str]  #: the files in no set, each with the reason
    warnings: list[str]


def sort_files(
    files: Sequence[ParticipantFile], difference: Difference | None, pairs_sessions: bool = False
) -> Sorting:
    """Sort files into sets. Raise an InputError if there is none, or if two files are in doubt.

    With `pairs_sessions`, the difference is that of whichever two sessions a kind of file has.
    The participants keep the order of the `files`.
    """
    sorting = Sorting([], {}, [])
    unpaired = []
    free_key = difference.key if difference else ""
    by_kind = _grouped(files, lambda f: frozenset(i for i in f.kind.items() if i[0] != free_key))
    for of_kind in by_kind.values():
        try:
            paired = _two_sessions(of_kind) if pairs_sessions else difference
            paired = _as_files_spell(paired, of_kind) if paired else None
        except InputError as error:
            unpaired.append(f"{error} The maps are like {of_kind[0]}.")
            sorting.left.update(dict.fromkeys(of_kind, "its kind of map has no such difference"))
            continue
        _sort_kind(of_kind, paired, sorting)
    if unpaired and not sorting.map_sets:
        raise InputError(unpaired[0])
    sorting.warnings.extend(f"{text} They are left out." for text in unpaired)
    return sorting


def shortened(marks: Collection[str]) -> list[str]:
    """Return marks as messages give them: a dataset by as much of its path as tells it apart."""
    names = distinct_names(map(Path, marks))
    return [names[Path(mark)] for mark in marks]


def _sort_kind(
    files: Sequence[ParticipantFile], difference: Difference | None, sorting: Sorting
) -> None:
    """Add to the `sorting` one set for each analysis among files of one kind."""

    def side_of(file: ParticipantFile) -> int | None:
        return difference.side_of(file) if difference else 0

    rivals = []  # Each list has one participant's files on one side of any difference.
    for (_, side), of_side in _grouped(files, lambda f: (f.participant, side_of(f))).items():
        if side is None:
            sorting.left.update(dict.fromkeys(of_side, f"it is no part of {difference}"))
        else:
            rivals.append(_highest_level(of_side, sorting.left))
    telling = _telling_marks(rivals)
    kept = [file for of_side in rivals for file in of_side]
    selected = [file for file in files if not file.fault]

    analyses = _grouped(kept, lambda file: frozenset(telling.keys() & file.marks))
    for of_analysis in analyses.values():
        marks = {mark: telling[mark] for mark in of_analysis[0].marks if mark in telling}
        map_set = MapSet(of_analysis, difference, marks, selected)
        for of_participant in _grouped(of_analysis, lambda file: file.participant).values():
            _add_participant(map_set, of_participant, sorting)
        sorting.map_sets.append(map_set)


def _add_participant(map_set: MapSet, files: Sequence[ParticipantFile], sorting: Sorting) -> None:
    """Give a participant's files their place in a set, or say why they have no map there."""
    participant, difference = files[0].participant, map_set.difference
    usable = [file for file in files if not file.fault]
    sides, lacking = [usable], ""
    if difference:
        sides = [[file for file in usable if difference.side_of(file) == side] for side in (0, 1)]
        lacking = difference.first if sides[0] else difference.second
    if not usable:
        map_set.left_out[participant] = files[0].fault
    elif difference and not all(sides):
        map_set.left_out[participant] = f"no map of {difference.entity} {lacking}"
    else:
        map_set.runs[participant] = [_repeats(side, sorting) for side in sides]


def _highest_level(
    files: Sequence[ParticipantFile], left: dict[ParticipantFile, str]
) -> list[ParticipantFile]:
    """Leave out the maps of runs and sessions that another map of the participant sums up.

    That map must be of the same model, in which FitLins gives each level a node.
    """

    def model_of(file: ParticipantFile) -> list[str]:
        return [mark for mark in file.marks if not mark.startswith(NODE)]

    kept = []
    for file in files:
        of_model = (other for other in files if model_of(other) == model_of(file))
        sums = [other for other in of_model if sums_up(other.repeat, file.repeat)]
        if any(not other.fault for other in sums):
            left[file] = f"{sums[0].source.path.name} sums it up"
        else:
            kept.append(file)
    return kept


def _telling_marks(rivals: Sequence[Sequence[ParticipantFile]]) -> dict[str, str]:
    """Return the marks that tell a participant's maps apart, each with such a participant.

    A mark that one participant alone has, such as a date, names no analysis.
    """
    differing: dict[str, str] = {}
    holders = defaultdict(set)
    for files in rivals:
        marks, participant = [set(file.marks) for file in files], files[0].participant
        for mark in set.union(*marks):
            holders[mark].add(participant)
            if not all(mark in of_file for of_file in marks):
                differing.setdefault(mark, participant)
    return {mark: participant for mark, participant in differing.items() if len(holders[mark]) > 1}


def _repeats(files: Sequence[ParticipantFile], sorting: Sorting) -> list[ParticipantFile]:
    """Return one participant's files to average. Refuse two that are no repeats of each other."""
    by_repeat: dict[object, ParticipantFile] = {}
    for file in files:
        repeat = frozenset((key, plain_label(label, key)) for key, label in file.repeat.items())
        first = by_repeat.setdefault(repeat, file)
        if first is file:
            continue
        if _loose_path(first) != _loose_path(file):
            raise InputError(
                f"{first} and {file} are both of {file.participant}, and nothing says that they "
                "are repeats. Leave one out, or tell them apart by run-1 and run-2 in their names "
                "or by a column run or session in a table of the files."
            )
        sorting.left[file] = f"{first.source.path.name} is taken in its place"
        sorting.warnings.append(f"{file} is left out: {sorting.left[file]}.")
    return list(by_repeat.values())


def _loose_path(file: ParticipantFile) -> object:
    """Return what is equal for one map in two formats, or under `res-2` and `res-02`."""
    path = file.source.path
    return path.parent, loose_label(split_extension(path.name)[0]), file.volume


def _two_sessions(files: Sequence[ParticipantFile]) -> Difference:
    sessions = _labels(files, "ses")
    if len(sessions) != 2:
        remedy = "Names need ses-LABEL"
        if sessions[2:]:
            remedy = f"Choose two, as with --difference session {sessions[1]} {sessions[0]}"
        raise InputError(
            f"The test of session needs two sessions, and the maps have {len(sessions)}: "
            f"{listed(sessions) or 'none'}. {remedy}."
        )
    return Difference("session", sessions[1], sessions[0])


def _as_files_spell(difference: Difference, files: Sequence[ParticipantFile]) -> Difference:
    """Return a difference with the labels that the files have, or refuse one that they lack."""
    entity, key = difference.entity, difference.key
    labels = _labels(files, key)
    spellings = {plain_label(label, key): label for label in labels}
    found = []
    for label in (difference.first, difference.second):
        if plain_label(label, key) not in spellings:
            remedy = f"Choose from: {listed(labels)}" if labels else f"Names need {key}-LABEL"
            raise InputError(f"--difference: no map is of {entity} {label}. {remedy}.")
        found.append(spellings[plain_label(label, key)])
    if found[0] == found[1]:
        raise InputError(f"--difference names {entity} {found[0]} twice. Give two labels.")
    return Difference(entity, *found)


def _labels(files: Sequence[ParticipantFile], key: str) -> list[str]:
    """Return the labels of an entity in order, each in one spelling."""
    labels = in_order(file.entities[key] for file in files if key in file.entities)
    return list({plain_label(str(label), key): str(label) for label in labels}.values())


def _grouped(
    files: Iterable[ParticipantFile], key: Callable[[ParticipantFile], _Key]
) -> dict[_Key, list[ParticipantFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return dict(groups)
