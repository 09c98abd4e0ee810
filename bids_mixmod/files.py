"""Reading text as people save it, and writing files so that none is ever seen half-written."""

import codecs
import csv
import glob
import hashlib
import json
import math
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from .errors import InputError

MISSING = "n/a"
#: Files that this process is writing, for a signal handler to remove.
UNFINISHED: set[Path] = set()
os.register_at_fork(after_in_child=UNFINISHED.clear)
_TRIES = 20
_FETCH = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
#: A spreadsheet would run such text as a formula, so its cell gains an apostrophe.
_FORMULA = re.compile(r"'*[-=+@]")
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")
_DELIMITERS = {";": "semicolons", "|": "vertical bars", ",": "commas", " ": "spaces"}


class Row(NamedTuple):
    """One line of a table, counted from 1."""

    line: int
    cells: list[str]


def absolute(path: str | Path) -> Path:
    """Return a full path. Links stay as they are: git-annex keeps the name on the link."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def require_content(path: Path) -> None:
    """Raise an InputError unless `path` is a readable file that holds its data."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to content that is not here. {_FETCH}")
    if not path.is_file():
        raise InputError(f"{path} does not exist or is not a file. Check the path.")
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its rights.") from error
    if not start:
        raise InputError(f"{path} is empty. Copy or compute it again.")
    if start.startswith(_POINTERS):
        raise InputError(f"{path} is only a pointer to its content. {_FETCH}")


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file's content."""
    require_content(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(value: object) -> str:
    """Return a short code that stands for a value of JSON's types."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def identity(folder: Path) -> object:
    """Return what is equal for all paths to one folder, also through a bind mount."""
    with suppress(OSError):
        if (status := folder.stat()).st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(folder)


def read_text(path: Path) -> str:
    """Return a file's text, from UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    require_content(path)
    data = path.read_bytes()
    try:
        # Its test for marks and for zero bytes suits any text that starts in ASCII.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    return text.lstrip(codecs.BOM_UTF8.decode()).replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file."""
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in curly brackets. Correct it.")
    return content


def read_cells(path: Path, delimiter: str = "\t") -> tuple[list[str], list[Row]]:
    """Return the column names and the rows of a tab-separated file. Blank lines are passed over."""
    reader = csv.reader(read_text(path).split("\n"), delimiter=delimiter)
    try:
        rows = [Row(reader.line_num, [text.strip() for text in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}). Save it as tab-separated.") from error
    filled = [index for index, row in enumerate(rows) if any(row.cells)]
    if not filled:
        raise InputError(f"{path} is empty. Copy or compute it again.")
    (_, names), *rows = rows[filled[0] : filled[-1] + 1]
    rows = [row for row in rows if any(row.cells) or len(row.cells) == len(names)]
    for mark, word in _DELIMITERS.items() if len(names) == 1 else ():
        if mark in names[0] and all(len(r.cells) == 1 and mark in r.cells[0] for r in rows[:5]):
            raise InputError(f"{path} is separated by {word}. Save it as a tab-separated table.")
    if names.count("") > len(names) / 2:
        raise InputError(f"{path} has no column names in its first line. Remove any title.")
    for line, cells in rows:
        if len(cells) != len(names):
            raise InputError(
                f"{path} has {len(cells)} cells in line {line} and {len(names)} in its header. "
                "Save it as a tab-separated table, with the names of its columns first."
            )
    return names, rows


def read_table(path: Path) -> list[dict[str, str]]:
    """Return the rows of a tab-separated file, by the names of their columns."""
    names, rows = read_cells(path)
    return [dict(zip(names, cells, strict=True)) for _, cells in rows if any(cells)]


def as_number(text: str) -> float:
    """Return NaN for text that is no number."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def partial_path(path: Path) -> Path:
    """Return a hidden name beside `path` to write it under. No other process gets the same."""
    partial = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.partial")
    UNFINISHED.add(partial)
    return partial


def discard(partial: Path) -> None:
    """Remove a file named by `partial_path`, if it is still there."""
    partial.unlink(missing_ok=True)
    UNFINISHED.discard(partial)


def discard_leftovers(path: Path) -> None:
    """Remove what killed runs left of `path`."""
    for leftover in path.parent.glob(f".{glob.escape(path.name[:200])}.*.partial"):
        leftover.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until `path` is on disk, where a network file system first reports a full quota."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a path to write to, which becomes `path` if the block succeeds."""
    partial = partial_path(path)
    try:
        yield partial
        flush(partial)
        partial.replace(path)
    finally:
        discard(partial)


@contextmanager
def binary_output(target: Path | IO[bytes]) -> Iterator[IO[bytes]]:
    """Give a file to write bytes to: a buffer itself, or one that becomes a path once whole."""
    if not isinstance(target, Path):
        yield target
        return
    with atomic(target) as partial, partial.open("wb") as file:
        yield file


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def json_text(content: Mapping[str, Any]) -> str:
    """Return strict, indented JSON."""
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write `json_text` atomically."""
    write_text(path, json_text(content))


def write_note(path: Path, content: Mapping[str, Any]) -> None:
    """Write JSON into a folder that other jobs remove whenever it is empty."""
    for tries_left in reversed(range(_TRIES)):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return write_json(path, content)
        except (FileNotFoundError, FileExistsError):
            if not tries_left:
                raise
    return None


def remove_note(path: Path, top: Path) -> None:
    """Remove a file of `write_note`, and the folders below `top` that this leaves empty."""
    path.unlink(missing_ok=True)
    with suppress(OSError):
        discard_leftovers(path)
        for folder in path.relative_to(top).parents[:-1]:
            (top / folder).rmdir()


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
    text = " ".join(value.split())
    return _quoted("'" + text if _FORMULA.match(text) else text or MISSING)


def _quoted(text: str) -> str:
    needs_quotes = any(mark in text for mark in '"\t\r\n')
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


def unguarded(text: str) -> str:
    """Return the text that a cell of one of our tables stands for."""
    return text.removeprefix("'") if _FORMULA.match(text) else text
