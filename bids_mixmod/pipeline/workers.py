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
from collections import deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from ..derivatives.step import Task
from ..errors import FILE_ONLY, Failure

LOGGER = logging.getLogger(__name__)
_PR_SET_PDEATHSIG, _M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = 1, -1, -3


def progress_line(task: Task, outcome: object) -> str:
    """Say how a task has ended. A task may return its own word for that."""
    name = task.name or task.path.name
    if isinstance(outcome, Failure):
        return f"{name}: failed"
    return f"{name}: {outcome}" if isinstance(outcome, str) else name


def run_tasks(tasks: Sequence[Task], nprocs: int, mem_mb: int) -> Iterator[tuple[int, Any]]:
    """Yield each task's index as it ends, with what it returned or with its `Failure`."""
    _reuse_freed_memory()
    if min(nprocs, len(tasks)) < 2:
        yield from ((index, guarded(task)) for index, task in enumerate(tasks))
        return
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting = deque(range(len(tasks)))
    running: dict[Any, tuple[int, Any]] = {}
    while waiting or running:
        in_use = sum(tasks[index].mem_mb for index, _ in running.values())
        has_memory = waiting and in_use + tasks[waiting[0]].mem_mb <= mem_mb
        if not running or (has_memory and len(running) < nprocs):
            index = waiting.popleft()
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(tasks[index], sender, os.getpid()))
            process.start()
            sender.close()
            running[receiver] = index, process
            continue
        for receiver in wait(list(running)):
            index, process = running.pop(receiver)
            yield index, _collect(tasks[index], receiver, process)


def _reuse_freed_memory() -> None:
    """Stop this process and its forks handing back each volume's memory, only to fault it in."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):
        libc.mallopt(_M_TRIM_THRESHOLD, 2**28)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)


def _collect(task: Task, receiver: Any, process: Any) -> Any:
    with receiver:
        try:
            outcome = receiver.recv()
        except EOFError:
            cause = "Its worker was killed, probably for lack of memory. Lower --nprocs."
            outcome = Failure(task.path, cause)
    process.join()
    return outcome


def _work(task: Task, sender: Connection, parent: int) -> None:
    if sys.platform == "linux":
        # So that a parent killed outright leaves no worker behind.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() == parent:
        sender.send(guarded(task))


def guarded(task: Task) -> Any:
    """Run a task, and return what it gives, or its `Failure`."""
    try:
        return task.run()
    except Exception as error:
        failure = Failure.of(task.path, error)
        LOGGER.debug("%s", failure.trace, extra=FILE_ONLY)
        return failure
