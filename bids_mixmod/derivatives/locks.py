"""Making jobs that share an output folder take turns where their work overlaps.

A job that wants a lock writes a file under `.jobs/` with the names that it needs, and then reads
the other files there. It goes on once none of them conflicts with its own. Of two that do, the
younger withdraws its file until the older is done (Lamport's one-bit algorithm). This needs no
`flock`, which cluster file systems may refuse, or grant on every node at once.

Locks nest in this order, so that jobs never wait for each other in a circle: the whole folder;
units and results; single files at the top.
"""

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
from typing import Any

from ..errors import InputError
from ..files import UNFINISHED, read_json, remove_note, write_note

LOGGER = logging.getLogger(__name__)
#: The name that the group level takes for itself, and that other jobs share.
WHOLE_FOLDER = "/"
#: In seconds. A job touches its file at each beat, and counts as dead after this long a silence,
#: unless it ran on this machine, where the system tells at once.
_BEAT, _SILENCE = 2.0, 30.0
#: A wait is announced after this many looks, about a quarter of a second.
_QUIET_LOOKS = 5
_read = lru_cache(maxsize=4096)(read_json)


@contextmanager
def locked(output_dir: Path, own: Iterable[str], shared: Iterable[str] = ()) -> Iterator[None]:
    """Wait until no other job uses the names in `own`, or has one of `shared` for its own."""
    path = output_dir / ".jobs" / f"{time.time_ns()}-{secrets.token_hex(4)}.json"
    wanted = {"Own": sorted(own), "Shared": sorted(shared), "Process": os.getpid()}
    wanted |= {"Machine": _machine(), "Start": _start_of(os.getpid())}
    done = threading.Event()
    heartbeat = threading.Thread(target=_beat, args=(path, done), daemon=True)
    heartbeat.start()
    UNFINISHED.add(path)
    try:
        _wait(path, wanted)
        yield
    finally:
        done.set()
        heartbeat.join()
        remove_note(path, output_dir)
        UNFINISHED.discard(path)


def _wait(path: Path, wanted: dict[str, Any]) -> None:
    """Return once `path` is written, and no living job's file conflicts with it."""
    for looks in count():
        is_written, rivals = path.exists(), dict(_rivals(path, wanted))
        if rivals and min(rivals) < path:
            path.unlink(missing_ok=True)
        elif not is_written:
            write_note(path, wanted)
            rivals = dict(_rivals(path, wanted))
        if not rivals:
            return
        if looks == _QUIET_LOOKS:
            rival = rivals[min(rivals)]
            LOGGER.log(
                # Outside our commands, only warnings are shown by default.
                logging.INFO if LOGGER.isEnabledFor(logging.INFO) else logging.WARNING,
                "Waiting for another job that is at work in %s: process %s on %s. If it has died, "
                "the wait ends within %g s.",
                *(path.parents[1], rival["Process"], rival["Machine"][0], _SILENCE),
            )
        time.sleep(min(0.02 * (looks + 1), 1.0))


def _rivals(path: Path, wanted: dict[str, Any]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield the files of living jobs that conflict with `wanted`, and remove those of dead ones."""
    own, shared = set(wanted["Own"]), set(wanted["Shared"])
    with suppress(FileNotFoundError):  # The last job has removed the folder.
        for other in set(path.parent.glob("[!.]*.json")) - {path}:
            with suppress(InputError, FileNotFoundError):  # Its job has just let go.
                job = _read(other)
                names = (own | shared).intersection(job["Own"]) or own.intersection(job["Shared"])
                if job["Start"] and job["Machine"] == wanted["Machine"]:
                    is_dead = _start_of(job["Process"]) != job["Start"]
                else:
                    is_dead = bool(names) and _silence(other) > _SILENCE
                if is_dead:
                    other.unlink()
                elif names:
                    yield other, job


def _silence(path: Path) -> float:
    """Return the seconds since a job's last beat, by the file system's own clock."""
    os.utime(path.parent)
    with path.open("rb") as file:  # Opening it makes a network file system look again.
        return path.parent.stat().st_mtime - os.fstat(file.fileno()).st_mtime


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
