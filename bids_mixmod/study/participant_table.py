"""The rows that a study's tables have for each participant."""

import math
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..files import as_number, digest, read_json
from ..inputs.participants import match_labels
from ..tables import Row, Table, is_missing, plain_name, read_table
from .cells import Cell
from .columns import Column
from .participant_file import ParticipantFile
from .path_ids import plain_label

#: What the column of IDs may be called, the best first, as `plain_name` spells it.
ID_COLUMNS = (
    *("participant_id", "participantid", "participant", "subject_id", "subjectid", "subject"),
    *("sub_id", "subid", "subj_id", "subjid", "sub", "subj", "id"),
)
SESSION_COLUMNS = ("session_id", "sessionid", "session", "ses")


class ParticipantRows(NamedTuple):
    """One table, with its rows matched to the participants."""

    table: Table
    by_participant: Mapping[str, Sequence[Row]]
    #: The columns by which its rows were matched.
    key_columns: Sequence[str]
    #: Whether the order of its rows says whose they are.
    is_ordered: bool = False

    @classmethod
    def by_label(cls, table: Table, participants: Collection[str]) -> "ParticipantRows":
        """Match the rows to participants such as `sub-01`, by the table's column of IDs."""
        places = table.columns(*ID_COLUMNS)
        if not places:
            raise InputError(
                f"{table.path} does not say whose its rows are. Give it a column participant_id, "
                "named in line 1."
            )
        labels = match_labels(table, places[0], [p.removeprefix("sub-") for p in participants])
        rows = defaultdict(list)
        for row in table.rows:
            if row.cells[places[0]] in labels:
                rows[f"sub-{labels[row.cells[places[0]]]}"].append(row)
        keys = [table.plain_names[places[0]]]
        if any(len(of_one) > 1 for of_one in rows.values()):
            keys += [table.plain_names[place] for place in table.columns(*SESSION_COLUMNS)]
        return cls(table, dict(rows), keys)

    def rows_of(self, file: ParticipantFile) -> Sequence[Row]:
        """Return the rows of a map: its own, or its session's, or else all of its participant's."""
        if file.row:
            return [file.row]
        rows = self.by_participant.get(file.participant, ())
        session = plain_label(file.entities.get("ses", ""), "ses")
        if not session or len(rows) == 1:
            return rows
        of_session = [row for row in rows if self._session(row) == session]
        return of_session or [row for row in rows if not self._session(row)]

    def cells(self, column: str, files: Sequence[ParticipantFile]) -> list[Cell]:
        """Return a column's cells for the maps of one participant.

        A level, such as their group, may stand in the row of another session alone.
        """
        (place,) = places_of(self.table, [column])

        def cell_in(row: Row) -> Cell:
            occasion = str(row.line) if files[0].row else self._session(row)
            return Cell(self.table, column, row.line, row.cells[place], occasion)

        rows = {row.line: row for file in files for row in self.rows_of(file)}
        cells = list(map(cell_in, rows.values()))
        if all(is_missing(cell.text) for cell in cells):
            others = map(cell_in, self.by_participant[files[0].participant])
            cells += [cell for cell in others if math.isnan(self.table.number(cell.text))]
        return cells

    def _session(self, row: Row) -> str:
        places = self.table.columns(*SESSION_COLUMNS)
        text = row.cells[places[0]] if places else ""
        return "" if is_missing(text) else plain_label(text, "ses")


class ParticipantTable:
    """The rows that one test reads: those of one table, or of one for each site."""

    def __init__(self, parts: Sequence[ParticipantRows]) -> None:
        self.parts = parts
        self.path = parts[0].table.path

    def part_of(self, participant: str) -> ParticipantRows | None:
        """Return the table that lists a participant, if one does."""
        return next((part for part in self.parts if participant in part.by_participant), None)

    def column(self, name: str, files: Mapping[str, Sequence[ParticipantFile]]) -> Column:
        """Read a column for the participants who have these maps."""
        cells = {}
        for participant, of_participant in files.items():
            part = self.part_of(participant)
            cells[participant] = part.cells(name, of_participant) if part else []
        declared: dict[str, str] = {}
        faults = []
        for part in self.parts:
            try:
                declared |= declared_levels(part.table.path, name)
            except InputError as error:
                faults.append(f"{error} Until then, any Levels in it are not used.")
        column = Column(name, cells, declared)
        column.notes += faults
        return column


