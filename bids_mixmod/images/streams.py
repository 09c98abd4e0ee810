"""The content of a file, front to back, whether or not it is compressed."""

import bz2
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from isal import igzip_lib

from .maps import damaged

_GZIP, _BZIP2 = b"\x1f\x8b", b"BZh"
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    _GZIP: partial(igzip_lib.IgzipDecompressor, flag=igzip_lib.DECOMP_GZIP),
    _BZIP2: bz2.BZ2Decompressor,
}
#: The most that gzip can shrink data by.
_MAX_GZIP_RATIO = 1032
_INPUT_CHUNK, _OUTPUT_CHUNK = 2**16, 2**18


class Stream:
    """A forward-only reader of a plain, gzip or bzip2 file.

    A compressed file may hold several members, which are read in turn. As in nibabel, anything
    after the last member is ignored.
    """

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path, self._file, self._magic = path, file, _compression(path, file)
        self._member = _DECOMPRESSORS[self._magic]() if self._magic else None

    def read(self, size: int) -> bytes:
        """Return the next `size` bytes, or as many as there are."""
        buffer = bytearray(size)
        return bytes(buffer[: self.fill(memoryview(buffer))])

    def fill(self, buffer: memoryview) -> int:
        """Read into `buffer`, and return the number of bytes read: fewer only at the end."""
        if self._member is None:
            return int(self._file.readinto(buffer))  # type: ignore[attr-defined]
        done = 0
        while done < len(buffer) and (data := self._inflate(len(buffer) - done)):
            buffer[done : done + len(data)] = data
            done += len(data)
        return done

    def skip(self, size: int) -> int:
        """Pass over up to `size` bytes, and return how many there were."""
        done = 0
        while done < size and (data := self.read(min(size - done, _OUTPUT_CHUNK))):
            done += len(data)
        return done

    def verify(self) -> None:
        """Decompress the rest of the current member, so that its checksum is checked."""
        while self._member is not None and not self._member.eof:
            self._step(b"", _OUTPUT_CHUNK)

    def bound(self, expected: int) -> int:
        """Return a size to compare with `expected`: it is smaller only if the content is shorter.

        The file is decompressed only if its size on disk and its gzip trailer leave that in doubt.
        """
        stored = os.fstat(self._file.fileno()).st_size
        if self._member is None:
            return stored
        if self._magic == _GZIP:
            if stored * _MAX_GZIP_RATIO < expected:
                return stored * _MAX_GZIP_RATIO
            if os.pread(self._file.fileno(), 4, stored - 4) == _gzip_size_field(expected):
                return expected
        return self.skip(expected)

    def _inflate(self, most: int) -> bytes:
        """Return up to `most` decompressed bytes. The result is empty only at the end."""
        data = b""
        while not data and self._member is not None:
            start = b""
            if self._member.eof:
                start = (self._member.unused_data + self._file.read(_INPUT_CHUNK)).lstrip(b"\0")
                if not start.startswith(self._magic):
                    break
                self._member = _DECOMPRESSORS[self._magic]()
            data = self._step(start, min(most, _OUTPUT_CHUNK))
        return data

    def _step(self, start: bytes, most: int) -> bytes:
        member: Any = self._member
        starved = not start and member.needs_input
        more = self._file.read(_INPUT_CHUNK) if starved else start
        try:
            data = member.decompress(more, most)
        except (igzip_lib.IsalError, OSError) as error:  # type: ignore[misc]
            raise damaged(self._path, error) from error
        if starved and not (more or data or member.eof):
            raise damaged(self._path, "it ends inside its compressed data")
        return bytes(data)


@contextmanager
def opened(path: Path) -> Iterator[Stream]:
    """Open a file. Its content says whether it is compressed, whatever its name says."""
    with path.open("rb") as file:
        yield Stream(path, file)


def _compression(path: Path, file: IO[bytes]) -> bytes:
    if path.suffix.lower() in (".img", ".brik"):
        return b""  # Bare voxels may begin with any bytes.
    start = os.pread(file.fileno(), 3, 0)
    return next((magic for magic in _DECOMPRESSORS if start.startswith(magic)), b"")


def _gzip_size_field(size: int) -> bytes:
    """Return the last four bytes of a gzip file whose content has this size."""
    return (size % 2**32).to_bytes(4, "little")
