"""The one reader of tables, as people and spreadsheets save them, and the writer of our own."""

import csv
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from .errors import InputError
from .files import NotUnicodeError, as_number, atomic, read_text

LOGGER = logging.getLogger(__name__)
MISSING = "n/a"
#: The spellings of a missing value in BIDS, pandas, MATLAB, R and Excel, in lower case.
_MISSING_WORDS = (MISSING, "", "nan", "na", "#n/a")
#: What may separate cells. The first of these that a table's first line has is taken.
_DELIMITERS = "\t;,| "
#: A comma in a number that cannot be one between thousands, as that of 1,234 can.
_DECIMAL_COMMA = re.compile(r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+([eE][-+]?\d+)?")
#: A spreadsheet would run such text as a formula, so its cell gains an apostrophe.
_FORMULA = re.compile(r"'*[-=+@]")


class Row(NamedTuple):
    """One line of a table, counted from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The cells of a table as text. Every row has one for each of the columns' `names`."""

    path: Path
    names: list[str]
    rows: list[Row]  #: a blank line is among them only if it has all its delimiters
    has_decimal_commas: bool = False

    @cached_property
    def plain_names(self) -> list[str]:
        """The columns' names, as `plain_name` spells them."""
        return list(map(plain_name, self.names))

    @cached_property
    def filled_rows(self) -> list[Row]:
        """The rows that hold any text."""
        return [row for row in self.rows if any(row.cells)]

    def columns(self, *names: str) -> list[int]:
        """Return the places of those of the columns that it has, as `plain_name` spells them."""
        return [self.plain_names.index(name) for name in names if name in self.plain_names]

    def number(self, text: str) -> float:
        """Return the number in one of its cells, or NaN if that holds none."""
        text = text.replace("−", "-")
        return as_number(text.replace(",", ".") if self.has_decimal_commas else text)

    def numbers(self, column: int, rows: Sequence[Row]) -> list[float]:
        """Return a column's numbers in these rows, with NaN where missing. Refuse other text."""
        numbers = [self.number(row.cells[column]) for row in rows]
        for number, (line, cells) in zip(numbers, rows, strict=True):
            if not (math.isfinite(number) or is_missing(cells[column])):
                raise InputError(
                    f"{self.path} has {cells[column]!r} in column {self.names[column]}, line "
                    f"{line}. Write a number such as 1234.5, or n/a."
                )
        return numbers


def is_missing(text: str) -> bool:
    """Tell whether a cell says that its value is missing."""
    return text.lower() in _MISSING_WORDS


def has_decimal_comma(text: str) -> bool:
    """Tell whether a cell holds a number whose comma cannot be one between thousands."""
    return bool(_DECIMAL_COMMA.fullmatch(text))


def plain_name(name: str) -> str:
    """Return a column's name in lower case, with underscores between its words."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def table_text(path: Path, most_lines: int | None = None) -> str:
    """Return the text of a table or list. What is no Unicode is read as Excel writes it."""
    try:
        return read_text(path, most_lines)
    except NotUnicodeError:
        if "\0" in (text := read_text(path, most_lines, "cp1252")):
            raise
    _warn_of_code_page(path, path.stat().st_mtime_ns)
    return text


@lru_cache
def _warn_of_code_page(path: Path, _modified: int) -> None:
    text = "%s is read as Windows-1252. If letters come out wrong, save it as UTF-8."
    LOGGER.warning(text, path)


def read_table(path: Path, needs_names: bool = True, most_lines: int | None = None) -> Table:
    """Read a table whose cells are separated by tabs, semicolons, commas, bars or spaces.

    Unless it `needs_names`, it may start with numbers, and its columns then count from 1.
    """
    text = table_text(path, most_lines)
    rows, delimiter = _split_lines(path, text)
    filled = [index for index, row in enumerate(rows) if any(row.cells)]
    if not filled:
        raise InputError(f"{path} is empty. Copy or compute it again.")
    rows = rows[filled[0] : filled[-1] + 1]
    cells = (cell for row in rows for cell in row.cells)
    has_commas = delimiter != "," and "," in text and any(map(has_decimal_comma, cells))
    table = Table(path, rows[0].cells, rows[1:], has_commas)
    if table.names.count("") > len(table.names) / 2:
        raise InputError(f"{path} has no column names in its first line. Remove any title.")
    width, counted = len(table.names), [str(k) for k in range(len(table.names) + 1)]
    has_numbers = any(math.isfinite(table.number(name)) for name in table.names)
    if not needs_names and has_numbers and table.names != counted[:-1]:  # As pandas names them.
        table = replace(table, names=counted[1:], rows=rows)
    rows = [row for row in table.rows if any(row.cells) or len(row.cells) == width]
    for line, own in rows:
        if len(own) < width or any(own[width:]):
            raise InputError(
                f"{path} has {len(own)} cells in line {line} and {width} in its first. Give each "
                "line a cell for each column, and put no title above the names of the columns."
            )
    return replace(table, rows=[Row(line, own[:width]) for line, own in rows])


def _split_lines(path: Path, text: str) -> tuple[list[Row], str]:
    """Return the cells of each line, and the delimiter between them."""
    lines = re.sub(r"^sep=.(?=\n)", "", text).split("\n")  # A hint for Excel.
    first = next((line for line in lines if re.search(r"[^\s;,]", line)), "").strip(" ")
    unquoted = re.sub(r'"[^"]*"', "", first)
    delimiter = next((mark for mark in _DELIMITERS if mark in unquoted), "\t")
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    try:
        rows = _rows(lines, delimiter, csv.QUOTE_MINIMAL)
        # A lone quotation mark, as for inches or ditto, would swallow the lines after it.
        if '"' in text and any("\n" in c and delimiter in c for _, own in rows for c in own):
            rows = _rows(lines, delimiter, csv.QUOTE_NONE)
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}). Save it as tab-separated.") from error
    return [Row(line, list(map(str.strip, cells))) for line, cells in rows], delimiter


def _rows(lines: Sequence[str], delimiter: str, quoting: Any) -> list[Row]:
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, quoting=quoting, skipinitialspace=True)
    return [Row(reader.line_num, cells) for cells in reader]


def column_descriptions(columns: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Return what the sidecar of a table says of its columns."""
    return {column: {"Description": text} for column, text in columns.items()}


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a BIDS table atomically, one row at a time."""
    with table_writer(path, columns) as write:
        write([cell(row.get(column)) for column in columns] for row in rows)


@contextmanager
def table_writer(
    path: Path, columns: Sequence[str]
) -> Iterator[Callable[[Iterable[Sequence[str]]], None]]:
    """Give a function to call with rows of `cell` texts, for a table that appears once whole."""
    with (
        atomic(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.write("\t".join(map(_quoted, columns)) + "\n")
        yield lambda rows: file.writelines("\t".join(row) + "\n" for row in rows)


def cell(value: object) -> str:
    """Return a value as one of our tables has it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}" if math.isfinite(value) else MISSING
    if not isinstance(value, str):
        return MISSING if value is None else str(value)
    return _quoted(guarded(" ".join(value.split())) or MISSING)


def _quoted(text: str) -> str:
    needs_quotes = any(mark in text for mark in '"\t\r\n')
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


def guarded(text: str) -> str:
    """Return text so that no spreadsheet runs it as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    """Return the text that a cell of one of our tables stands for."""
    return text.removeprefix("'") if _FORMULA.match(text) else text
