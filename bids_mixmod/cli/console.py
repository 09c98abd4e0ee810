"""What a run says, on the screen and in its log file."""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from logging.handlers import MemoryHandler
from pathlib import Path

from tqdm import tqdm

from ..errors import FILE_ONLY
from .signals import scratch

LOGGER = logging.getLogger("bids_mixmod")
# tqdm's thread is not safe to fork, and its default lock leaves a file in /dev/shm.
tqdm.monitor_interval = 0
tqdm.set_lock(threading.RLock())
#: The commands give these modules' warnings once, under the input's name and not a copy's.
_TOLD_OTHERWISE = ("bids_mixmod.interfaces.mixture", "bids_mixmod.images.alignment")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Return text that cannot steer a terminal, and that any encoding can show."""
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = sys.stdout.encoding or "ascii"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class _Screen(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "file_only", False):
            start = "Warning: " if record.levelno == logging.WARNING else ""
            with suppress(OSError):
                tqdm.write(start + printable(record.getMessage()), file=sys.stderr)


class Console:
    """What a job prints and logs. Log lines wait in memory until it may write a file."""

    def __init__(self) -> None:
        self.log_file: Path | None = None
        self.handler = MemoryHandler(capacity=1)

    def say(self, text: str) -> None:
        """Print part of a run's answer, and log it."""
        print(printable(text), flush=True)
        LOGGER.info("%s", text, extra=FILE_ONLY)

    def progress(self, total: int, title: str) -> Callable[[str], None]:
        """Show a bar on a terminal, and one plain line for each step anywhere else."""
        hidden, counter = not total or not sys.stderr.isatty(), count(1)
        bar = None if hidden else tqdm(total=total, desc=title, unit="file", leave=False)

        def step(text: str) -> None:
            done = next(counter)
            LOGGER.info("[%d/%d] %s", done, total, text, extra=None if bar is None else FILE_ONLY)
            if bar is not None:
                bar.update()
                if done == total:
                    bar.close()

        return step

    @contextmanager
    def writing(self, output_dir: Path, work_dir: Path | None) -> Iterator[Path]:
        """Start a log file that no sibling job shares, and give a scratch folder."""
        # Nipype is loaded by now, if the run needs it, and has set itself to print.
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
    """Send progress and warnings to the screen, and those with all tracebacks to the log."""
    log, screen = Console(), _Screen(logging.INFO)
    logging.raiseExceptions = False  # A full disk is reported once, and not for every line.
    logging.captureWarnings(True)
    LOGGER.setLevel(logging.DEBUG)
    for name in _TOLD_OTHERWISE:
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
        for name in _TOLD_OTHERWISE:
            logging.getLogger(name).setLevel(logging.NOTSET)
        with suppress(OSError):
            if log.handler.target:
                log.handler.target.close()
