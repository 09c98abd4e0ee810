"""Wording the remedy for a flag, for the command or function that gave the result."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import ROUND_DOWN, Context
from typing import Any

from .options import Command
from .settings import OPTIONS, Settings

#: The false discovery rate that is advised: for one map, or over all maps of the group tests.
USUAL_FDR = 0.05
#: Beside those with a `word`, the settings whose results get names of their own.
_ADD_RESULTS = ("models", "resolution", "tests", "permutations")


@dataclass(frozen=True)
class Situation:
    """How a flagged result was made, which decides what can be advised."""

    settings: Settings
    #: The settings that the caller has, by name, each as the caller spells it.
    offered: Mapping[str, str]
    command: Command | None = None  #: None in Python and Nipype
    has_mask: bool = False
    is_surface: bool = False
    holds_components: bool = False  #: whether the maps come from ICA or dual regression
    n_tested: int = 1  #: the maps of the group tests that it is among

    @classmethod
    def of_command(cls, command: Command, settings: Settings, **facts: Any) -> "Situation":
        """Return the situation of a result that a command has made."""
        offered = {name: own.flags[0] for name, own in OPTIONS.items() if command in own.commands}
        return cls(settings, offered, command, **facts)

    def allows(self, name: str, value: Any) -> bool:
        """Tell whether a setting is there to be given, is not given yet, and would take effect."""
        settings = self.settings
        if name not in self.offered:
            return False
        if name == "models":
            return value not in settings.models
        if settings.model not in (OPTIONS[name].models or [settings.model]):
            return False
        if name in ("statistic", "dof") and (self.holds_components or settings.model == "melodic"):
            return False
        if name == "resolution" and self.is_surface:
            return False
        if name == "mask":
            return not self.has_mask
        if name == "dof" and settings.statistic not in ("auto", "t"):
            return False
        rivals = (
            n for n, own in OPTIONS.items() if own.replaces == name or OPTIONS[name].replaces == n
        )
        return not any(map(settings.is_set, (name, *rivals)))

    def spelt(self, change: Mapping[str, Any]) -> str:
        """Return some settings as the caller would type them."""
        if "fdr" in change:
            change = {**change, "fdr": advised_fdr(self.n_tested)}
        if self.command is None:
            return ", ".join(f"{self.offered[name]}={value!r}" for name, value in change.items())
        words = [f"{self.offered[name]} {value}" for name, value in change.items()]
        # A result with another name is written beside this one, and any other over it.
        is_beside = all(n in _ADD_RESULTS or OPTIONS[n].word for n in change)
        return " ".join(words + ([] if is_beside or self.settings.overwrite else ["--overwrite"]))


class Placeholder(str):
    """A value that the user has to fill in, such as the N of `--dof N`."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Remedy:
    """One thing to do about a flag.

    In its text, `{}` stands for the settings to change, and `{fdr}` for the advised rate.
    """

    text: str
    change: Mapping[str, Any] = field(default_factory=dict)
    when: Callable[[Situation], object] = bool  #: whether it applies


@dataclass(frozen=True, eq=False)
class Flag:
    """A reason to doubt a result. Tables and `MixtureFit.flags` hold its name."""

    name: str
    meaning: str
    remedies: Collection[Remedy]
    #: Whether the result must not be used. No remedy for another flag can then help.
    voids_result: bool = False

    def message(self, components: Iterable[int], situation: Situation) -> str:
        """Return the warning that these components of one input have this flag."""
        return f"{components_text(components)}: {self} {self.advice(situation)}"

    def advice(self, situation: Situation) -> str:
        """Return what can be done about it in this situation."""
        return advice_from(self.remedies, situation)

    def __str__(self) -> str:
        return f"{self.name}. {self.meaning}"


def advice_from(remedies: Iterable[Remedy], situation: Situation) -> str:
    """Return those of the remedies that can be followed in this situation, as sentences."""
    return " ".join(
        remedy.text.format(situation.spelt(remedy.change), fdr=advised_fdr(situation.n_tested))
        for remedy in remedies
        if remedy.when(situation) and all(situation.allows(*s) for s in remedy.change.items())
    )


def advised_fdr(n_maps: int) -> float:
    """Return the false discovery rate for each of these maps that allows for their number."""
    return rounded_down(USUAL_FDR / n_maps)


def rounded_down(bound: float) -> float:
    """Keep two digits of a bound, so that it still holds."""
    return float(Context(2, ROUND_DOWN).create_decimal(f"{bound:.10g}"))


def components_text(numbers: Iterable[int]) -> str:
    """Name some components of one input."""
    return f"component {', '.join(map(str, numbers))}"
