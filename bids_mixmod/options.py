"""What is declared about one setting. The settings themselves are in `settings.py`."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from .values import Text, ValueType


class Stage(Enum):
    """The part of the work that a setting belongs to. The value is its heading in --help.

    A Nipype interface gets the settings of its stages as inputs, and a step records them.
    """

    INPUTS = "choosing inputs"
    ICA = "making maps from BOLD runs"
    REGRESSION = "making maps from BOLD runs by dual regression"
    CLEANING = "cleaning those runs"
    TESTING = "testing across participants"
    RESAMPLING = "resampling"
    FITTING = "fitting"
    SOLVER = "the solver"
    CLUSTERS = "showing where the activation is"
    RUNNING = "running"


class Command(Enum):
    """A command that fits maps."""

    APP = "bids-mixmod"
    FIT = "bids-mixmod-fit"


class Mode(Enum):
    """What a command has been asked to do. The value names it in messages."""

    FITTING = "Fitting"
    REPORTS = "--reports-only"
    SUMMARY = "The group level"


@dataclass(frozen=True)
class Option:
    """Everything about one setting, from which its argument, trait and sidecar key are made."""

    default: Any
    type: ValueType
    stage: Stage
    help: str
    #: Its key in sidecars. A setting has one if it changes a result.
    key: str | None = None
    #: What it adds to the names of results, as in `bgim+spatial`, so that they stand beside others.
    word: str = ""
    #: Whether sidecars state it at its default too. A new setting leaves this off.
    always_recorded: bool = False
    #: On the command line, the main one first. By default its name, as in `--work-dir`.
    flags: tuple[str, ...] = ()
    #: What --help calls its value, or each of its values if it takes a fixed number of them.
    metavar: str | tuple[str, ...] | None = None
    trait: str = ""  #: its name in Nipype, if that is not its own
    commands: tuple[Command, ...] = tuple(Command)
    modes: tuple[Mode, ...] = (Mode.FITTING,)  #: those in which it has an effect
    models: tuple[str, ...] = ()  #: the only ones that take it, if not all do
    needs: tuple[str, ...] = ()  #: settings of which one must be given with it
    replaces: str | None = None  #: a setting that cannot be given with it

    @property
    def is_list(self) -> bool:
        """Whether it takes several values."""
        return isinstance(self.default, tuple)

    @property
    def n_values(self) -> int | None:
        """How many values it takes, if that is fixed at several. Its type checks them together."""
        return len(self.metavar) if isinstance(self.metavar, tuple) else None

    @property
    def is_file(self) -> bool:
        """Whether it names a file or folder that must exist."""
        return isinstance(self.type, Text) and self.type.is_file


def option(default: Any, type: ValueType, stage: Stage, help: str, **details: Any) -> Any:
    """Return a field of `Settings`. The `details` are further fields of `Option`."""
    return field(
        default=default, metadata={"option": Option(default, type, stage, help, **details)}
    )
