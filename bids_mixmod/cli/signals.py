"""The scratch folder of a command, and cleaning up when a signal stops the command."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import active_children
from pathlib import Path

from ..files import UNFINISHED


@contextmanager
def scratch(parent: Path | None) -> Iterator[Path]:
    """Yield a new scratch folder in `parent`, or else in the system's, and remove it at the end.

    Meanwhile SIGTERM, SIGINT and SIGHUP stop the workers, remove the folder and any half-written
    files, and end the process.
    """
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
