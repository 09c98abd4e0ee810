"""One command at work on an output folder: its console, its lock, and its workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ..derivatives.folder import OutputFolder
from ..derivatives.locks import WHOLE_FOLDER, locked
from ..errors import Failure, WorkerError
from ..inputs.atlases import Atlases
from ..settings import Settings
from .workers import Task, run_tasks


class Console(Protocol):
    """What a job needs from the command around it. Warnings go through `logging`."""

    log_file: Path | None

    def say(self, text: str) -> None:
        """Print part of the job's answer."""

    def progress(self, total: int, title: str) -> Callable[[str], None]:
        """Return a function to call as each of `total` tasks ends."""

    def log_and_scratch(
        self, output_dir: Path, work_dir: Path | None
    ) -> AbstractContextManager[Path]:
        """Start the log file, and give a scratch folder that is removed however the job ends."""


@dataclass(frozen=True)
class Job:
    """What all parts of a command's work share. `start_job` makes one."""

    settings: Settings
    console: Console
    folder: OutputFolder
    work_dir: Path
    atlases: Atlases
    #: With --use-plugin, what runs the steps in place of our own workers; see `Plugin.run`.
    plugin: Callable[..., None] | None = None

    def run(self, tasks: Sequence[Task], title: str, strict: bool = False) -> list[Any]:
        """Run tasks side by side, and return what each gave, or its `Failure`.

        If `strict`, a failure that is no fault of its input stops the job.
        """
        outcomes, progress = [None] * len(tasks), self.console.progress(len(tasks), title)
        for index, outcome in run_tasks(tasks, self.settings.nprocs, self.settings.mem_mb):
            if strict and isinstance(outcome, Failure) and not outcome.is_user_error:
                raise WorkerError(f"{title} has stopped. {outcome}")
            outcomes[index] = outcome
            progress(tasks[index].ended(outcome))
        return outcomes


@contextmanager
def start_job(
    settings: Settings, console: Console, alone: bool = False, folder: OutputFolder | None = None
) -> Iterator[Job]:
    """Wait for the output folder: until no group level is at work there, or if `alone`, no job."""
    root = settings.output_dir
    atlases = Atlases(None if alone and not (settings.ica or settings.tests) else settings.atlas)
    names = ([WHOLE_FOLDER], []) if alone else ([], [WHOLE_FOLDER])
    with console.log_and_scratch(root, settings.work_dir) as work_dir, locked(root, *names):
        yield Job(settings, console, folder or OutputFolder(root), work_dir, atlases)
