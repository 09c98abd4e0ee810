"""What a command says of idle options, of its inputs, and of results that are not to be used."""

import logging
from collections.abc import Collection, Iterable, Sequence

from ..analysis.confounds import matching_columns
from ..derivatives.folder import OutputFolder
from ..derivatives.review import Status
from ..derivatives.root import GROUP, place_of
from ..derivatives.step import Step
from ..errors import many_warnings
from ..options import Mode, Stage
from ..reports.problems import failure_texts, fault_text
from ..settings import OPTIONS, Settings, options_of
from ..steps.planning.inputs import Input
from ..study.plan import StudyPlan
from ..tables import read_table
from .job import Console

LOGGER = logging.getLogger(__name__)
_INPUTS_GONE = (
    "No input of these results was found, so this command works from the outputs alone. It "
    "cannot tell whether a result is outdated."
)


def warn_of_ignored_options(settings: Settings, mode: Mode, used: Collection[str] = ()) -> None:
    """Name the given options that have no effect in this mode, unless they are `used` after all."""
    options = {name: OPTIONS[name] for name in OPTIONS if name in settings.given - set(used)}
    ignored = [option.flags[0] for option in options.values() if mode not in option.modes]
    if ignored:
        why = "" if mode is Mode.FITTING else ": it takes results as they were fitted"
        LOGGER.warning("%s ignores %s%s.", mode.value, ", ".join(ignored), why)
    on_maps = [*options_of(Stage.CLEANING), "statistic", "dof"]
    ignored_by_tests = [options[name].flags[0] for name in on_maps if name in options]
    if settings.tests and ignored_by_tests:
        text = "--test ignores %s: it takes the maps as they are."
        LOGGER.warning(text, ", ".join(ignored_by_tests))
    if settings.underlay and settings.no_reports:
        LOGGER.warning("--underlay is not used: --no-reports draws nothing.")


def warn_of_unused_options(settings: Settings, inputs: Sequence[Input]) -> None:
    """Name the given options that none of these inputs has a use for."""
    spared = sum(taken.settings.statistic != settings.statistic for taken in inputs)
    if spared and (settings.statistic != "unknown" or spared == len(inputs)):
        text = "--statistic %s is not applied to component and dual regression maps (%d inputs)."
        LOGGER.warning(text, settings.statistic, spared)

    reasons = {}
    if not any(stat.kind == "t" for taken in inputs for stat in taken.stats):
        reasons["dof"] = "no input is taken for a t map"
    if settings.models == ("melodic",):
        reasons["statistic"] = reasons["dof"] = "melodic estimates the noise of every map"
    if settings.resolution and not any(taken.settings.resolution for taken in inputs):
        reasons["resolution"] = "no input is a volume in an MNI template"
    if not any(taken.is_surface or taken.failure for taken in inputs):
        reasons["meshes"] = "no input holds surface data"
    for name in sorted(settings.given & reasons.keys()):
        LOGGER.warning("%s is not used: %s.", OPTIONS[name].flags[0], reasons[name])
    if settings.confounds:
        _warn_of_unmatched_confounds(settings.confounds, inputs)


def _warn_of_unmatched_confounds(patterns: Sequence[str], runs: Sequence[Input]) -> None:
    """Name the patterns that match nothing in any run, and so are probably mistyped."""
    tables = filter(None, (run.source.confounds for run in runs if not run.failure))
    columns = list({name for table in tables for name in read_table(table.path).names})
    for pattern in patterns:
        if columns and not matching_columns(columns, pattern):
            LOGGER.warning("--confounds %s matches no column of any run.", pattern)


def tell_of_statistics(inputs: Sequence[Input]) -> None:
    """Name the inputs whose statistic an option has overruled, and those that are converted."""
    with many_warnings() as warn:
        for taken in inputs:
            for stat in dict.fromkeys(taken.stats):
                if stat.is_overruled:
                    warn(f"{taken.source.path} is taken for {stat}.")
                if stat.kind == "signed log p":
                    text = "%s holds signed -log10 p. It is converted, and its results are in z."
                    LOGGER.info(text, taken.source.path)


def tell_of_plan(plan: StudyPlan, settings: Settings, console: Console) -> None:
    """Say how a study was read and what each test compares. A dry run lists each file first."""
    for line in plan.lines_on_files():
        if settings.dry_run:
            console.say(line)
        else:
            LOGGER.debug("%s", line)
    for line in plan.statements():
        console.say(line)
    with many_warnings() as warn:
        for text in plan.warnings():
            warn(text)
    for tested in plan.sets if settings.dry_run else ():
        for text in tested.errors.values():
            LOGGER.warning("%s", text)


def warn_if_inputs_gone(folder: OutputFolder) -> list[str]:
    """Warn if results cannot be compared with their inputs, and return any such warning."""
    if not folder.inputs_gone:
        return []
    LOGGER.warning(_INPUTS_GONE)
    return [_INPUTS_GONE]


def warn_of_problems(
    statuses: Collection[Status], failed_inputs: Collection[str] = (), with_failures: bool = True
) -> None:
    """Name the outdated results and the earlier failures of some units.

    Those of the inputs whose URIs are in `failed_inputs` are passed over.
    """
    with many_warnings() as warn:
        for status in statuses:
            for text in _outdated_texts(status, failed_inputs):
                warn(text)
    if not with_failures:
        return
    with many_warnings() as warn:
        for status in statuses:
            for text in failure_texts(status, lambda failure: failure.source not in failed_inputs):
                warn(f"Failed earlier: {text}")


def _outdated_texts(status: Status, failed_inputs: Collection[str]) -> list[str]:
    """Return a line for each outdated result of a participant, or one for a unit of the group."""
    outdated = [record for record in status.records if record.path in status.faults]
    if place_of(status.unit) != GROUP:
        return [
            f"{fault_text(status, record)} It is kept, and left out of the group level."
            for record in outdated
            if record.source not in failed_inputs
        ]
    if not outdated:
        return []
    first = outdated[0]
    name = next(reversed(first.roles.values()), first.title)
    more = f" So are {len(outdated) - 1} more, which problems/ lists." if outdated[1:] else ""
    remedy = f"Run {first.command} again, with the same options."
    return [f"{name} is outdated: {status.faults[first.path]}.{more} {remedy}"]


def warn_of_failed_tables(tables: Iterable[Step]) -> bool:
    """Name the tables that could not be written, and tell whether there are none."""
    failed = [table for table in tables if table.failure]
    with many_warnings() as warn:
        for table in failed:
            warn(f"A {table.kind} could not be written; the fit is not affected. {table.failure}")
    return not failed


def warn_of_older_methods(steps: Iterable[Step]) -> None:
    """Warn once of all results that were kept, though their methods have changed since."""
    count, texts = 0, []
    for step in steps:
        if step.earlier and not step.is_due:
            changes = step.changes_since(step.earlier, step.record)
            count += bool(changes)
            texts += changes
    if count:
        text = "Results kept from an earlier release: %d. %s Add --overwrite to make them again."
        LOGGER.warning(text, count, " ".join(dict.fromkeys(texts)))
