"""From a command's settings to the work of a level. Each function tells whether all went well.

The modules that fit maps load Nipype, and so are imported only where they are needed.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ..derivatives.folder import OutputFolder
from ..derivatives.moved_datasets import InputFolders
from ..derivatives.root import GROUP, GROUP_TESTS, TOP, check_output_dir
from ..errors import InputError, UsageError
from ..images.formats import open_image
from ..inputs.atlases import Atlases
from ..inputs.discovery import InputChoice
from ..inputs.filters import Filters, read_filter_file
from ..inputs.index import find_datasets
from ..inputs.plain import plain_source, plain_sources
from ..inputs.source import Source
from ..inputs.underlays import open_underlay
from ..options import Mode
from ..settings import Settings
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES
from .decisions import as_runs, choose_inputs, show
from .group import run_group
from .job import Console, Job, start_job
from .notices import INPUTS_GONE, warn_of_ignored_options
from .pages import finish, listed
from .run_groups import require_shared_voxels, sort_runs

LOGGER = logging.getLogger(__name__)


def run_plain(paths: Sequence[Path], settings: Settings, console: Console) -> bool:
    """Fit plain files and FSL folders."""
    check_output_dir(settings.output_dir, allow_images=True)
    if _checked_mode(settings) is Mode.REPORTS:
        folders = [p if p.is_dir() else plain_source(p).dataset for p in paths if p.exists()]
        return _rebuild_pages(InputFolders(folders, set(folders)), (), settings, console)
    space = settings.template
    sources = plain_sources(paths, settings.mask, space, runs=settings.reads_runs)
    if settings.reads_runs:
        sources = [run for s in sources for run in as_runs([s], [s.dataset], s.dataset, settings)]
    for source in sources if settings.resolution else ():
        if not source.name.is_surface and source.name.space.name not in TEMPLATES:
            raise UsageError(
                f"--resolution needs to know the template of {source.path}. "
                f"Add --space {' or --space '.join(DEFAULT_TEMPLATES)}, or another MNI template."
            )
    if space and space.res and settings.resolution is None:
        LOGGER.warning("--space %s resamples nothing. For that, add --resolution MM.", space)
    show([InputChoice(source, True, "given") for source in sources], settings, console)
    return _fit(sources, settings, console)


def run_level(level: str, settings: Settings, console: Console) -> bool:
    """Run the participant or the group level of the BIDS App."""
    is_group, output, study = level == "group", settings.output_dir, settings.bids_dir or Path()
    mode = _checked_mode(settings, is_group)
    for folder in (folder for folder in (study, *settings.derivatives) if not folder.exists()):
        if mode is Mode.FITTING or not output.is_dir():
            raise UsageError(f"The folder {folder} does not exist. Check the path.")
        LOGGER.warning("The folder %s does not exist.", folder)
    datasets = find_datasets(study, settings.derivatives)
    if output.resolve() in {folder.resolve() for folder in (study, *settings.derivatives)}:
        raise UsageError(f"The output folder {output} is an input. Choose a new one.")
    check_output_dir(output)
    queries = read_filter_file(settings.bids_filter_file) if settings.bids_filter_file else ()
    labels = settings.participants, settings.sessions, settings.tasks
    filters = Filters(*labels, settings.spaces, queries)
    given = InputFolders([d for d in datasets if d.resolve() != output.resolve()], (), study)
    units = [f"sub-{label}" for label in settings.participants]
    units = [GROUP_TESTS] if settings.tests else [GROUP] if is_group else units
    if mode is Mode.SUMMARY:
        return run_group(given, filters, settings, console)
    if mode is Mode.REPORTS:
        return _rebuild_pages(given, units, settings, console)
    if settings.tests:
        from .group_tests import plan_tests, run_tests

        if settings.dry_run:
            plan_tests(OutputFolder(output, writable=False), given, filters, settings, console)
        return _work(lambda job: run_tests(job, given, filters), settings, console, alone=True)
    sources = choose_inputs(datasets, filters, settings, console, is_group)
    if is_group:
        for runs in (groups := sort_runs(sources)):
            require_shared_voxels(runs)
        from .group_ica import run_group_ica

        return _work(lambda job: run_group_ica(job, groups), settings, console, alone=True)
    others = units or [unit for unit in OutputFolder(output).units() if unit != TOP]
    return _fit(sources, settings, console, others)


def _checked_mode(settings: Settings, is_group: bool = False) -> Mode:
    """Return what is to be done. Warn of idle options, and refuse those with unusable files."""
    mode = Mode.REPORTS if settings.reports_only and not settings.dry_run else Mode.FITTING
    if settings.tests and (settings.ica or not is_group):
        raise UsageError("--test belongs to the group level, in a command without --ica.")
    mode = Mode.SUMMARY if is_group and not (settings.ica or settings.tests) else mode
    warn_of_ignored_options(settings, mode, used=["ica", "tests"] if is_group else [])
    Atlases(None if mode is Mode.SUMMARY else settings.atlas)
    if settings.underlay:
        open_underlay(settings.underlay)
    if settings.tests and settings.guide == "group":
        raise UsageError("--guide group is for participants' maps. Leave it out of --test.")
    if mode is Mode.FITTING and settings.guide == "group" and not settings.group_maps:
        raise UsageError("--guide group needs the app's --group-maps. Or give the guide's file.")
    if mode is Mode.FITTING and isinstance(settings.guide, Path):
        try:
            open_image(settings.guide)
        except InputError as error:
            raise UsageError(f"--guide: {error}") from error
    return mode


def _fit(
    sources: Sequence[Source], settings: Settings, console: Console, other_units: Sequence[str] = ()
) -> bool:
    from .participant import fit_sources

    return _work(lambda job: fit_sources(job, sources, other_units), settings, console)


def _work(
    work: Callable[[Job], bool], settings: Settings, console: Console, alone: bool = False
) -> bool:
    """Start a job that fits maps, unless this is a dry run."""
    plugin = None
    if settings.use_plugin:
        from .plugins import read_plugin

        plugin = read_plugin(settings.use_plugin)
        plugin.require_scheduler(only_warn=settings.dry_run)
        if not (plugin.is_local or settings.work_dir):
            # Other machines cannot see this one's temporary folder.
            settings = replace(settings, work_dir=settings.output_dir)
    if settings.dry_run:
        return True
    with start_job(settings, console, alone) as job:
        return work(replace(job, plugin=plugin.run if plugin else None))


def _rebuild_pages(
    given: InputFolders, units: Sequence[str], settings: Settings, console: Console
) -> bool:
    """Serve --reports-only, for these units or else for all."""
    folder = OutputFolder(settings.output_dir)
    found = [
        unit for unit in units or [*folder.units(), GROUP, GROUP_TESTS] if folder.attempts(unit)
    ]
    if not found or len(found) < len(units):
        whose = f" of {', '.join(u for u in units if u not in found)}" if units else ""
        raise UsageError(f"{folder.root} has no results{whose}. Run without --reports-only first.")
    with start_job(settings, console, folder=folder) as job:
        folder.connect(given)
        if folder.inputs_gone:
            LOGGER.warning(INPUTS_GONE)
        has_tables, pages = finish(job, found)
    console.say(f"Reports: {listed(pages)}")
    return has_tables and len(pages) == len(found)
