"""One command at work on an output folder: its settings, its console and its workers."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from ..derivatives.folder import OutputFolder
from ..derivatives.step import Step, Task
from ..errors import Failure, WorkerError
from ..inputs.atlases import Atlases
from ..settings import Settings
from .workers import progress_line, run_tasks


class Console(Protocol):
    """What a job needs from the command around it. Warnings go through `logging`."""

    log_file: Path | None

    def say(self, text: str) -> None:
        """Print part of the job's answer."""

    def progress(self, total: int, title: str) -> Callable[[str], None]:
        """Return a function to call as each of `total` tasks ends."""

    def count(self, total: int, title: str, unit: str) -> Callable[[int], None]:
        """Return a function to call with each number of units, of `total`, that is done."""

    def log_and_scratch(
        self, output_dir: Path, work_dir: Path | None
    ) -> AbstractContextManager[Path]:
        """Start the log file, and give a scratch folder that is removed however the job ends."""


@dataclass(frozen=True)
class Job:
    """What all parts of a command's work share. `runner.run_job` makes one."""

    settings: Settings
    console: Console
    folder: OutputFolder
    work_dir: Path
    atlases: Atlases
    #: With --use-plugin, what runs the interfaces in place of our own workers; see `Plugin.run`.
    plugin: Callable[..., None] | None = None
    #: The steps that the runner has had so far, apart from those that merely present results.
    steps: list[Step] = field(default_factory=list)

    @property
    def failures(self) -> dict[Path, Failure]:
        """By their subjects, the failures of those steps."""
        return {step.subject: step.failure for step in self.steps if step.failure}

    def run_tasks(self, tasks: Sequence[Task], title: str) -> list[Any]:
        """Run tasks side by side, and return what each gave, or its `Failure`.

        A failure that is no fault of the task's input raises a WorkerError.
        """
        outcomes = [None] * len(tasks)
        progress = self.console.progress(len(tasks), title)
        for index, outcome in run_tasks(tasks, self.settings.nprocs, self.settings.mem_mb):
            if isinstance(outcome, Failure) and not outcome.is_user_error:
                raise WorkerError(f"{title} has stopped. {outcome}")
            outcomes[index] = outcome
            progress(progress_line(tasks[index], outcome))
        return outcomes
