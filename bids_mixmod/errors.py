"""The package's exceptions, and the record of a failed input. Messages give cause and remedy."""

import errno
import logging
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple

LOGGER = logging.getLogger(__name__)
#: Pass this as a log call's `extra` to write the line to the log file but not to the screen.
FILE_ONLY = {"file_only": True}
_LONGEST_MESSAGE = 300
#: The screen gets this many warnings of a kind, and the log gets all.
_WARNINGS_SHOWN = 20


class InputError(ValueError):
    """One input cannot be used. The command goes on with the others."""


class UsageError(ValueError):
    """The command as a whole cannot start."""


class WorkerError(Exception):
    """The work has met trouble that is no fault of its inputs, such as a full disk."""


class Failure(NamedTuple):
    """Why the work on one file ended without a result."""

    path: Path
    cause: str
    trace: str = ""  #: the traceback, for the log
    is_user_error: bool = False  #: whether it is a fault of the input or of usage

    @classmethod
    def of(cls, path: Path, error: BaseException) -> "Failure":
        """Return the failure for an exception, with its cause worded for the user."""
        is_user_error = isinstance(error, InputError | UsageError)
        if is_user_error or isinstance(error, WorkerError):
            cause = str(error)
        elif is_disk_full(error):
            cause = (
                "The disk is full: no space left in the output or work folder. Free some and rerun."
            )
        elif isinstance(error, MemoryError):
            cause = "It ran out of memory. Ask for more, or use a coarser --resolution."
        else:
            words = " ".join(str(error).split())
            # The end of a long message has the cause, such as what a command printed.
            text = words if len(words) <= _LONGEST_MESSAGE else f"...{words[-_LONGEST_MESSAGE:]}"
            cause = f"{type(error).__name__}: {text} (the log has the traceback)"
        return cls(path, cause, "".join(traceback.format_exception(error)), is_user_error)

    @property
    def cause_alone(self) -> str:
        """The cause with "the input" in place of the file's path, which may change later."""
        text = self.cause.replace(str(self.path), "the input")
        return text[:1].upper() + text[1:] if self.cause.startswith(str(self.path)) else text

    def __str__(self) -> str:
        return self.cause if str(self.path) in self.cause else f"{self.path}: {self.cause}"


@contextmanager
def many_warnings() -> Iterator[Callable[[str], None]]:
    """Give a function to call with each warning of one kind. The screen gets only the first."""
    counter = count()

    def warn(text: str) -> None:
        is_shown = next(counter) < _WARNINGS_SHOWN
        LOGGER.warning("%s", text, extra={} if is_shown else FILE_ONLY)

    yield warn
    hidden = next(counter) - _WARNINGS_SHOWN
    if hidden > 0:
        LOGGER.warning("And %d more of these, which are in the log.", hidden)


def listed(names: Sequence[str], most: int = 10) -> str:
    """Join names for a message, as in `a, b and c`. Those beyond the `most` are counted."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def is_disk_full(error: BaseException | None) -> bool:
    """Tell whether a full disk or quota is behind an exception."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return True
    return error is not None and is_disk_full(error.__cause__ or error.__context__)
