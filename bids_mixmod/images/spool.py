"""Keeping arrays in a temporary file, so that a second pass need not make them again."""

import os
import shutil
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile, gettempdir

import numpy as np

from .maps import Values

#: The most bytes that one spool puts in a folder whose files take memory, such as a tmpfs.
MOST_IN_MEMORY = 2**28


class Spool:
    """The flat arrays that `make` yields, to be passed over any number of times, one at a time.

    The first pass writes them to a nameless file in `folder`, or else in the system's temporary
    folder, and later passes read that. The file is given up if it would take over half of the free
    space, or `MOST_IN_MEMORY`, or cannot be written. Each pass then calls `make` again.
    """

    def __init__(self, make: Callable[[], Iterable[Values]], folder: Path | None) -> None:
        self._make, self._folder, self._is_first = make, folder, True

    def __iter__(self) -> Iterator[Values]:
        is_first, self._is_first = self._is_first, False
        return self._recorded() if is_first else iter(self._make())

    def _recorded(self) -> Iterator[Values]:
        file = _ArrayFile(self._folder)
        for values in self._make():
            file.append(values)
            yield values
        if file.is_whole:
            self._make = file.read  # This also frees whatever the arrays were made from.


class _ArrayFile:
    """A temporary file of flat arrays, which lasts as long as this object and the room for it."""

    def __init__(self, folder: Path | None) -> None:
        self._layout: list[tuple[int, np.dtype]] = []
        self.is_whole = False
        with suppress(OSError):
            self._folder = folder or Path(gettempdir())
            self._most = MOST_IN_MEMORY if takes_memory(self._folder) else np.inf
            self._file = TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self.is_whole = True

    def append(self, values: Values) -> None:
        if not self.is_whole:
            return
        self._layout.append((values.size, values.dtype))
        try:
            room = min(self._most, shutil.disk_usage(self._folder).free)
            fits = self._file.tell() + values.nbytes <= room
            self.is_whole = fits and self._file.write(values.data) == values.nbytes
        except OSError:
            self.is_whole = False
        if not self.is_whole:
            self._file.close()

    def read(self) -> Iterator[Values]:
        offset = 0
        for size, dtype in self._layout:
            self._file.seek(offset)
            values = np.empty(size, dtype)
            if self._file.readinto(values.data) != values.nbytes:
                raise OSError(f"A temporary file in {self._folder} has been cut short")
            offset += values.nbytes
            yield values


def takes_memory(folder: Path) -> bool:
    """Tell whether a folder's files are held in memory. Only Linux says so."""
    with suppress(OSError):
        device = folder.stat().st_dev
        own = f" {os.major(device)}:{os.minor(device)} "
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
        return any(own in line and (" - tmpfs " in line or " - ramfs " in line) for line in mounts)
    return False
