"""One job at a time for the files that jobs share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLock, Timeout

from ..files import UNFINISHED

#: Seconds. A lock is held for a few small writes, so one that stands this long is a dead job's.
_PATIENCE = 30


@contextmanager
def locked(output_dir: Path) -> Iterator[None]:
    """Hold the output folder's lock, which is a file that only one job can create.

    Cluster file systems may refuse `flock`, or grant it on every node at once.
    """
    path = output_dir / ".softlock"
    lock = SoftFileLock(path)
    while not lock.is_locked:
        holder = _holder(path)
        try:
            lock.acquire(timeout=_PATIENCE)
        except Timeout:
            if holder and holder == _holder(path):
                path.unlink(missing_ok=True)
    UNFINISHED.add(path)
    try:
        yield
    finally:
        UNFINISHED.discard(path)
        lock.release()


def _holder(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
