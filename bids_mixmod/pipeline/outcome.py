"""What a command says of its own steps, once they have run."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..advice import Flag, advice_from, components_text
from ..analysis.fit_settings import name_of_fit
from ..analysis.metrics import flagged_components, flags_of, read_metrics
from ..derivatives.record import Record
from ..derivatives.root import page_of
from ..derivatives.step import Step
from ..flags import USE_A_GUIDE
from ..images.map_statistic import DUAL_REGRESSION
from ..reports.group_tests import TestedEffect
from ..reports.permutation_tests import Correction
from ..reports.remarks import coverage_text
from ..reports.situation import situation_of
from ..steps.fit import Fit
from ..steps.group_ica import NOTABLE_LACK, left_out_text
from ..steps.summary import Summary
from .job import Job

LOGGER = logging.getLogger(__name__)
#: A warning names this many of the inputs that have its flag.
_NAMED = 3


def sum_up(job: Job, lines_on_flags: Sequence[str], pages: Sequence[Path]) -> None:
    """Print a command's last lines. A step of the group that has failed counts as an input."""
    failures, fits = job.failures, _finished_fits(job)
    fitted = len({fit.subject for fit in fits if fit.is_due})
    finished = len({fit.subject for fit in fits}) - fitted
    names = [name_of_fit(replace(job.settings, models=(model,))) for model in job.settings.models]

    say = job.console.say
    say(
        f"Inputs: {fitted} fitted with {', '.join(names)}, {finished} already finished, "
        f"{len(failures)} failed"
    )
    for line in lines_on_flags:
        say(line)
    if fits:
        say(f"Results: {job.folder.root}")
    if pages:
        say(f"Reports: {listed(pages)}")
    say(f"Log: {job.console.log_file}")


def listed(paths: Sequence[Path]) -> str:
    """Return the first path, and how many more there are."""
    if not paths:
        return "none"
    more = f" and {len(paths) - 1} more beside it" if paths[1:] else ""
    return f"{paths[0]}{more}"


def tell_of_group_icas(job: Job, icas: Sequence[Step]) -> None:
    """Name each group's components, and say how much of the brain they lack."""
    for record in finished_records(job, icas):
        sidecar = record.sidecar
        counts = f"{sidecar['NumberOfComponents']} components of {len(record.inputs)} runs"
        job.console.say(f"Group maps: {record.file('maps')} ({counts})")
        coverage = coverage_text(sidecar)
        if coverage:
            is_notable = "PartialRuns" in sidecar or sidecar["BrainLeftOut"] > NOTABLE_LACK
            LOGGER.log(logging.WARNING if is_notable else logging.INFO, "%s", coverage)


def name_runs_left_out(job: Job, icas: Sequence[Step]) -> bool:
    """Name the runs that the group ICAs could not use, and tell whether there are any."""
    left_out: dict[str, str] = {}
    for record in finished_records(job, icas):
        left_out |= record.sidecar["LeftOut"]
    for uri, cause in left_out.items():
        LOGGER.error("%s", left_out_text(uri, cause))
    return bool(left_out)


def tell_of_group_tests(job: Job, tests: Sequence[Step]) -> None:
    """Name each test's z map, and warn of what its maps have shown."""
    records = finished_records(job, tests)
    cautions = [text for record in records for text in TestedEffect(record).cautions_on_maps]
    for text in dict.fromkeys(cautions):
        LOGGER.warning("%s", text)
    for record in records:
        job.console.say(f"Test: {record.file('maps')}")


def tell_of_permutation_tests(job: Job, steps: Sequence[Step]) -> None:
    """Name each map of corrected p values with what it has found, or warn that it can find none."""
    for record in finished_records(job, steps):
        correction = Correction(record)
        if correction.caution:
            LOGGER.warning("%s", correction.caution)
        job.console.say(f"Corrected p values: {record.file('p')} ({correction.finding})")


def tell_of_summary(job: Job, summary: Summary, removed: Sequence[Path], was_copied: bool) -> None:
    """Say what the plain group level has written, and which maps it has not or has `removed`."""
    for reason, kinds in summary.kinds_without_map().items():
        more = f" and {len(kinds) - 1} more" if kinds[1:] else ""
        LOGGER.info("No group map of %s%s. %s", kinds[0], more, reason)
    for path in removed:
        LOGGER.info("Removed %s, which the present results no longer give.", path.name)
    say, counts, table = job.console.say, summary.counts, summary.table.subject
    say(f"Table: {table} ({counts.n_fits} fits of {counts.n_participants} participants)")
    say(f"Maps of participants active: {2 * len(summary.maps)} in {table.parent}")
    if not job.settings.no_reports:
        say(f"Report: {page_of(job.folder.root, summary.names.unit)}")
    if summary.names.is_partial and not was_copied:
        say("group_metrics.tsv and group.html are of all results, and stay as they were.")
    say(f"Log: {job.console.log_file}")


def report_flags(job: Job) -> list[str]:
    """Warn once of each flag that the finished fits have, and return lines for `sum_up`."""
    settings = job.settings
    places: dict[tuple[Flag, str], list[str]] = defaultdict(list)
    flags_by_map: list[list[str]] = []
    hint = ""
    fits = _finished_fits(job)
    n_maps = sum({fit.subject: len(fit.input.stats) for fit in fits}.values())
    for fit in fits:
        rows = read_metrics(fit.path_of("metrics", ".tsv"))
        flags_by_map += map(flags_of, rows)
        flagged = flagged_components(rows)
        wants_hint = not hint and DUAL_REGRESSION in fit.input.stats
        if not (flagged or wants_hint):
            continue
        situation = situation_of(
            fit.record,
            fit.unit,
            settings.models,
            n_maps,
            given=settings.given,
            overwrite=settings.overwrite,
            permutations=settings.permutations,
        )
        if wants_hint:
            hint = advice_from(USE_A_GUIDE, situation)
        # The hint says it once for all flags.
        offered = {name: flag for name, flag in situation.offered.items() if name != "guide"}
        situation = replace(situation, offered=offered)
        for flag, numbers in flagged.items():
            place = f"{fit.label}, {fit.record.model}, {components_text(numbers)}"
            LOGGER.debug("%s: %s.", place, flag.name)
            places[flag, flag.advice(situation)].append(place)

    for (flag, advice), all_places in places.items():
        named = all_places[:_NAMED]
        if all_places[_NAMED:]:
            named.append(f"and in {len(all_places) - _NAMED} more, which the log lists")
        LOGGER.warning("%s: %s %s", "; ".join(named), flag, advice)
    return list(filter(None, [_count_of_flags(flags_by_map), hint]))


def _count_of_flags(flags_by_map: Sequence[list[str]]) -> str:
    counts = Counter(name for flags in flags_by_map for name in flags)
    if not counts:
        return ""
    kinds = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    return f"Flagged fits: {sum(map(bool, flags_by_map))} of {len(flags_by_map)} ({kinds})"


def _finished_fits(job: Job) -> list[Fit]:
    """Return the fits of the inputs on which no step has failed."""
    failures = job.failures
    return [step for step in job.steps if isinstance(step, Fit) and step.subject not in failures]


def finished_records(job: Job, steps: Sequence[Step]) -> list[Record]:
    """Return the stored records of the steps that have not failed."""
    records = (job.folder.record_at(step.record.path) for step in steps if not step.failure)
    return list(filter(None, records))
