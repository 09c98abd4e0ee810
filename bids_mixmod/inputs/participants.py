"""The participants of a study, by its folders and its participants.tsv."""

import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ..errors import InputError, UsageError
from ..files import digest
from ..spaces import unpadded
from ..tables import MISSING, Row, Table, is_missing, plain_name, read_table

#: A participant's entry in a column: a number, the name of a level, or None if it is missing.
Value: TypeAlias = float | str | None


class Participants(NamedTuple):
    """The labels of a study's participants, and why a table of them could not be read, if so."""

    labels: list[str]
    faults: list[str]

    def require(self, wanted: Iterable[str]) -> None:
        """Raise a UsageError if a wanted label is not among them."""
        if unknown := sorted(set(wanted) - set(self.labels)):
            shown = ", ".join(self.labels[:10]) + (", ..." if len(self.labels) > 10 else "")
            text = f"Unknown participant {', '.join(unknown)}. The data have: {shown or 'none'}."
            raise UsageError(" ".join([text, *self.faults]))


def list_participants(datasets: Sequence[Path]) -> Participants:
    """Return all participants, from folders, top-level files and participants.tsv."""
    patterns, faults = ("sub-*", "node-*/sub-*"), []
    paths = (path for root in datasets for pattern in patterns for path in root.glob(pattern))
    labels = {re.split(r"[_.]", path.name)[0][4:] for path in paths}
    for path in _tables_in(datasets):
        try:
            labels |= {label for label, _ in _labelled_rows(read_table(path), labels)}
        except InputError as error:
            faults.append(str(error))
    return Participants(sorted(labels), faults)


def table_with(columns: Sequence[str], datasets: Sequence[Path]) -> Path:
    """Return the first participants.tsv that has these columns, or say what is lacking."""
    errors = []
    for path in _tables_in(datasets):
        try:
            _places(read_table(path), columns)
        except InputError as error:
            errors.append(error)
        else:
            return path
    missing = f"{datasets[0]} has no participants.tsv. Write one, with the column {columns[0]}."
    raise errors[0] if errors else InputError(missing)


def read_columns(
    path: Path, columns: Sequence[str], participants: Collection[str]
) -> dict[str, dict[str, Value]]:
    """Return by participant, such as sub-01, their values in some columns of participants.tsv."""
    table, labels = read_table(path), [name.removeprefix("sub-") for name in participants]
    listed = [(f"sub-{label}", row) for label, row in _labelled_rows(table, labels)]
    listed = [(participant, row) for participant, row in listed if participant in participants]
    found: dict[str, dict[str, Value]] = {}
    for column, place in zip(columns, _places(table, columns), strict=True):
        values = _values(table, place, [row for _, row in listed])
        for (participant, row), value in zip(listed, values, strict=True):
            if found.setdefault(participant, {}).setdefault(column, value) != value:
                raise InputError(
                    f"{path} gives {participant} a second value for {column} in line {row.line}. "
                    "Give each participant one line."
                )
    return found


def columns_digest(path: Path, columns: Sequence[str]) -> str:
    """Return a code that changes with any cell of these columns, and with nothing else."""
    table = read_table(path)
    places = table.columns("participant_id", *map(plain_name, columns))
    return digest(sorted([cells[place] for place in places] for _, cells in table.filled_rows))


def _tables_in(datasets: Sequence[Path]) -> Iterator[Path]:
    return filter(os.path.lexists, dict.fromkeys(root / "participants.tsv" for root in datasets))


def _labelled_rows(table: Table, known: Collection[str]) -> list[tuple[str, Row]]:
    """Return each row with its label. A spreadsheet may have made 1 of the `known` label 01."""
    path, padded = table.path, {unpadded(label): label for label in known}
    columns, rows = table.columns("participant_id"), []
    for row in table.rows if columns else ():
        text = row.cells[columns[0]]
        if match := re.fullmatch(r"(?i)(sub-)?([a-z0-9+]+)", text):
            rows.append((match[2] if match[1] else padded.get(text, text), row))
        elif text not in ("", MISSING):
            raise InputError(
                f"{path} has {text!r} in line {row.line}. Write a label such as sub-01."
            )
    if not rows:
        raise InputError(f"{path} lists nobody. Give it a column participant_id, named in line 1.")
    return rows


def _places(table: Table, columns: Sequence[str]) -> list[int]:
    """Return where the columns are. Letter case and punctuation play no part."""
    names = list(map(plain_name, table.names))
    for column in columns:
        if names.count(plain_name(column)) > 1:
            raise InputError(f"{table.path} has two columns {column}. Rename one.")
        if plain_name(column) not in names:
            close = get_close_matches(column, table.names, 1)
            raise InputError(
                f"{table.path} has no column {column}. "
                + (f"Did you mean {close[0]}? " if close else "")
                + f"Choose from: {', '.join(table.names[:40])}."
            )
    return table.columns(*map(plain_name, columns))


def _values(table: Table, place: int, rows: Sequence[Row]) -> list[Value]:
    """Return a column's numbers, or its levels if it is of text. Refuse text among numbers."""
    texts = [row.cells[place] for row in rows]
    distinct = {text for text in texts if not is_missing(text)}
    numbers = sum(math.isfinite(table.number(text)) for text in distinct)
    if numbers < min(len(distinct), 2):
        return [None if is_missing(text) else " ".join(text.split()) for text in texts]
    return [None if math.isnan(number) else number for number in table.numbers(place, rows)]
