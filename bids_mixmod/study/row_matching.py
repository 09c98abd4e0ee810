"""Matching the rows of a table to plain files. A match that is in doubt is refused.

A row is matched to its file by a column of paths, or else by an ID that is in the file's path. Only
the volumes of a stack, which is a 4D file of all participants, go by the order of the rows.

Where a column of paths or the order decides, further columns may give each map's participant,
session, run, acquisition, task and contrast. The IDs are in one of `ID_COLUMNS`, or in any column
of names. Several stacks are analyses of their own, or the two sides of a difference.
"""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeAlias

from ..errors import InputError, listed
from ..extensions import split_extension
from ..files import absolute
from ..inputs.source import Source
from ..tables import Row, Table, is_missing
from .cells import Cell
from .participant_table import ID_COLUMNS, SESSION_COLUMNS, ParticipantRows
from .path_ids import has_bids_subject, ids_in, without_entities

LOGGER = logging.getLogger(__name__)
FILE_COLUMNS = ("file", "filename", "file_name", "filepath", "file_path", "path")
#: By entity, the columns that give it in a table with a row for each file or volume.
_ENTITY_COLUMNS = {
    "sub": ID_COLUMNS,
    "ses": SESSION_COLUMNS,
    "run": ("run", "run_id"),
    "acq": ("acquisition", "acq"),
    "task": ("task",),
    "contrast": ("contrast",),
}


class PlainMap(NamedTuple):
    """One file or volume, while it is being matched."""

    source: Source
    path: str  #: its `path_ids.telling_part`
    entities: dict[str, str]
    participant: str = ""
    volume: int | None = None
    row: Row | None = None


#: The maps with their participants, and the table's rows of those.
Matched: TypeAlias = tuple[list[PlainMap], ParticipantRows]


def match_rows(maps: Sequence[PlainMap], table: Table) -> Matched:
    """Match a table's rows to some maps, whose participants are so far those of their paths."""
    if maps[0].volume is not None:
        rows = table.filled_rows
        with_rows = [entry._replace(row=rows[entry.volume or 0]) for entry in maps]
        return _with_own_rows(with_rows, table, [], is_ordered=True)
    if table.columns(*FILE_COLUMNS):
        return _by_file_column(maps, table)
    return _by_ids(maps, table)


def ids_without_map(rows: ParticipantRows, maps: Sequence[PlainMap]) -> list[str]:
    """Return the ID, or else the path, in each row that belongs to no participant with a map."""
    table, participants = rows.table, {entry.participant for entry in maps}
    used = {row.line for name in participants for row in rows.by_participant.get(name, ())}
    places = table.columns(*ID_COLUMNS, *rows.key_columns)
    ids = [_text(row, places[0]) for row in table.rows if places and row.line not in used]
    return list(filter(None, ids))


def _text(row: Row, place: int) -> str:
    """Return a cell's text on one line, or nothing if it says that its value is missing."""
    return "" if is_missing(row.cells[place]) else " ".join(row.cells[place].split())


def _by_file_column(maps: Sequence[PlainMap], table: Table) -> Matched:
    place = table.columns(*FILE_COLUMNS)[0]
    finder = _FileFinder(maps, table.path.parent)
    rows: dict[int, Row] = {}
    for row in table.rows:
        cell = Cell(table, table.names[place], row.line, row.cells[place])
        found = finder.find(cell.text) if _text(row, place) else []
        if found[1:]:
            names = listed([maps[index].path for index in found], 3)
            raise cell.error(f", which fits {names}. Write more of the path.")
        if found and found[0] in rows:
            raise cell.error(f", and line {rows[found[0]].line} has that file too. Keep one row.")
        rows |= dict.fromkeys(found, row)
    with_rows = [entry._replace(row=rows.get(index)) for index, entry in enumerate(maps)]
    if len(rows) <= len(maps) / 2:
        example = next(entry for entry in with_rows if not entry.row)
        raise InputError(
            f"The column {table.names[place]} of {table.path} has only {len(rows)} of the "
            f"{len(maps)} files, and not {example.source.path}. Write each path as it is or as it "
            "ends, or give only the files that the table has."
        )
    if not table.columns(*ID_COLUMNS):
        with_rows = _told_apart(with_rows, table, place)
    return _with_own_rows(with_rows, table, [place])


class _FileFinder:
    """Finds the maps that a path in a table may stand for. `base` is the table's folder."""

    def __init__(self, maps: Sequence[PlainMap], base: Path) -> None:
        self._base = base
        self._by_ending = defaultdict(list)
        self._by_folder = defaultdict(list)
        self._by_relative_path = defaultdict(list)
        for index, source in enumerate(entry.source for entry in maps):
            parts = _parts_of(source.path.as_posix())
            for start in range(len(parts)):
                self._by_ending[parts[start:]].append(index)
            for folder in source.path.parents:
                self._by_folder[folder].append(index)
            self._by_relative_path[_parts_of(source.relative.as_posix())].append(index)

    def find(self, text: str) -> list[int]:
        """Return the maps with this path, or with this ending, or in this folder.

        A path that leads nowhere may be from before the files were moved. Its ending then counts.
        """
        text = text.replace("\\", "/")
        places = absolute(self._base / text), absolute(text)
        for path in (*map(Path.as_posix, places), text):
            if _parts_of(path) in self._by_ending:
                return self._by_ending[_parts_of(path)]
        existing = list(filter(os.path.lexists, places))
        if existing:
            return self._by_folder.get(existing[0], [])
        parts = _parts_of(text)
        endings = (parts[start:] for start in range(len(parts)))
        return [index for ending in endings for index in self._by_relative_path.get(ending, ())]


