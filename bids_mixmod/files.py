"""Reading text as people save it, and writing files so that none is ever seen half-written."""

import codecs
import errno
import glob
import hashlib
import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

from .errors import InputError

#: Files that this process is writing, for a signal handler to remove.
UNFINISHED: set[Path] = set()
os.register_at_fork(after_in_child=UNFINISHED.clear)
_TRIES = 20
#: What a file gives once another job has removed it. NFS calls it stale, if that was elsewhere.
_GONE = (errno.ENOENT, errno.ESTALE)
_FETCH = "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")


class NotUnicodeError(InputError):
    """A text file is in no encoding of Unicode."""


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


def read_text(path: Path, most_lines: int | None = None, code_page: str | None = None) -> str:
    """Return a file's text, from UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    A `code_page` is used in place of those. `most_lines` is for large files that programs write.
    """
    require_content(path)
    if most_lines:
        with path.open("rb") as file:
            data = b"".join(islice(file, most_lines))
    else:
        data = path.read_bytes()
    try:
        # Its test for marks and for zero bytes suits any text that starts in ASCII.
        text = data.decode(
            code_page or json.detect_encoding(data), "replace" if code_page else "strict"
        )
    except UnicodeDecodeError as error:
        raise NotUnicodeError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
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
    """Remove what killed commands left of `path`."""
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


@contextmanager
def unless_gone() -> Iterator[None]:
    """Skip the rest of a block if another job removes a file or folder that it uses."""
    try:
        yield
    except OSError as error:
        if error.errno not in _GONE:
            raise


def write_note(path: Path, content: Mapping[str, Any]) -> None:
    """Write JSON into a folder that other jobs remove whenever it is empty."""
    for tries_left in reversed(range(_TRIES)):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return write_json(path, content)
        except OSError as error:
            if error.errno not in (*_GONE, errno.EEXIST) or not tries_left:
                raise
    return None


def remove_note(path: Path, top: Path) -> None:
    """Remove a file of `write_note`, and the folders below `top` that this leaves empty."""
    with unless_gone():
        path.unlink()
    with suppress(OSError):
        discard_leftovers(path)
        for folder in path.relative_to(top).parents[:-1]:
            (top / folder).rmdir()
