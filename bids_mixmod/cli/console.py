"""What a run says, on the screen and in its log file."""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

from tqdm import tqdm

LOGGER = logging.getLogger("bids_mixmod")
#: For lines that only the log file gets.
FILE_ONLY = {"file_only": True}
# tqdm's thread is not safe to fork, and its default lock leaves a file in /dev/shm.
tqdm.monitor_interval = 0
tqdm.set_lock(threading.RLock())
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Return text that cannot steer a terminal, and that any encoding can show."""
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = sys.stdout.encoding or "ascii"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    """Print part of a run's answer, and log it."""
    print(printable(text), flush=True)
    LOGGER.info("%s", text, extra=FILE_ONLY)


class _Screen(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            start = "Warning: " if record.levelno == logging.WARNING else ""
            with suppress(OSError):
                tqdm.write(start + printable(record.getMessage()), file=sys.stderr)


class Log:
    """The log file. Lines wait in memory until the run knows that it may write one."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self.handler = MemoryHandler(capacity=1)

    def open(self, output_dir: Path) -> None:
        """Start a file that no sibling job shares."""
        path = output_dir / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}_{os.urandom(3).hex()}.log"
        path.parent.mkdir(parents=True, exist_ok=True)
        target = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
        target.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.path = path
        self.handler.setTarget(target)
        self.handler.flush()


@contextmanager
def logging_to(verbosity: int) -> Iterator[Log]:
    """Send progress and warnings to the screen, and those with all tracebacks to the log."""
    log, screen = Log(), _Screen(logging.INFO)
    logging.raiseExceptions = False  # A full disk is reported once, and not for every line.
    logging.captureWarnings(True)
    LOGGER.setLevel(logging.DEBUG)
    # The commands report flags under the input's name, and not under a temporary file's.
    logging.getLogger("bids_mixmod.analysis.segment").setLevel(logging.ERROR)
    routes: dict[str, list[logging.Handler]] = {
        "bids_mixmod": [screen, log.handler],
        "py.warnings": [log.handler],
    }
    for name, handlers in routes.items():
        logging.getLogger(name).handlers, logging.getLogger(name).propagate = handlers, False
    if verbosity:
        screen.setLevel(logging.DEBUG)
    try:
        yield log
    finally:
        logging.captureWarnings(False)
        for name in routes:
            logging.getLogger(name).handlers, logging.getLogger(name).propagate = [], True
        logging.getLogger("bids_mixmod.analysis.segment").setLevel(logging.NOTSET)
        with suppress(OSError):
            if log.handler.target:
                log.handler.target.close()


def route_nipype(log: Log) -> None:
    """Keep Nipype, which must be loaded by now, off the screen."""
    nipype = logging.getLogger("nipype")
    nipype.handlers, nipype.propagate = [log.handler], False


class Progress:
    """A bar on a terminal, and one plain line for each step anywhere else."""

    def __init__(self, total: int, title: str) -> None:
        self._total, self._done = total, 0
        hidden = not total or not sys.stderr.isatty()
        self._bar = None if hidden else tqdm(total=total, desc=title, unit="file", leave=False)

    def step(self, text: str) -> None:
        """Note that one more step has ended."""
        self._done += 1
        extra = None if self._bar is None else FILE_ONLY
        LOGGER.info("[%d/%d] %s", self._done, self._total, text, extra=extra)
        if self._bar is not None:
            self._bar.update()
            if self._done == self._total:
                self._bar.close()
