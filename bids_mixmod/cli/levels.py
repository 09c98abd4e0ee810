"""From the app's arguments to the inputs of a level."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..dataset.discovery import Decision, discover, nothing_to_fit
from ..dataset.filters import Filters, read_filter_file
from ..dataset.index import find_datasets
from ..dataset.root import check_output_dir
from ..dataset.sidecars import Sidecars
from ..dataset.source import Source
from ..errors import InputError, UsageError
from ..options import Options
from ..workflows.recipes import decide_statistic, recipe
from ..workflows.spaces import maps_space
from .console import LOGGER, Log, say
from .pages import rebuild_pages
from .run import fit_sources
from .session import DONE


def run_level(args: argparse.Namespace, options: Options, log: Log) -> int:
    """Run the participant or the group level."""
    datasets = find_datasets(args.bids_dir, args.derivatives or ())
    given = (args.bids_dir, *(args.derivatives or ()))
    if options.output_dir.resolve() in {folder.resolve() for folder in given}:
        raise UsageError(f"The output folder {options.output_dir} is an input. Choose a new one.")
    check_output_dir(options.output_dir)
    chosen = (args.participant_label, args.session_label, args.task_id, args.space)
    participants, sessions, tasks, spaces = (tuple(dict.fromkeys(given or ())) for given in chosen)
    queries = read_filter_file(args.bids_filter_file) if args.bids_filter_file else ()
    filters = Filters(participants, sessions, tasks, spaces, queries)
    if args.analysis_level == "group":
        from .group import run_group  # Only this level needs it.

        return run_group(datasets, filters, options, log, args.dry_run)
    if args.reports_only and not args.dry_run:
        return rebuild_pages(options, participants, log)

    decisions = _decide(datasets, filters, options)
    show(decisions, options, args.dry_run)
    sources = [decision.source for decision in decisions if decision.taken]
    if not sources:
        raise UsageError(nothing_to_fit(datasets, decisions, options.group_maps is not None))
    for label in sorted(set(participants) - {s.name.entities.get("sub") for s in sources}):
        LOGGER.warning("sub-%s has nothing to fit. --dry-run says why.", label)
    return DONE if args.dry_run else fit_sources(sources, options, log)


def show(decisions: Sequence[Decision], options: Options, dry_run: bool) -> None:
    """List each image as taken or left: on the screen in a dry run, and else in the log."""
    sidecars = Sidecars()
    for source, taken, reason in decisions:
        text = f"{'taken' if taken else 'left '}  {source.path}: {reason}"
        if taken:
            text += f"; mask: {source.mask.path if source.mask else 'none (non-zero voxels)'}"
        if dry_run:
            say(f"{text}; statistic: {_statistic(source, options, sidecars)}" if taken else text)
        else:
            LOGGER.debug("%s", text)


def _statistic(source: Source, options: Options, sidecars: Sidecars) -> str:
    try:
        claims = decide_statistic(source, options, sidecars)
    except InputError as error:
        return f"not read. {error}"
    recipes = [recipe(options, source, model) for model in options.models]
    texts = [" or ".join(dict.fromkeys(str(r.taken(c)) for r in recipes)) for c in claims]
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(f"map {number} {text}" for number, text in enumerate(texts, start=1))


def _decide(datasets: Sequence[Path], filters: Filters, options: Options) -> list[Decision]:
    decisions = discover(datasets, filters, options.output_dir, options.group_maps is not None)
    offered = {d.source.name.entities.get("space") for d in decisions if d.taken}
    if options.group_maps is None or not offered:
        return decisions
    space = maps_space(options.group_maps, filters.spaces, offered)
    for index, (source, taken, _) in enumerate(decisions):
        if taken and source.name.entities.get("space") != space:
            decisions[index] = Decision(source, False, f"not in the group maps' space, {space}")
        elif not options.confounds:
            decisions[index] = decisions[index]._replace(source=replace(source, confounds=None))
    return decisions
