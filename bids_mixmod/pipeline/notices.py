"""What a job says of idle options, failed inputs, flags, and results that are not to be used."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

from ..analysis.confounds import matching_columns
from ..derivatives.folder import Review
from ..derivatives.inputs import Input
from ..errors import FILE_ONLY
from ..options import Mode, Stage
from ..settings import OPTIONS, Settings, options_of
from ..tables import read_table

LOGGER = logging.getLogger(__name__)
#: The screen gets this many lines of a kind, and the log gets all.
_SHOWN = 20
INPUTS_GONE = (
    "No input of these results was found, so this run works from the outputs alone. It cannot "
    "tell whether a result is outdated."
)


@contextmanager
def many_warnings() -> Iterator[Callable[[str], None]]:
    """Give a function to call with each warning of one kind. The screen gets only the first."""
    counter = count()
    yield lambda line: LOGGER.warning(
        "%s", line, extra=FILE_ONLY if next(counter) >= _SHOWN else {}
    )
    if (hidden := next(counter) - _SHOWN) > 0:
        LOGGER.warning("And %d more of these, which are in the log.", hidden)


def warn_of_ignored_options(settings: Settings, mode: Mode, used: Collection[str] = ()) -> None:
    """Name the given options that have no effect in this mode, unless they are `used` after all."""
    given = {name: own for name, own in OPTIONS.items() if name in settings.given - set(used)}
    if ignored := [own.flags[0] for own in given.values() if mode not in own.modes]:
        why = "" if mode is Mode.FITTING else ": it takes results as they were fitted"
        LOGGER.warning("%s ignores %s%s.", mode.value, ", ".join(ignored), why)
    of_runs = [*options_of(Stage.CLEANING), "statistic", "dof"]
    if settings.tests and (idle := [given[name].flags[0] for name in of_runs if name in given]):
        LOGGER.warning("--test ignores %s: it takes the maps as they are.", ", ".join(idle))
    if settings.underlay and settings.no_reports:
        LOGGER.warning("--underlay is not used: --no-reports draws nothing.")


def warn_of_unused_options(settings: Settings, inputs: Sequence[Input]) -> None:
    """Name the given options that none of these inputs has a use for."""
    spared = sum(own.settings.statistic != settings.statistic for own in inputs)
    if spared and (settings.statistic != "unknown" or spared == len(inputs)):
        text = "--statistic %s is not applied to component and dual regression maps (%d inputs)."
        LOGGER.warning(text, settings.statistic, spared)
    is_free = settings.models == ("melodic",) and "melodic estimates the noise of every map"
    has_no_t = all(stat.kind != "t" for own in inputs for stat in own.stats)
    reasons = {
        "statistic": is_free,
        "dof": is_free or (has_no_t and "no input is taken for a t map"),
        "resolution": settings.resolution
        and not any(own.settings.resolution for own in inputs)
        and "no input is a volume in an MNI template",
        "meshes": not any(own.is_surface or own.failure for own in inputs)
        and "no input holds surface data",
    }
    for name in filter(reasons.get, sorted(settings.given)):
        LOGGER.warning("%s is not used: %s.", OPTIONS[name].flags[0], reasons[name])
    # A pattern that matches nothing in any run is probably mistyped.
    tables = (own.source.confounds for own in inputs if settings.confounds and not own.failure)
    columns = list({name for table in tables if table for name in read_table(table.path).names})
    for entry in settings.confounds if columns else ():
        if not matching_columns(columns, entry):
            LOGGER.warning("--confounds %s matches no column of any run.", entry)


def tell_of_statistics(inputs: Sequence[Input]) -> None:
    """Name the inputs whose statistic an option has overruled, and those that are converted."""
    with many_warnings() as warn:
        for own in inputs:
            for stat in dict.fromkeys(own.stats):
                if stat.is_overruled:
                    warn(f"{own.source.path} is taken for {stat}.")
                if stat.kind == "signed log p":
                    text = "%s holds signed -log10 p. It is converted, and its results are in z."
                    LOGGER.info(text, own.source.path)


def warn_of_problems(reviews: Collection[Review], told: Collection[str] = ()) -> None:
    """Name the units' problems, but for the inputs whose URIs are in `told`."""
    with many_warnings() as warn:
        for review in reviews:
            for record in review.records:
                if record.path in review.faults and record.source not in told:
                    warn(
                        f"{review.fault_text(record)} It is kept, and left out of the group level."
                    )
    with many_warnings() as warn:
        for review in reviews:
            for text in review.failure_texts(lambda failure: failure.source not in told):
                warn(f"Failed earlier: {text}")