def _parts_of(path: str) -> tuple[str, ...]:
    """Return the folders and the name in a path, without its extension or SPM's `,1`."""
    path = unicodedata.normalize("NFC", re.sub(r",\d+$", "", path))
    return PurePosixPath(split_extension(path)[0]).parts


def _told_apart(maps: list[PlainMap], table: Table, file_place: int) -> list[PlainMap]:
    """Name the participants by their whole paths, if two with one name have different rows.

    So `controls/01` and `patients/01` are two people. The rows of two runs or sessions may differ.
    """
    entity_places = table.columns(*(name for names in _ENTITY_COLUMNS.values() for name in names))
    seen: dict[object, tuple[PlainMap, list[str]]] = {}
    for entry in maps:
        if not entry.row:
            continue
        stated = [entry.row.cells[place] for place in entity_places]
        cells = [text for place, text in enumerate(entry.row.cells) if place != file_place]
        key = entry.participant, *entry.entities.items(), *stated
        first, cells_of_first = seen.setdefault(key, (entry, cells))
        if cells != cells_of_first:
            break
    else:
        return maps
    LOGGER.warning(
        "%s and %s are taken for two participants, since their rows in %s differ. Add a column "
        "participant_id to say whose each file is.",
        first.path,
        entry.path,
        table.path.name,
    )
    repeats = _ENTITY_COLUMNS.keys() - {"sub"}
    return [
        entry._replace(participant=without_entities(entry.path, repeats).strip("/_-."))
        for entry in maps
    ]


def _with_own_rows(
    maps: Sequence[PlainMap], table: Table, key_places: Sequence[int], is_ordered: bool = False
) -> Matched:
    """Give each map that has a row of its own the ID, the session and so on in that row."""
    found = {key: table.columns(*names) for key, names in _ENTITY_COLUMNS.items()}
    places = {key: of_key[0] for key, of_key in found.items() if of_key}
    matched = []
    by_participant = defaultdict(list)
    for entry in maps:
        row = entry.row
        if row:
            stated = {key: _text(row, place) for key, place in places.items() if _text(row, place)}
            participant = stated.pop("sub", entry.participant)
            entry = entry._replace(participant=participant, entities=entry.entities | stated)
            by_participant[participant].append(row)
        matched.append(entry)
    keys = [table.plain_names[place] for place in (*key_places, *places.values())]
    return matched, ParticipantRows(table, dict(by_participant), keys, is_ordered)


def _by_ids(maps: Sequence[PlainMap], table: Table) -> Matched:
    id_places = table.columns(*ID_COLUMNS)
    if id_places and all(has_bids_subject(entry.path) for entry in maps):
        rows = ParticipantRows.by_label(table, {entry.participant for entry in maps})
        if rows.by_participant:
            return list(maps), rows

    # Another column serves only if it holds names: any numbers might be in the paths by chance.
    for place in (*id_places, *_columns_of_names(table)):
        by_id = defaultdict(list)
        for row in table.rows:
            by_id[_text(row, place)].append(row)
        by_id.pop("", None)
        try:
            ids = ids_in([entry.path for entry in maps], by_id)
        except InputError as error:
            raise InputError(f"In column {table.names[place]} of {table.path}, {error}") from None
        if ids.count(None) >= len(maps) / 2 or len(set(ids) - {None}) < 3:
            continue
        if None in ids:
            _refuse_shifted(table, place, maps[ids.index(None)], set(ids))
        pairs = zip(maps, ids, strict=True)
        named = [entry._replace(participant=found or entry.path) for entry, found in pairs]
        keys = [table.plain_names[k] for k in (place, *table.columns(*SESSION_COLUMNS))]
        return named, ParticipantRows(table, dict(by_id), keys)
    raise InputError(
        f"The rows of {table.path} cannot be matched to the files, such as {maps[0].source.path}. "
        "Give it a column file with each map's path, or a column participant_id with IDs that are "
        "in the paths. Only the volumes of one 4D file go by the order of the rows."
    )


def _refuse_shifted(table: Table, place: int, without_row: PlainMap, used: set[str | None]) -> None:
    """Refuse numbered IDs whose first or last has no file, as when the files count from 0."""
    rows = [row for row in table.rows if row.cells[place].isdecimal()]
    rows.sort(key=lambda row: int(row.cells[place]))
    for row in rows[:1] + rows[-1:]:
        if row.cells[place] not in used:
            raise Cell(table, table.names[place], row.line, row.cells[place]).error(
                f", which is in no file's path, and {without_row.source.path} has no row. The "
                "numbers may be shifted. Add a column file with each map's path."
            )


def _columns_of_names(table: Table) -> list[int]:
    """Return the places of the columns in which many cells differ, and all have letters."""
    places = []
    for place in range(len(table.names)):
        texts = [row.cells[place] for row in table.filled_rows]
        if len(set(texts)) > len(texts) / 3 and all(re.search(r"[^\W\d]", t) for t in texts):
            places.append(place)
    return places
