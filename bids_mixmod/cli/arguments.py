"""Building the commands' arguments from the declared settings, and reading them back."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..errors import UsageError
from ..options import Command, Option
from ..settings import OPTIONS, Settings, value_word
from ..values import Choice, Switch
from . import resources

#: For the end of --help.
ABOUT_MODELS = """\
models:
  Each takes a map's values for Gaussian noise plus a positive and a negative
  tail, and gives every voxel a posterior: its probability of being active.

  bgim     inverse-Gamma tails, by variational Bayes. The default, and the
           most accurate in our tests
  bggm     Gamma tails, by variational Bayes. For comparison
  gim      inverse-Gamma tails, by EM. Somewhat sparser maps
  ggm      Gamma tails, by EM. For comparison
  melodic  ggm with the bounds of FSL MELODIC, to keep FSL's thresholds

  Use the default --threshold to describe a map, and --fdr to test a z or t map.
"""


class Parser(argparse.ArgumentParser):
    """An argument parser that gives a short error in place of the whole usage text."""

    def __init__(self, prog: str, usage: str, description: str, ending: str) -> None:
        super().__init__(
            prog=prog,
            usage=f"%(prog)s {usage}",
            description=description,
            epilog=ending,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today would break with the next option that starts like it.
            allow_abbrev=False,
        )
        self.add_argument("--version", action="version", version=f"{prog} {__version__}")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")

    def add_settings(self, command: Command, **defaults: Any) -> None:
        """Add an argument for each setting that a command has. `defaults` are its own ones."""
        self.set_defaults(defaults=defaults)
        groups: dict[object, Any] = {}
        own = {name: option for name, option in OPTIONS.items() if command in option.commands}
        replaced = {option.replaces for option in own.values()}
        for name, option in own.items():
            if option.stage not in groups:
                groups[option.stage] = self.add_argument_group(option.stage.value)
            if name in replaced:
                groups[name] = groups[option.stage].add_mutually_exclusive_group()
            group = groups.get(option.replaces or name, groups[option.stage])
            details = _argument(option, defaults.get(name, option.default))
            group.add_argument(*option.flags, dest=name, default=argparse.SUPPRESS, **details)


def _argument(option: Option, default: Any) -> dict[str, Any]:
    """Return the keywords with which argparse declares an option."""
    if isinstance(option.type, Switch):
        return {"action": "store_true", "help": option.help}
    shown = default_text(option, default)
    details = {
        "help": option.help + (f" (default: {shown})" if shown else ""),
        "metavar": option.metavar or ("FILE" if option.is_file else None),
    }
    if option.n_values:
        return details | {"nargs": option.n_values}
    details |= {"nargs": "+", "action": "extend"} if option.is_list else {}
    if isinstance(option.type, Choice):
        return details | {"choices": option.type.choices}
    return details | {"type": _with_reason(option.type.parse)}


def default_text(option: Option, default: Any) -> str:
    """Return a default as a user would type it, or nothing if the option is off by default."""
    shown = " ".join(default) if option.is_list else value_word(option, default)
    return "" if shown is None else f"{shown:g}" if isinstance(shown, float) else str(shown)


def _with_reason(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Wrap a parser of values, so that argparse shows the text of its errors."""

    def read(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return read


def read_settings(args: argparse.Namespace, command: Command) -> Settings:
    """Return the settings of a parsed command line, or refuse those that do not go together."""
    given = {name: value for name, value in vars(args).items() if name in OPTIONS}
    machine = {"nprocs": resources.cpus(), "mem_mb": resources.memory_mb()}
    folders = args.output_dir, getattr(args, "bids_dir", None)
    try:
        settings = Settings(*folders, frozenset(given), **machine | args.defaults | given)
    except ValueError as error:  # Of an option whose values are checked together.
        raise UsageError(f"--{error}") from error
    for name, value in given.items():
        option = OPTIONS[name]
        if value is not None and option.needs and settings.given.isdisjoint(option.needs):
            own = (OPTIONS[other] for other in option.needs if command in OPTIONS[other].commands)
            needed = sorted(other.flags[0] for other in own)
            raise UsageError(f"{option.flags[0]} needs {' or '.join(needed)}.")
        if others := [m for m in settings.models if option.models and m not in option.models]:
            raise UsageError(
                f"{option.flags[0]} does not apply to {others[0]}. Fit that by itself."
            )
    if settings.dof is not None and settings.statistic not in ("auto", "t"):
        raise UsageError(
            f"--dof belongs to t maps. Leave out --dof or --statistic {settings.statistic}."
        )
    return settings
