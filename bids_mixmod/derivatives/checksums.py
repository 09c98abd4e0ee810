"""The checksums of input files, each computed once in a job."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..errors import InputError
from ..extensions import files_of_image
from ..files import checksum

#: Larger files, such as BOLD runs, are not read again merely to check a result.
_LARGE = 2**26
#: How many checksums outlast `forget`.
_KEPT = 500


class Checksums:
    """Remembers checksums. The files of one image, such as a .hdr and its .img, count as one."""

    def __init__(self) -> None:
        self._read: dict[Path, str] = {}
        #: The size and the times of each large file, from just before it was read.
        self.stamps: dict[Path, list[int]] = {}

    def of(self, path: Path) -> str:
        """Return a file's SHA-256, or raise an InputError."""
        if path not in self._read:
            stamp = _stamp(path)
            if stamp:
                self.stamps[path] = stamp
            self._read[path] = "+".join(map(checksum, files_of_image(path)))
        return self._read[path]

    def known(self, path: Path) -> str | None:
        """Return a file's SHA-256, or None if it cannot be read."""
        try:
            return self.of(path)
        except (InputError, OSError):
            return None

    def read_all(self, paths: Iterable[Path], threads: int) -> None:
        """Read files side by side: checksums are computed outside the interpreter's lock."""
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(self.known, set(paths)))

    def has_changed(self, path: Path, earlier: str, stamp: list[int] | None) -> bool:
        """Tell whether a file no longer has an `earlier` checksum.

        A large file with the same `stamp` is not read. Dropped git-annex content is no change.
        """
        if stamp and path not in self._read and stamp == _stamp(path):
            return False
        current = self.known(path)
        if current:
            return current != earlier
        return any(map(_is_lost, files_of_image(path)))

    def discard(self, paths: Iterable[Path]) -> None:
        """Drop the checksums of files that this job has replaced."""
        for path in paths:
            self._read.pop(path, None)
            self.stamps.pop(path, None)

    def forget(self) -> None:
        """Free the memory, but for the files read last, such as group maps that all share."""
        self._read = dict(list(self._read.items())[-_KEPT:])
        self.stamps.clear()


def _is_lost(path: Path) -> bool:
    """Tell whether a file is gone or emptied. A link to absent content is neither."""
    return not os.path.lexists(path) or (path.is_file() and not path.stat().st_size)


def _stamp(path: Path) -> list[int] | None:
    """Return the sizes and times of a large file. No write can keep the change time as it is."""
    try:
        statuses = [part.stat() for part in files_of_image(path)]
    except OSError:
        return None
    if sum(status.st_size for status in statuses) <= _LARGE:
        return None
    stamp = []
    for status in statuses:
        stamp += [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return stamp
