"""A study in plain files: whose each one is, and which row of the table belongs to it.

A row is matched to its file by a column of paths, or else by an ID that is in the file's path. Only
the volumes of a stack, which is a 4D file of all participants, go by the order of the rows.
"""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..errors import InputError, listed
from ..extensions import split_extension
from ..files import absolute
from ..images.formats import open_maps
from ..inputs.map_names import why_unsigned
from ..inputs.source import Source
from ..names import loose_label
from ..settings import Settings
from ..tables import Row, Table, is_missing, plain_name, read_table
from .cells import Cell
from .map_sets import Difference
from .participant_file import REPEATS, ParticipantFile, layout_of
from .participant_table import ID_COLUMNS, SESSION_COLUMNS, ParticipantRows, Tables
from .path_ids import entities_of, ids_in, participants_in, without_entities, words_of
from .plan import StudyPlan

LOGGER = logging.getLogger(__name__)
_FILE_COLUMNS = ("file", "filename", "file_name", "filepath", "file_path", "path")
#: By entity, the columns that give it in a table with a row for each file or volume.
_ENTITY_COLUMNS = {
    "ses": SESSION_COLUMNS,
    "run": ("run", "run_id"),
    "acq": ("acquisition", "acq"),
    "task": ("task",),
    "contrast": ("contrast",),
}
_NO_TABLE = "Give one with --table, or to GroupTest as participants_file."


class _Map(NamedTuple):
    """One file or volume, while it is being matched."""

    source: Source
    path: str  #: below the folder that holds all files, and without its extension
    entities: dict[str, str]
    participant: str = ""
    volume: int | None = None
    row: Row | None = None


def plan_plain_study(sources: Sequence[Source], settings: Settings) -> StudyPlan:
    """Return the tests of some files. Raise an InputError where it is in doubt whose they are."""
    sources = _signed(sources)
    top = Path(os.path.commonpath([source.path.parent for source in sources]))
    paths = [split_extension(source.path.relative_to(top).as_posix())[0] for source in sources]
    maps = list(map(_Map, (replace(s, dataset=top) for s in sources), paths, entities_of(paths)))
    table = read_table(settings.table) if settings.table else None
    named = _named_by_paths(maps, top)

    rows = None
    if _are_stacks(maps, table):
        maps, rows = _volumes(maps, table)
    elif table and table.columns(*_FILE_COLUMNS):
        maps, rows = _by_file_column(named, table)
    elif table:
        maps, rows = _by_ids(named, table)
    else:
        maps = named
    difference = Difference(*settings.difference) if settings.difference else None
    files = [_as_file(entry, difference) for entry in maps]
    absent = dict.fromkeys(rows.by_participant if rows else (), "no such map")
    return StudyPlan(files, Tables([rows] if rows else [], absence=_NO_TABLE), settings, absent)


def _signed(sources: Sequence[Source]) -> list[Source]:
    """Return the sources but those whose names say that they have no sign, and warn of these."""
    reasons = {source.path: why_unsigned(source) for source in sources}
    unsigned = [f"{path} ({reason})" for path, reason in reasons.items() if reason]
    text = f"A test needs signed maps, and these are none: {listed(unsigned, 2)}."
    if len(unsigned) == len(sources):
        raise InputError(f"{text} Give the effect maps of a t contrast.")
    if unsigned:
        LOGGER.warning("%s They are left out.", text)
    return [source for source in sources if not reasons[source.path]]


def _named_by_paths(maps: Sequence[_Map], top: Path) -> list[_Map]:
    """Give each map the participant that its path names."""
    if all("sub" in entry.entities for entry in maps):
        names = [f"sub-{entry.entities['sub']}" for entry in maps]
    else:
        names = participants_in([entry.path for entry in maps])
        above = [folder for folder in top.parts if re.fullmatch(r"sub-[A-Za-z]*\d+", folder)]
        names = above[-1:] * len(maps) or names
    return [entry._replace(participant=name) for entry, name in zip(maps, names, strict=True)]


def _are_stacks(maps: Sequence[_Map], table: Table | None) -> bool:
    """Tell whether the files' volumes are participants, and not each participant's several maps.

    They are if no path names a participant, and the files are under three or differ in nothing but
    their contrast or session.
    """
    if any("sub" in entry.entities for entry in maps):
        return False
    if any(open_maps(entry.source.path).count == 1 for entry in maps):
        return False
    if len(maps) < 3:
        return True
    is_listed = table and table.columns(*_FILE_COLUMNS)
    rests = {without_entities(entry.path, ("contrast", *REPEATS)) for entry in maps}
    return len(rests) == 1 and not is_listed


