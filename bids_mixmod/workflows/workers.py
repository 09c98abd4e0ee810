"""Running independent tasks side by side, within a number of processes and an amount of memory.

Nipype's MultiProc waits for ever when the system kills one of its workers, and so does not suit a
cluster that kills for memory. Here each task has a process of its own, whose death is noticed.
"""

import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

LOGGER = logging.getLogger(__name__)
_PR_SET_PDEATHSIG, _M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = 1, -1, -3


class Task(NamedTuple):
    """`run` returns the cause of its failure, or None."""

    run: Callable[[], str | None]
    mem_mb: int


def run_tasks(tasks: Sequence[Task], nprocs: int, mem_mb: int) -> Iterator[tuple[int, str | None]]:
    """Yield each task's index and its failure, if any, as it ends."""
    if min(nprocs, len(tasks)) < 2:
        yield from ((index, _guarded(task)) for index, task in enumerate(tasks))
        return
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting = deque(range(len(tasks)))
    running: dict[Any, tuple[int, Any]] = {}
    while waiting or running:
        in_use = sum(tasks[index].mem_mb for index, _ in running.values())
        fits = waiting and len(running) < nprocs and in_use + tasks[waiting[0]].mem_mb <= mem_mb
        if fits or not running:
            index = waiting.popleft()
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(tasks[index], sender, os.getpid()))
            process.start()
            sender.close()
            running[receiver] = index, process
            continue
        for receiver in wait(list(running)):
            index, process = running.pop(receiver)
            yield index, _collect(receiver, process)


def _collect(receiver: Any, process: Any) -> str | None:
    with receiver:
        try:
            failure: str | None = receiver.recv()
        except EOFError:
            failure = "Its worker was killed, probably for lack of memory. Lower --nprocs."
    process.join()
    return failure


def _work(task: Task, sender: Connection, parent: int) -> None:
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        # So that a parent killed outright leaves no worker behind.
        libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if hasattr(libc, "mallopt"):
            # A new process otherwise hands each volume's memory back, only to fault it in again.
            libc.mallopt(_M_TRIM_THRESHOLD, 2**28)
            libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
    if os.getppid() == parent:
        sender.send(_guarded(task))


def _guarded(task: Task) -> str | None:
    try:
        return task.run()
    except Exception:
        return cause_of(traceback.format_exc())


def cause_of(trace: str) -> str:
    """Log a traceback, and return the part of it that a user can act on.

    Nipype hands on only the text of what a node raised, also across machines.
    """
    LOGGER.debug("%s", trace, extra={"file_only": True})
    for marker in ("errors.InputError: ", "errors.UsageError: "):
        if marker in trace:
            return trace.rpartition(marker)[2].split("\n")[0].strip()
    if any(text in trace for text in ("No space left", "quota exceeded", "File too large")):
        return "The disk is full: no space left in the output or work folder. Free some and rerun."
    if "MemoryError" in trace:
        return "It ran out of memory. Ask for more, or use a coarser --resolution."
    last = trace.strip().split("\n")[-1].strip()
    return f"{last} (the log has the traceback)"
