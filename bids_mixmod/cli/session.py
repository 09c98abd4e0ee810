"""Running a command: setting up its environment, and turning its errors into exit codes."""

import atexit
import errno
import gc
import os
import shlex
import signal
import sys
from collections.abc import Callable

from .. import __version__
from ..errors import FILE_ONLY, InputError, UsageError, WorkerError, is_disk_full
from .console import LOGGER, Console, logging_to, printable

DONE, SOME_FAILED, WRONG_USAGE = 0, 1, 2
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS")


def run_command(prog: str, verbose: bool, command: Callable[[Console], bool]) -> int:
    """Run `command`, which returns whether all went well, and return the exit code."""
    # Before NumPy loads. Inputs run side by side, so threads would only compete.
    os.environ |= {f"{library}_NUM_THREADS": "1" for library in _THREAD_VARIABLES}
    os.environ |= {"VECLIB_MAXIMUM_THREADS": "1", "NIPYPE_NO_ET": "1"}
    # Searching the libraries' objects for garbage, as they load and at exit, takes half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with logging_to(verbose) as log:
        LOGGER.info("%s %s: %s", prog, __version__, shlex.join(sys.argv), extra=FILE_ONLY)
        try:
            return DONE if command(log) else SOME_FAILED
        except (UsageError, InputError) as error:
            code, message = WRONG_USAGE, str(error)
        except WorkerError as error:
            code, message = SOME_FAILED, str(error)
        except BrokenPipeError:
            # The reader of our output has had enough, as `head` does.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return SOME_FAILED
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        except Exception as error:
            LOGGER.debug("The command stopped:", exc_info=True, extra=FILE_ONLY)
            code, message = _explain(error, log)
        LOGGER.error("%s", message, extra=FILE_ONLY)
        print(printable(f"{prog}: error: {message}"), file=sys.stderr)
        return code


def _explain(error: Exception, log: Console) -> tuple[int, str]:
    """Return the exit code and the message for an exception that is none of our own."""
    if isinstance(error, OSError):
        place = f" at {error.filename}" if error.filename else ""
        if is_disk_full(error):
            return SOME_FAILED, f"The disk is full: no space left{place}. Free some and rerun."
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT):
            return WRONG_USAGE, f"{error.strerror}{place}. Choose folders that you can write to."
    where = f" The traceback is in {log.log_file}." if log.log_file else ""
    return SOME_FAILED, f"Unexpected {type(error).__name__}: {error}.{where}"
