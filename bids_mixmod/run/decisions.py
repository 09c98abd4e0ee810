"""Which images a run takes, and telling the user so."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..analysis.cleaning import NO_CIFTI_SMOOTHING
from ..errors import InputError, UsageError
from ..inputs.confound_tables import ConfoundTables
from ..inputs.discovery import InputChoice, Runs, discover
from ..inputs.filters import Filters
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..inputs.statistic import statistics_of
from ..options import Options, Study
from .recipes import decide_statistic, recipe
from .session import Session
from .spaces import objections, open_group_maps, unsmoothable

LOGGER = logging.getLogger(__name__)


def show(decisions: Sequence[InputChoice], options: Options, session: Session) -> None:
    """List each image as taken or left: on the screen in a dry run, and else in the log."""
    sidecars = Sidecars()
    for source, taken, reason in decisions:
        text = f"{'taken' if taken else 'left '}  {source.path}: {reason}"
        if taken:
            text += f"; mask: {source.mask.path if source.mask else 'none (non-zero voxels)'}"
            text += f"; confounds: {source.confounds.path}" if source.confounds else ""
        if options.dry_run:
            session.say(
                f"{text}; statistic: {_statistic(source, options, sidecars)}" if taken else text
            )
        else:
            LOGGER.debug("%s", text)


def _statistic(source: Source, options: Options, sidecars: Sidecars) -> str:
    try:
        stats = decide_statistic(source, options, partial(statistics_of, sidecars=sidecars))
    except InputError as error:
        return f"not read. {error}"
    recipes = [recipe(options, source, model) for model in options.models]
    texts = [" or ".join(dict.fromkeys(str(r.taken(c)) for r in recipes)) for c in stats]
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(f"map {number} {text}" for number, text in enumerate(texts, start=1))


def decide(
    datasets: Sequence[Path], study: Study, filters: Filters, options: Options
) -> tuple[list[InputChoice], Runs | None]:
    """Return what becomes of each image, and the kind of BOLD run that was looked for."""
    if not options.reads_runs:
        return discover(datasets, filters, options.output_dir), None
    maps = open_group_maps(options.group_maps) if options.group_maps else None
    if options.smooth and maps and maps.grid is None:
        raise UsageError(f"--smooth: {maps.path} {NO_CIFTI_SMOOTHING}")
    runs: Runs = "volume or CIFTI" if maps is None else "CIFTI" if maps.grid is None else "volume"
    decisions = discover(datasets, filters, options.output_dir, runs)
    if offered := taken_sources(decisions):
        left = objections(maps, filters.spaces, offered) if maps else unsmoothable(offered, options)
        decisions = leaving(decisions, left)
    tables = ConfoundTables(datasets, study.bids_dir)
    return [
        decision._replace(source=as_run(decision.source, tables, options))
        if decision.taken
        else decision
        for decision in decisions
    ], runs


def taken_sources(decisions: Sequence[InputChoice]) -> list[Source]:
    """Return the inputs."""
    return [decision.source for decision in decisions if decision.taken]


def leaving(decisions: Sequence[InputChoice], reasons: Mapping[Path, str]) -> list[InputChoice]:
    """Return the decisions, with these files left after all."""
    return [
        InputChoice(d.source, False, reasons[d.source.path]) if d.source.path in reasons else d
        for d in decisions
    ]


def as_run(source: Source, tables: ConfoundTables, options: Options) -> Source:
    """Give a BOLD run its confounds table, and its method."""
    table = tables.of(source, options.confounds)
    return replace(source, confounds=table, decomposed=bool(options.ica))
