"""From a command's arguments to the inputs of a level. Each returns whether all went well.

A level is imported once it is needed: Nipype is slow to load, and only fitting uses it.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import UsageError
from ..inputs.atlases import Atlases
from ..inputs.confound_tables import ConfoundTables
from ..inputs.discovery import InputChoice, nothing_to_fit
from ..inputs.filters import Filters, read_filter_file
from ..inputs.index import find_datasets, list_participants, require_participants
from ..inputs.plain import plain_source, plain_sources
from ..inputs.underlays import open_underlay
from ..options import Options, Study
from ..results.moved_datasets import InputFolders
from ..results.root import GROUP, check_output_dir
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES, Space
from .decisions import as_run, decide, leaving, show, taken_sources
from .pages import rebuild_pages
from .session import Session
from .spaces import unshared

LOGGER = logging.getLogger(__name__)


def run_plain(
    paths: Sequence[Path],
    mask: Path | None,
    space: Space | None,
    options: Options,
    session: Session,
) -> bool:
    """Fit plain files and FSL folders."""
    check_output_dir(options.output_dir, allow_images=True)
    _check_companions(options)
    if options.reports_only and not options.dry_run:
        return rebuild_pages(_plain_folders(paths), (), options, session)
    sources = plain_sources(paths, mask, space, runs=bool(options.ica))
    if options.ica:
        sources = [as_run(s, ConfoundTables([s.dataset], s.dataset), options) for s in sources]
    for source in sources:
        known = source.name.is_surface or source.name.space.name in TEMPLATES
        if options.resolution is not None and not known:
            raise UsageError(
                f"--resolution needs to know the template of {source.path}. "
                f"Add --space {' or --space '.join(DEFAULT_TEMPLATES)}, or another MNI template."
            )
    if space and space.res and options.resolution is None:
        LOGGER.warning("--space %s resamples nothing. For that, add --resolution MM.", space)
    show([InputChoice(source, True, "given") for source in sources], options, session)
    from .participant import fit_sources

    return fit_sources(sources, None, options, session)


def run_level(level: str, study: Study, options: Options, session: Session) -> bool:
    """Run the participant or the group level."""
    sums_up = level == "group" and not options.ica
    from_outputs = sums_up or (options.reports_only and not options.dry_run)
    absent = [d for d in (study.bids_dir, *study.derivatives) if not d.exists()]
    if absent and not (from_outputs and options.output_dir.is_dir()):
        raise UsageError(f"The folder {absent[0]} does not exist. Check the path.")
    for folder in absent:
        LOGGER.warning("The folder %s does not exist.", folder)
    datasets = find_datasets(study.bids_dir, study.derivatives)
    if options.output_dir.resolve() in {d.resolve() for d in (study.bids_dir, *study.derivatives)}:
        raise UsageError(f"The output folder {options.output_dir} is an input. Choose a new one.")
    check_output_dir(options.output_dir)
    _check_companions(replace(options, atlas=None) if sums_up else options)
    queries = read_filter_file(study.filter_file) if study.filter_file else ()
    filters = Filters(study.participants, study.sessions, study.tasks, study.spaces, queries)
    others = [d for d in datasets if d.resolve() != options.output_dir.resolve()]
    given = InputFolders(others, (), study.bids_dir)
    if sums_up:
        from .group import run_group

        return run_group(study, given, filters, options, session)
    if from_outputs:
        return rebuild_pages(given, _units(level, study), options, session)

    decisions, runs = decide(datasets, study, filters, options)
    if level == "group":
        decisions = leaving(decisions, unshared(taken_sources(decisions), bool(study.spaces)))
    seen = {decision.source.name.entities.get("sub") for decision in decisions}
    if unseen := set(study.participants) - seen:
        require_participants(unseen, list_participants([study.bids_dir, *others]))
    show(decisions, options, session)
    sources = taken_sources(decisions)
    for label in sorted(set(study.participants) - {s.name.entities.get("sub") for s in sources}):
        lacks = "no derivatives" if label in unseen else "nothing to fit, and --dry-run says why"
        LOGGER.warning("sub-%s is missing: it has %s.", label, lacks)
    if not sources:
        raise UsageError(nothing_to_fit(datasets, decisions, runs))
    if level == "group":
        from .group_ica import run_group_ica

        return run_group_ica(sources, study, options, session)
    from .participant import fit_sources

    return fit_sources(sources, study, options, session)


def _check_companions(options: Options) -> None:
    """Refuse an unusable atlas or underlay before any work."""
    Atlases(options.atlas)
    if options.underlay:
        open_underlay(options.underlay)


def _units(level: str, study: Study) -> list[str]:
    return [GROUP] if level == "group" else [f"sub-{label}" for label in study.participants]


def _plain_folders(paths: Sequence[Path]) -> InputFolders:
    """Return the folders of those inputs that are still there."""
    folders = [
        path if path.is_dir() else plain_source(path).dataset for path in paths if path.exists()
    ]
    return InputFolders(folders, set(folders))