def _volumes(
    stacks: Sequence[_Map], table: Table | None
) -> tuple[list[_Map], ParticipantRows | None]:
    """Return a map for each volume of the stacks, with the rows of the table in their order."""
    counts = {stack.source.path: open_maps(stack.source.path).count for stack in stacks}
    count = len(table.filled_rows) if table else next(iter(counts.values()))
    for path, n_volumes in counts.items():
        if n_volumes != count:
            other = f"{table.path} has {count} rows" if table else f"another stack has {count}"
            raise InputError(
                f"{path} has {n_volumes} volumes, and {other}. A stack needs one row for each "
                "volume, in the same order. Write n/a for the values of those to leave out."
            )
    names = [f"volume {number:0{len(str(count))}}" for number in range(1, count + 1)]
    maps = [
        stack._replace(participant=name, volume=volume)
        for stack in stacks
        for volume, name in enumerate(names)
    ]
    if not table:
        return maps, None
    return _with_rows(maps, table.filled_rows * len(stacks), table, [], is_ordered=True)


def _by_file_column(maps: Sequence[_Map], table: Table) -> tuple[list[_Map], ParticipantRows]:
    """Match each row to the file whose path is, or ends in, the one in the row."""
    place = table.columns(*_FILE_COLUMNS)[0]
    by_ending = defaultdict(list)
    for index, entry in enumerate(maps):
        parts = _parts_of(entry.source.path.as_posix())
        for start in range(len(parts)):
            by_ending[parts[start:]].append(index)

    rows: list[Row | None] = [None] * len(maps)
    unmatched = []
    for row in table.filled_rows:
        cell = Cell(table, table.names[place], row.line, row.cells[place])
        if is_missing(cell.text):
            continue
        written = cell.text.replace("\\", "/")
        from_table = _parts_of(absolute(table.path.parent / written).as_posix())
        found = by_ending.get(from_table) or by_ending.get(_parts_of(written), [])
        found = found or _in_folder(maps, written, table.path.parent)
        if len(found) > 1:
            names = listed([maps[index].path for index in found], 3)
            raise cell.error(f", which fits {names}. Write more of the path.")
        if not found:
            unmatched.append(cell)
            continue
        earlier = rows[found[0]]
        if earlier:
            raise cell.error(f", and line {earlier.line} has that file too. Give it one row.")
        rows[found[0]] = row
    without_row = [entry for entry, row in zip(maps, rows, strict=True) if not row]
    if unmatched and without_row:
        raise unmatched[0].error(
            f", which is none of the given files, and {without_row[0].source.path} has no row. "
            "Write each path as it is, or as it ends."
        )
    return _with_rows(maps, rows, table, [place])


def _in_folder(maps: Sequence[_Map], written: str, base: Path) -> list[int]:
    """Return the maps that lie in a folder which a row names, such as a FEAT folder."""
    folder = absolute(base / written)
    if not folder.is_dir():
        return []
    return [index for index, entry in enumerate(maps) if entry.source.path.is_relative_to(folder)]


def _parts_of(path: str) -> tuple[str, ...]:
    """Return the folders and the name in a path, without its extension or SPM's `,1`."""
    return PurePosixPath(split_extension(re.sub(r",\d+$", "", path))[0]).parts


def _with_rows(
    maps: Sequence[_Map],
    rows: Sequence[Row | None],
    table: Table,
    key_places: Sequence[int],
    is_ordered: bool = False,
) -> tuple[list[_Map], ParticipantRows]:
    """Give each map its own row, with the ID, the session and so on that the row has."""
    places = {key: table.columns(*names) for key, names in _ENTITY_COLUMNS.items()}
    places = {"sub": table.columns(*ID_COLUMNS)} | places
    matched = []
    by_participant = defaultdict(list)
    for entry, row in zip(maps, rows, strict=True):
        if row:
            cells = {key: row.cells[found[0]] for key, found in places.items() if found}
            stated = {key: " ".join(text.split()) for key, text in cells.items()}
            stated = {key: text for key, text in stated.items() if not is_missing(text)}
            participant = stated.pop("sub", entry.participant)
            entry = entry._replace(participant=participant, entities=entry.entities | stated)
            by_participant[participant].append(row)
        matched.append(entry._replace(row=row))
    key_places = [*key_places, *(found[0] for found in places.values() if found)]
    keys = [plain_name(table.names[place]) for place in key_places]
    return matched, ParticipantRows(table, dict(by_participant), keys, is_ordered)


