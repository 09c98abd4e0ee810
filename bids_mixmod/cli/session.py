"""The frame around a command: environment, scratch folder, signals and exit code."""

import atexit
import errno
import gc
import os
import shlex
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import active_children
from pathlib import Path

from .. import __version__
from ..errors import InputError, UsageError
from ..files import UNFINISHED
from .console import FILE_ONLY, LOGGER, Log, logging_to, printable

DONE, SOME_FAILED, WRONG_USAGE = 0, 1, 2
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS")


def run_command(prog: str, verbosity: int, command: Callable[[Log], int]) -> int:
    """Return the exit code of `command`. No traceback reaches the screen."""
    # Before NumPy loads. Inputs run side by side, so threads would only compete.
    os.environ |= {f"{library}_NUM_THREADS": "1" for library in _THREAD_VARIABLES}
    os.environ |= {"VECLIB_MAXIMUM_THREADS": "1", "NIPYPE_NO_ET": "1"}
    # Searching the libraries' objects for garbage, as they load and at exit, takes half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with logging_to(verbosity) as log:
        LOGGER.info("%s %s: %s", prog, __version__, shlex.join(sys.argv), extra=FILE_ONLY)
        try:
            return command(log)
        except (UsageError, InputError) as error:
            code, message = WRONG_USAGE, str(error)
        except BrokenPipeError:
            # The reader of our output has had enough, as `head` does.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return SOME_FAILED
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        except Exception as error:
            LOGGER.debug("The run stopped:", exc_info=True, extra=FILE_ONLY)
            code, message = _explain(error, log)
        LOGGER.error("%s", message, extra=FILE_ONLY)
        print(printable(f"{prog}: error: {message}"), file=sys.stderr)
        return code


def _explain(error: Exception, log: Log) -> tuple[int, str]:
    if isinstance(error, OSError):
        place = f" at {error.filename}" if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return SOME_FAILED, f"The disk is full: no space left{place}. Free some and rerun."
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT):
            return WRONG_USAGE, f"{error.strerror}{place}. Choose folders that you can write to."
    where = f" The traceback is in {log.path}." if log.path else ""
    return SOME_FAILED, f"Unexpected {type(error).__name__}: {error}.{where}"


@contextmanager
def scratch(parent: Path | None) -> Iterator[Path]:
    """Give a folder of this run's own, and remove it at the end, also when told to stop."""
    if parent is not None:
        parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=".bids-mixmod-", dir=parent)).absolute()
    main = os.getpid()

    def stop(number: int, _: object) -> None:
        # Nipype swallows whatever a node raises, so the handler cannot unwind; it cleans up.
        for kind in signals:
            signal.signal(kind, signal.SIG_IGN)
        if os.getpid() == main:
            _stop_workers()
            shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):
                os.write(2, b"\nStopped. The same command takes up the rest.\n")
        for partial in list(UNFINISHED):
            with suppress(OSError):
                partial.unlink()
        os._exit(128 + number)

    signals = [signal.SIGTERM, signal.SIGINT, signal.SIGHUP]
    if threading.current_thread() is not threading.main_thread():
        signals = []
    # What nohup or a shell has told us to ignore stays ignored.
    signals = [kind for kind in signals if signal.getsignal(kind) is not signal.SIG_IGN]
    before = {kind: signal.signal(kind, stop) for kind in signals}
    try:
        yield folder
    finally:
        _stop_workers()
        shutil.rmtree(folder, ignore_errors=True)
        for kind, handler in before.items():
            signal.signal(kind, handler)


def _stop_workers() -> None:
    children = active_children()
    for child in children:
        child.terminate()
    for child in children:
        child.join(2)
        child.kill()
        child.join()
