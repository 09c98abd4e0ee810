"""A step: one piece of work with its inputs, its settings and its outputs.

Every output is made by a step. Each product has a subclass in `steps/`. Constructing one plans it:
the step then has the record that it would write. `currency.py` compares that record with the
stored one, and `pipeline/runner.py` computes and publishes the steps that are due.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

from .. import __version__
from ..errors import Failure
from ..settings import Settings
from .folder import OutputFolder
from .naming import Stem
from .record import FORMAT_VERSION, KEY, Record
from .root import GROUP, place_of


class Output(NamedTuple):
    """One image or table of a step."""

    name: str  #: without extension. `{P}` stands for the entities, and `{D}` for the `desc`
    description: str  #: for its sidecar


class Change(NamedTuple):
    """A change of a method, after which a stored result may differ from a new one."""

    text: str  #: a sentence on what was wrong or missing before
    concerns: Callable[[Record], bool]  #: whether it bears on a result with such a record


@dataclass
class Result:
    """What a step has computed, for `publish.py` to put in the output."""

    files: Mapping[str, Path]  #: by the roles of the step's outputs
    metadata: dict[str, Any] = field(default_factory=dict)  #: for all its sidecars
    summary: dict[str, Any] = field(default_factory=dict)  #: for the last sidecar alone
    fields: dict[str, Any] = field(default_factory=dict)  #: for the record
    columns: Mapping[str, str] = field(default_factory=dict)  #: the meanings of its table's
    texts: dict[Path, str] = field(default_factory=dict)  #: files to write, in place of copies
    #: Other steps that the same work has computed, to be published together with it.
    attached: list[tuple["Step", "Result"]] = field(default_factory=list)


class Task(NamedTuple):
    """Work on one file that may run in a process of its own."""

    path: Path
    run: Callable[[], Any]
    mem_mb: int
    name: str = ""  #: in progress lines, if not the file's


class RunTasks(Protocol):
    """Runs tasks side by side under a title, and returns what each gave, or its `Failure`.

    A failure that is no fault of the task's input raises a WorkerError.
    """

    def __call__(self, tasks: Sequence[Task], title: str) -> list[Any]:
        """Run the tasks."""


class Count(Protocol):
    """Shows the progress of long work, which has a `total` of some `unit`."""

    def __call__(self, total: int, title: str, unit: str) -> Callable[[int], None]:
        """Return a function to call with each number of units that is done."""


class Workspace(Protocol):
    """What the runner lends to a step while that computes."""

    folder: Path  #: for the step's files, until they are published
    run_tasks: RunTasks
    count: Count

    def run_interface(
        self, name: str, settings: Settings, prepared: object = None, **inputs: Any
    ) -> dict[str, Path]:
        """Run one of our Nipype interfaces, and return its files by role.

        `prepared` is what the step has read of the inputs already, for an interface that takes it.
        """


class Step:
    """One piece of work, with the record that it will write.

    A subclass gives `kind`, `outputs` and `compute`, and changes any of the other defaults.

    Parameters
    ----------
    root
        The output folder.
    stem
        Where its files go, and what their names start with.
    unit
        The name of the page that it belongs to, whether or not it has such a page.
    fields
        The fields of its record that say what it reads: `Settings`, and either `Runs`, which lists
        the `InputFiles.fields` of any number of inputs, or those fields of its one input. If it
        reads more than these files, a `Digest` stands for it all.
    metadata
        What all its sidecars say, starting with `Sources`.
    """

    kind: ClassVar[str]
    #: By role. The sidecar of the last one is the record.
    outputs: ClassVar[Mapping[str, Output]]
    #: The changes of its method, oldest first. A record's revision counts those that it has had.
    changes: ClassVar[Sequence[Change]] = ()
    #: Whether it merely presents other results, as a table or a page does. Then it is replaced
    #: without --overwrite, and its failure leaves no note.
    is_renewable: ClassVar[bool] = False
    #: What a message tells the user to run, to make it again.
    command = "the participant level"
    #: The name of the Nipype interface that computes it, if one does.
    interface = ""
    #: What a refusal adds to its advice to use a new output folder.
    new_folder_advice = ""

    def __init__(
        self, root: Path, stem: Stem, unit: str, fields: dict[str, Any], metadata: dict[str, Any]
    ) -> None:
        self.root = root
        self.stem = stem
        self.unit = unit
        self.record = self.planned_record(fields, metadata)
        #: The file that messages name. Steps that share one run in turn, in one process.
        self.subject = self.record.path
        self.label = ""  #: in progress lines, if not the subject's name
        #: Why it cannot start, or has failed.
        self.failure: Failure | None = None
        #: The stored record in its place, and whether that is to be replaced. The runner sets both.
        self.earlier: Record | None = None
        self.is_due = True
        #: Outdated results that it replaces under other names, after all that was made from them.
        self.obsolete: list[Record] = []

    def planned_record(self, fields: dict[str, Any], metadata: dict[str, Any]) -> Record:
        """Return its record, as far as that is known before it has run."""
        general = {
            "FormatVersion": FORMAT_VERSION,
            "Version": __version__,
            "Step": self.kind,
            "Revision": len(self.changes) + 1,
            "Command": self.command,
            "Prefix": self.stem.prefix,
            "Words": list(self.stem.words),
        }
        if place_of(self.unit) == GROUP:
            general["Unit"] = self.unit
        last_role = list(self.outputs)[-1]
        return Record.of(self.path_of(last_role, ".json"), metadata | {KEY: general | fields})

    @property
    def desc(self) -> str:
        """The `desc` entity of its files."""
        return "+".join(self.stem.words)

    def path_of(self, role: str, extension: str) -> Path:
        """Return where one of its outputs belongs."""
        name = self.outputs[role].name.format(P=self.stem.prefix, D=self.desc)
        return self.root / self.stem.folder / f"{name}{extension}"

    def stored(self, folder: OutputFolder) -> Record | None:
        """Return the record that is in its place now."""
        return folder.records_in(place_of(self.unit)).get(self.record.path)

    @property
    def selected(self) -> Collection[str]:
        """The URIs of the inputs that the user has selected for it, be they usable or not."""
        return [files.source for files in self.record.inputs]

    def adds_to(self, earlier: Record) -> bool:
        """Tell whether it is to run although a current result is there, to give that more."""
        return False

    def mends(self, failure: Record) -> bool:
        """Tell whether its result settles the note of an earlier failure on the same input."""
        return self.record.is_same_step(failure)

    @property
    def memory_mb(self) -> int | None:
        """Its peak memory in a worker, or None if it runs in the command's own process.

        Only there may it run tasks of its own, show progress, or share open files with other steps.
        """
        return None

    def compute(self, workspace: Workspace) -> Result | None:
        """Do the work. Return None if that leaves nothing to publish."""
        raise NotImplementedError

    def failure_of(self, error: Exception) -> Failure:
        """Word an error of `compute` for the user."""
        return Failure.of(self.subject, error)

    @classmethod
    def changes_since(cls, stored: Record, planned: Record | None = None) -> list[str]:
        """Return the texts of the changes that bear on a stored result, and came after it.

        The `planned` record of the same step, if at hand, says more exactly what the result is of.
        """
        later = cls.changes[stored.revision - 1 :]
        return [change.text for change in later if change.concerns(planned or stored)]