class Tables:
    """The tables that may describe a study's participants, in the order in which they are tried.

    `faults` are the errors of those that could not be read, and `absence` is the message for a
    test that needs a table where there is none.
    """

    def __init__(
        self, parts: Sequence[ParticipantRows], faults: Sequence[InputError] = (), absence: str = ""
    ) -> None:
        self.parts = parts
        self._faults = faults
        self._absence = absence

    @classmethod
    def read(cls, paths: Iterable[Path], participants: Collection[str], absence: str) -> "Tables":
        """Read the tables whose rows name participants such as `sub-01`."""
        parts, faults = [], []
        for path in paths:
            try:
                parts.append(ParticipantRows.by_label(read_table(path), participants))
            except InputError as error:
                faults.append(error)
        return cls(parts, faults, absence)

    def has_column(self, name: str) -> bool:
        """Tell whether any table has a column of exactly this name."""
        return any(name in part.table.names for part in self.parts)

    def with_columns(self, columns: Sequence[str]) -> ParticipantTable:
        """Return the first table that has these columns, or say what is lacking.

        Later ones join it if they list only other participants, as the tables of other sites do.
        """
        chosen: list[ParticipantRows] = []
        faults = list(self._faults)
        for part in self.parts:
            try:
                places_of(part.table, columns)
            except InputError as error:
                faults.append(error)
                continue
            listed = part.by_participant.keys()
            if not listed:
                faults.append(_lists_nobody(part))
            elif all(listed.isdisjoint(other.by_participant) for other in chosen):
                chosen.append(part)
        if chosen:
            return ParticipantTable(chosen)
        if faults:
            raise faults[0]
        raise InputError(f"The column {columns[0]} needs a table of participants. {self._absence}")


def places_of(table: Table, columns: Sequence[str]) -> list[int]:
    """Return where the columns are. Letter case and punctuation play no part."""
    for column in columns:
        if table.plain_names.count(plain_name(column)) > 1:
            raise InputError(f"{table.path} has two columns {column}. Rename one.")
        if plain_name(column) not in table.plain_names:
            close = get_close_matches(column, table.names, 1)
            raise InputError(
                f"{table.path} has no column {column}. "
                + (f"Did you mean {close[0]}? " if close else "")
                + f"Choose from: {', '.join(table.names[:40])}."
            )
    return table.columns(*map(plain_name, columns))


def declared_levels(table: Path, column: str) -> dict[str, str]:
    """Return the `Levels` that a table's sidecar gives a column: each one's meaning by its text."""
    path = table.with_suffix(".json")
    sidecar = read_json(path) if os.path.lexists(path) else {}
    for name, entry in sidecar.items():
        if plain_name(name) != plain_name(column) or not isinstance(entry, dict):
            continue
        levels = entry.get("Levels", entry.get("levels"))
        if isinstance(levels, list):
            return dict.fromkeys(map(str, levels), "")
        if isinstance(levels, dict):
            return {text: _meaning(meaning) for text, meaning in levels.items()}
    return {}


def columns_digest(
    path: Path, columns: Sequence[str], key_columns: Sequence[str], is_ordered: bool
) -> str:
    """Return a code that changes with the cells of some columns, or with how those are read."""
    table = read_table(path)
    places = table.columns(*key_columns, *map(plain_name, columns))
    rows = [[cells[place] for place in places] for _, cells in table.filled_rows]
    content: list[Any] = rows if is_ordered else sorted(rows)
    # Levels of text or of two numbers are such without the sidecar, and earlier records lack them.
    for column in columns:
        with suppress(InputError):  # The test warns of a broken sidecar.
            declared = declared_levels(path, column)
            if sum(math.isfinite(as_number(text)) for text in declared) > 2:
                content.append(sorted(declared))
    return digest(content)


def _meaning(entry: object) -> str:
    """Return a level's meaning, which BIDS lets be text or an object with a `Description`."""
    text = entry.get("Description", "") if isinstance(entry, dict) else entry
    return " ".join(str(text).split())


def _lists_nobody(part: ParticipantRows) -> InputError:
    table = part.table
    if not table.filled_rows:
        return InputError(f"{table.path} has no row under its column names. List the participants.")
    (place,), row = table.columns(part.key_columns[0]), table.filled_rows[0]
    return Cell(table, table.names[place], row.line, row.cells[place]).error(
        ", and none of its IDs is that of a map. Write them as the maps' names have them."
    )
