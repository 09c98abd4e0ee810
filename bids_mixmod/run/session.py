"""What a run needs from the command around it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol


class Session(Protocol):
    """Warnings go through `logging`."""

    log_file: Path | None

    def say(self, text: str) -> None:
        """Print part of the run's answer."""

    def progress(self, total: int, title: str) -> Callable[[str], None]:
        """Return a function to call as each of `total` steps ends."""

    def writing(self, output_dir: Path, work_dir: Path | None) -> AbstractContextManager[Path]:
        """Start the log file, and give a scratch folder that is removed however the run ends."""
