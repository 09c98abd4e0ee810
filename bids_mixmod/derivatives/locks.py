"""Making jobs that share an output folder take turns where their work overlaps.

A job that wants a lock writes a file under `.jobs/` with the names that it needs, and then reads
the other files there. It goes on once none of them conflicts with its own. Of two that do, the
younger withdraws its file until the older is done (Lamport's one-bit algorithm). This needs no
`flock`, which cluster file systems may refuse, or grant on every node at once.

Locks nest in this order, so that jobs never wait for each other in a circle: the whole folder;
units and results; single files that all jobs share.

Jobs end as they would one after another. Those on different inputs wait only to write a shared
page. A dead job's lock is passed over at once on the same machine, and elsewhere after `_SILENCE`.
"""

import json
import logging
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..files import UNFINISHED, read_json, remove_note, unless_gone, write_note

LOGGER = logging.getLogger(__name__)
#: The name that the group level takes for itself, and that other jobs share.
WHOLE_FOLDER = "/"
#: In seconds. A job touches its file at each beat, and counts as dead after this long a silence,
#: unless it ran on this machine, where the system tells at once.
_BEAT, _SILENCE = 2.0, 30.0
#: A wait is announced after this many looks, about a quarter of a second.
_QUIET_LOOKS = 5
#: The keys of a lock's file, in the order of the fields of `_Claim`.
_KEYS = ("Own", "Shared", "Process", "Machine", "Start")


class _Claim(NamedTuple):
    """What a lock's file says: the names that a job needs, and which process it is."""

    exclusive: list[str]
    shared: list[str]
    process: int
    machine: list[object]
    start: str | None

    def conflicts_with(self, other: "_Claim") -> bool:
        """Tell whether one of the two jobs needs a name for itself that the other uses."""
        blocked_by_other = {*self.exclusive, *self.shared}.intersection(other.exclusive)
        blocking_other = set(self.exclusive).intersection(other.shared)
        return bool(blocked_by_other or blocking_other)


@contextmanager
def locked(
    output_dir: Path, exclusive: Iterable[str], shared: Iterable[str] = ()
) -> Iterator[None]:
    """Wait until no other job uses an `exclusive` name, or has a `shared` name to itself."""
    path = output_dir / ".jobs" / f"{time.time_ns()}-{secrets.token_hex(4)}.json"
    process = os.getpid()
    claim = _Claim(sorted(exclusive), sorted(shared), process, _machine(), _start_of(process))
    done = threading.Event()
    heartbeat = threading.Thread(target=_beat, args=(path, done), daemon=True)
    heartbeat.start()
    UNFINISHED.add(path)
    try:
        _Waiter(path, claim).wait()
        yield
    finally:
        done.set()
        heartbeat.join()
        _remove_half_written(path)
        remove_note(path, output_dir)
        UNFINISHED.discard(path)


class _Waiter:
    """One job's wait for the lock whose file is `path`."""

    def __init__(self, path: Path, claim: _Claim) -> None:
        self._path = path
        self._claim = claim
        #: By a rival's file and the time of its last beat, when we first saw that beat.
        self._first_seen: dict[tuple[Path, float], float] = {}

    def wait(self) -> None:
        """Return once the lock's file is written, and no living job's file conflicts with it."""
        for looks in count():
            is_written = os.path.lexists(self._path)
            rivals = self._rivals()
            if rivals and min(rivals) < self._path:
                with unless_gone():
                    self._path.unlink()
            elif not is_written:
                write_note(self._path, dict(zip(_KEYS, self._claim, strict=True)))
                rivals = self._rivals()
            if not rivals:
                return
            if looks == _QUIET_LOOKS:
                self._announce(rivals[min(rivals)])
            time.sleep(min(0.02 * (looks + 1), 1.0))

    def _rivals(self) -> dict[Path, _Claim]:
        """Return the claims of living jobs that conflict with ours. Remove those of dead jobs."""
        rivals = {}
        for path in _files_beside(self._path, "[!.]*.json"):
            with unless_gone(), suppress(InputError):
                claim = _read_claim(path)
                if self._is_dead(path, claim):
                    path.unlink()
                elif claim.conflicts_with(self._claim):
                    rivals[path] = claim
        return rivals

    def _is_dead(self, path: Path, claim: _Claim) -> bool:
        """Ask the system about a job on this machine, and judge another's by its heartbeat."""
        if claim.start and claim.machine == self._claim.machine:
            return _start_of(claim.process) != claim.start
        return claim.conflicts_with(self._claim) and self._silence(path) > _SILENCE

    def _silence(self, path: Path) -> float:
        """Return the seconds since a job's last beat.

        The file system's own clock tells at once. A beat that is dated ahead of that clock, as in
        a copied folder, is at least as old as we have watched it.
        """
        os.utime(path.parent)
        with path.open("rb") as file:  # Opening it makes a network file system look again.
            last_beat = os.fstat(file.fileno()).st_mtime
        first_seen = self._first_seen.setdefault((path, last_beat), time.monotonic())
        return max(path.parent.stat().st_mtime - last_beat, time.monotonic() - first_seen)

    def _announce(self, rival: _Claim) -> None:
        # Outside our commands, only warnings are shown by default.
        level = logging.INFO if LOGGER.isEnabledFor(logging.INFO) else logging.WARNING
        text = (
            "Waiting for another job that is at work in %s: process %s on %s. If it has died, "
            "the wait ends within %g s."
        )
        LOGGER.log(level, text, self._path.parents[1], rival.process, rival.machine[0], _SILENCE)


@lru_cache(maxsize=4096)
def _read_claim(path: Path) -> _Claim:
    """Return the claim in a lock's file, or raise an InputError if that is gone or not whole."""
    content = read_json(path)
    if not content.keys() >= set(_KEYS):
        raise InputError(f"{path} is not a whole lock.")
    return _Claim(*(content[key] for key in _KEYS))


def _remove_half_written(lock: Path) -> None:
    """Remove what killed jobs have left beside a lock, if no other job holds one.

    A living job that loses its hidden file in this way writes it again.
    """
    others = _files_beside(lock, "[!.]*.json")
    if not all(map(_is_half_written, others)):
        return
    for path in (*others, *_files_beside(lock, ".*.partial")):
        with suppress(OSError):
            path.unlink()


def _is_half_written(path: Path) -> bool:
    """Tell whether a lock's file can be read and holds no claim, as after a power cut."""
    try:
        return not set(_KEYS) <= set(json.loads(path.read_bytes()))
    except OSError:
        return False
    except (ValueError, TypeError):
        return True


def _files_beside(lock: Path, pattern: str) -> list[Path]:
    """List the other files in the folder of a lock. The last job to end removes that folder."""
    with unless_gone():
        return [path for path in lock.parent.glob(pattern) if path != lock]
    return []


def _beat(path: Path, done: threading.Event) -> None:
    while not done.wait(_BEAT):
        with suppress(OSError):
            os.utime(path)


def _machine() -> list[object]:
    """Return what is equal for processes that can see each other: host, boot, container, user."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return [socket.gethostname(), boot, Path("/proc/self/ns/pid").stat().st_ino, os.getuid()]
    return [socket.gethostname()]


def _start_of(process: int) -> str | None:
    """Return when a process started, which tells it from a later one with the same number."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
        return None if state == "Z" else fields[18]
    return None