def _by_ids(maps: Sequence[_Map], table: Table) -> tuple[list[_Map], ParticipantRows]:
    """Match the rows to the files by the IDs in their paths."""
    id_places = table.columns(*ID_COLUMNS)
    if id_places and all("sub" in entry.entities for entry in maps):
        rows = ParticipantRows.by_label(table, {entry.participant for entry in maps})
        if rows.by_participant:
            return list(maps), rows

    # Another column serves only if it holds names: any numbers might be in the paths by chance.
    for place in id_places or _columns_of_names(table):
        by_id = defaultdict(list)
        for row in table.rows:
            if not is_missing(row.cells[place]):
                by_id[" ".join(row.cells[place].split())].append(row)
        try:
            ids = ids_in([entry.path for entry in maps], by_id)
        except InputError as error:
            raise InputError(f"In column {table.names[place]} of {table.path}, {error}") from None
        without_row = [entry for entry, found in zip(maps, ids, strict=True) if not found]
        if len(without_row) < len(maps) / 2 and len(set(ids) - {None}) > 2:
            _require_no_leftovers(table, place, without_row, by_id.keys() - set(ids))
            named = [e._replace(participant=i or e.path) for e, i in zip(maps, ids, strict=True)]
            places = [place, *table.columns(*SESSION_COLUMNS)]
            keys = [plain_name(table.names[place]) for place in places]
            return named, ParticipantRows(table, dict(by_id), keys)
    raise InputError(
        f"The rows of {table.path} cannot be matched to the files, such as {maps[0].source.path}. "
        "Give it a column file with each map's path, or a column participant_id with IDs that are "
        "in the paths. Only the volumes of one 4D file go by the order of the rows."
    )


def _require_no_leftovers(
    table: Table, place: int, without_row: Sequence[_Map], without_file: set[str]
) -> None:
    """Refuse if both a file and a row are left over, since the IDs may then be shifted."""
    if not (without_row and without_file):
        return
    row = next(row for row in table.rows if " ".join(row.cells[place].split()) in without_file)
    raise Cell(table, table.names[place], row.line, row.cells[place]).error(
        f", which is in no file's path, and {without_row[0].source.path} has no row. Correct the "
        "ID, or give that file a row with n/a, or add a column file with each map's path."
    )


def _columns_of_names(table: Table) -> list[int]:
    """Return the places of the columns in which most cells differ, and all have letters."""
    places = []
    for place in range(len(table.names)):
        texts = [row.cells[place] for row in table.filled_rows]
        if len(set(texts)) > len(texts) / 3 and all(re.search(r"[^\W\d]", t) for t in texts):
            places.append(place)
    return places


def _as_file(entry: _Map, difference: Difference | None) -> ParticipantFile:
    """Return a matched map with its marks: the words of its path that name no repeat."""
    entities = {key: label for key, label in entry.entities.items() if key != "sub"}
    words = words_of(without_entities(entry.path, ("sub", *REPEATS)))
    if difference and difference.side_of_label(entities.get(difference.key, "")) is None:
        # A label may be a plain part of the path, as `pre` or `con_0002` are.
        whole = f" {loose_label(entry.path)} "
        labels = [label for label in difference[1:] if f" {loose_label(label)} " in whole]
        if len(labels) == 1 and not labels[0].isdecimal():
            entities[difference.key] = labels[0]

    repeats = {loose_label(entities[key]) for key in REPEATS if key in entities}
    marks = [word for word in words if loose_label(word) not in repeats]
    # What a row says of the contrast or the task tells analyses apart as a path would.
    for key in ("task", "contrast") if entry.row else ():
        if key in entities and loose_label(entities[key]) not in loose_label(entry.path):
            marks.append(entities[key])
    kind = {"layout": layout_of(entry.source.name)}
    return ParticipantFile(
        entry.source, entry.participant, entities, kind, tuple(marks), entry.volume, entry.row
    )
