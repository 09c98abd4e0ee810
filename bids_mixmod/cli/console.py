"""A command's messages and progress, on the screen and in its log file."""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

from tqdm import tqdm

from ..errors import FILE_ONLY
from .signals import scratch

LOGGER = logging.getLogger("bids_mixmod")
# tqdm's thread is not safe to fork, and its default lock leaves a file in /dev/shm.
tqdm.monitor_interval = 0
tqdm.set_lock(threading.RLock())
#: Loggers whose warnings are silenced. The commands give those warnings themselves: once, and under
#: the name of the input instead of a temporary copy's.
_SILENCED_LOGGERS = (
    "bids_mixmod.interfaces.mixture",
    "bids_mixmod.images.alignment",
    "bids_mixmod.analysis.cluster_table",
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Return `text` with control characters, and any that stdout cannot encode, escaped."""
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = sys.stdout.encoding or "ascii"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class _ScreenHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            start = "Warning: " if record.levelno == logging.WARNING else ""
            with suppress(OSError):
                tqdm.write(start + printable(record.getMessage()), file=sys.stderr)


class _Bar:
    """The progress of some work. Only a terminal shows it as a bar."""

    def __init__(self, total: int, title: str, unit: str) -> None:
        self.done = 0
        self._total = total
        is_shown = total and sys.stderr.isatty()
        self._shown = tqdm(total=total, desc=title, unit=unit, leave=False) if is_shown else None

    def advance(self, number: int) -> None:
        self.done += number
        if self._shown is not None:
            self._shown.update(number)
            if self.done == self._total:
                self._shown.close()

    def log(self, text: str) -> None:
        """Write a line to the log, and to the screen if that has no bar."""
        extra = None if self._shown is None else FILE_ONLY
        LOGGER.info("[%d/%d] %s", self.done, self._total, text, extra=extra)


class Console:
    """Prints a job's output and progress, and keeps its log.

    Log lines are held in memory until `log_and_scratch` opens the log file.
    """

    def __init__(self) -> None:
        self.log_file: Path | None = None
        self.handler = MemoryHandler(capacity=1)

    def say(self, text: str) -> None:
        """Print a line of the command's results to stdout, and log it."""
        print(printable(text), flush=True)
        LOGGER.info("%s", text, extra=FILE_ONLY)

    def progress(self, total: int, title: str) -> Callable[[str], None]:
        """Return a function to call, with a line of text, after each of `total` steps.

        On a terminal it advances a progress bar. Anywhere else it prints the line.
        """
        bar = _Bar(total, title, "file")

        def step(text: str) -> None:
            bar.advance(1)
            bar.log(text)

        return step

    def count(self, total: int, title: str, unit: str) -> Callable[[int], None]:
        """Return a function to call with each number of units, of `total`, that is done.

        On a terminal it advances a progress bar. Anywhere else it prints a line for each tenth.
        """
        bar = _Bar(total, title, unit)

        def advance(number: int) -> None:
            tenths = 10 * bar.done // total
            bar.advance(number)
            if 10 * bar.done // total > tenths:
                bar.log(title)

        return advance

    @contextmanager
    def log_and_scratch(self, output_dir: Path, work_dir: Path | None) -> Iterator[Path]:
        """Open a log file of this job's own in `output_dir`, and yield a scratch folder."""
        # Nipype is loaded by now, if the command needs it, and has set itself to print.
        nipype = logging.getLogger("nipype")
        nipype.handlers, nipype.propagate = [self.handler], False
        with scratch(work_dir) as folder:
            if self.log_file is None:
                self._start_log(output_dir / "logs")
            yield folder

    def _start_log(self, folder: Path) -> None:
        path = folder / f"{time.strftime('%Y%m%d-%H%M%S')}_{os.urandom(3).hex()}.log"
        folder.mkdir(parents=True, exist_ok=True)
        target = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
        target.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.log_file = path
        self.handler.setTarget(target)
        self.handler.flush()


@contextmanager
def logging_to(verbose: bool) -> Iterator[Console]:
    """Set up logging for a command, and yield its console.

    Progress and warnings go to the screen. The log file gets those and all tracebacks.
    """
    log, screen = Console(), _ScreenHandler(logging.INFO)
    logging.raiseExceptions = False  # A full disk is reported once, and not for every line.
    logging.captureWarnings(True)
    LOGGER.setLevel(logging.DEBUG)
    for name in _SILENCED_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    routes: dict[str, list[logging.Handler]] = {
        "bids_mixmod": [screen, log.handler],
        "py.warnings": [log.handler],
    }
    for name, handlers in routes.items():
        logging.getLogger(name).handlers, logging.getLogger(name).propagate = handlers, False
    if verbose:
        screen.setLevel(logging.DEBUG)
    try:
        yield log
    finally:
        logging.captureWarnings(False)
        for name in routes:
            logging.getLogger(name).handlers, logging.getLogger(name).propagate = [], True
        for name in _SILENCED_LOGGERS:
            logging.getLogger(name).setLevel(logging.NOTSET)
        with suppress(OSError):
            if log.handler.target:
                log.handler.target.close()
