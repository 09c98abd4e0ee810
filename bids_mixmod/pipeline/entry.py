"""From a command's settings to its work: checking them, choosing the inputs, and starting a job.

Each public function tells whether all went well. `commands.py` has the work itself.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..derivatives.folder import OutputFolder
from ..derivatives.moved_datasets import InputFolders
from ..derivatives.root import GROUP, TOP, check_output_dir, place_of
from ..errors import InputError, UsageError
from ..group.results import StudyOverview
from ..images.formats import open_image
from ..inputs.atlases import Atlases
from ..inputs.discovery import InputChoice
from ..inputs.filters import Filters, read_filter_file
from ..inputs.index import find_datasets
from ..inputs.participants import list_participants
from ..inputs.plain import Content, plain_source, plain_sources
from ..inputs.source import Source
from ..inputs.underlays import open_underlay
from ..names import label
from ..options import Mode
from ..products import ICA_PAGE, TESTS_PAGE
from ..settings import Settings
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES
from ..steps.planning.participant_fits import read_participant
from ..steps.planning.selection import Selection, selection_of
from ..steps.planning.tested_maps import FoundStudy, find_study
from ..study.plain_files import plan_plain_study
from . import commands, notices
from .choice import as_runs, choose_inputs, show
from .finishing import marking_if_refused
from .job import Console, Job
from .run_groups import require_shared_voxels, sort_runs
from .runner import run_job

LOGGER = logging.getLogger(__name__)


def run_plain(paths: Sequence[Path], settings: Settings, console: Console) -> bool:
    """Fit plain files and FSL folders."""
    check_output_dir(settings.output_dir, allow_images=True)
    if _checked_mode(settings) is Mode.REPORTS:
        present = [path for path in paths if path.exists()]
        folders = [path if path.is_dir() else plain_source(path).dataset for path in present]
        return _rebuild_pages(InputFolders(folders, set(folders)), (), settings, console)

    if settings.tests:
        return _test_plain_files(paths, settings, console)
    wanted: Content = "run" if settings.reads_runs else "statistics"
    sources = plain_sources(paths, settings.mask, settings.template, wanted)
    if settings.reads_runs:
        sources = [as_runs([run], [run.dataset], run.dataset, settings)[0] for run in sources]
    _check_resampling(sources, settings)
    show([InputChoice(source, True, "given") for source in sources], settings, console)
    return _work(partial(commands.fit_maps, sources=sources), [TOP], settings, console)


def run_level(level: str, settings: Settings, console: Console) -> bool:
    """Run the participant or the group level of the BIDS App."""
    is_group = level == "group"
    mode = _checked_mode(settings, is_group)
    datasets = _checked_datasets(settings, mode)
    queries = read_filter_file(settings.bids_filter_file) if settings.bids_filter_file else ()
    labels = settings.participants, settings.sessions, settings.tasks
    filters = Filters(*labels, settings.spaces, queries)
    output = settings.output_dir.resolve()
    others = [dataset for dataset in datasets if dataset.resolve() != output]
    input_folders = InputFolders(others, (), settings.bids_dir or Path())
    units = _units_asked_for(settings, is_group)

    if mode is Mode.SUMMARY:
        return _sum_up_group(input_folders, filters, settings, console)
    if mode is Mode.REPORTS:
        return _rebuild_pages(input_folders, units, settings, console)
    if settings.tests:
        return _test_group(input_folders, filters, settings, console)
    sources = choose_inputs(datasets, filters, settings, console, is_group)
    if is_group:
        groups = sort_runs(sources)
        for runs in groups:
            require_shared_voxels(runs)
        work = partial(commands.decompose_group, runs=[run for runs in groups for run in runs])
        return _work(work, units, settings, console)
    if not units:
        units = [unit for unit in OutputFolder(settings.output_dir).units() if unit != TOP]
    work = partial(commands.fit_maps, sources=sources, other_units=units)
    return _work(work, units, settings, console)


def _checked_mode(settings: Settings, is_group: bool = False) -> Mode:
    """Return what is to be done. Warn of idle options, and refuse those with unusable files."""
    if settings.tests and settings.ica:
        raise UsageError("--test takes maps. Give --ica in a command of its own.")
    if settings.tests and settings.bids_dir and not is_group:
        raise UsageError("--test belongs to the group level. Write group in place of participant.")
    if is_group and not (settings.ica or settings.tests):
        mode = Mode.SUMMARY
    elif settings.reports_only and not settings.dry_run:
        mode = Mode.REPORTS
    else:
        mode = Mode.FITTING
    notices.warn_of_ignored_options(settings, mode, used=["ica", "tests"] if is_group else [])

    if mode is not Mode.SUMMARY:
        Atlases(settings.atlas)
    if settings.underlay:
        open_underlay(settings.underlay)
    _check_guide(settings, mode)
    return mode


def _check_guide(settings: Settings, mode: Mode) -> None:
    if settings.tests and settings.guide == "group":
        raise UsageError("--guide group is for participants' maps. Leave it out of --test.")
    if mode is Mode.FITTING and settings.guide == "group" and not settings.group_maps:
        raise UsageError("--guide group needs the app's --group-maps. Or give the guide's file.")
    if mode is Mode.FITTING and isinstance(settings.guide, Path):
        try:
            open_image(settings.guide)
        except InputError as error:
            raise UsageError(f"--guide: {error}") from error


def _checked_datasets(settings: Settings, mode: Mode) -> list[Path]:
    """Return the datasets to search. Only work from stored results can do without one."""
    output, study = settings.output_dir, settings.bids_dir or Path()
    named = [study, *settings.derivatives]
    for folder in named:
        if folder.exists():
            continue
        if mode is Mode.FITTING or not output.is_dir():
            raise UsageError(f"The folder {folder} does not exist. Check the path.")
        LOGGER.warning("The folder %s does not exist.", folder)
    datasets = find_datasets(study, settings.derivatives)
    if output.resolve() in {folder.resolve() for folder in named}:
        raise UsageError(f"The output folder {output} is an input. Choose a new one.")
    check_output_dir(output)
    return datasets


def _check_resampling(sources: Sequence[Source], settings: Settings) -> None:
    """Refuse to resample a plain file whose template is not known."""
    template = settings.template
    if not settings.resolution:
        if template and template.res:
            text = "--space %s resamples nothing. For that, add --resolution MM."
            LOGGER.warning(text, template)
        return
    for source in sources:
        if not source.name.is_surface and source.name.space.name not in TEMPLATES:
            raise UsageError(
                f"--resolution needs to know the template of {source.path}. "
                f"Add --space {' or --space '.join(DEFAULT_TEMPLATES)}, or another MNI template."
            )


def _units_asked_for(settings: Settings, is_group: bool) -> list[str]:
    """Return the units that a command is restricted to; none if it is for all participants."""
    if settings.tests:
        return [TESTS_PAGE]
    if is_group:
        return [ICA_PAGE]
    return [f"sub-{participant}" for participant in settings.participants]


def _work(
    work: Callable[[Job], bool], units: Sequence[str], settings: Settings, console: Console
) -> bool:
    """Start a job that fits maps and answers for some units, unless this is a dry run."""
    run_by_plugin = None
    if settings.use_plugin:
        from .plugins import read_plugin  # It loads Nipype.

        plugin = read_plugin(settings.use_plugin)
        plugin.require_scheduler(only_warn=settings.dry_run)
        run_by_plugin = plugin.run
        if not (plugin.is_local or settings.work_dir):
            # Other machines cannot see this one's temporary folder.
            settings = replace(settings, work_dir=settings.output_dir)
    if settings.dry_run:
        return True
    folder = OutputFolder(settings.output_dir)
    alone = any(place_of(unit) == GROUP for unit in units)
    work = partial(marking_if_refused, work, units)
    return run_job(work, settings, console, folder, alone, run_by_plugin)


def _test_group(
    input_folders: InputFolders, filters: Filters, settings: Settings, console: Console
) -> bool:
    """Serve --test. The maps are found under the lock, since they may be the output's own."""

    def find(folder: OutputFolder) -> FoundStudy:
        say = console.say if settings.dry_run else LOGGER.debug
        found = find_study(folder, input_folders, filters, settings, say)
        notices.tell_of_plan(found.plan, settings, console)
        return found

    def work(job: Job) -> bool:
        return commands.test_group(job, find(job.folder))

    if settings.dry_run:
        find(OutputFolder(settings.output_dir, writable=False))
    return _work(work, [TESTS_PAGE], settings, console)


def _test_plain_files(paths: Sequence[Path], settings: Settings, console: Console) -> bool:
    """Serve --test in bids-mixmod-fit."""
    sources = plain_sources(paths, settings.mask, settings.template, "effects")
    _check_resampling(sources, settings)
    plan = plan_plain_study(sources, settings)
    notices.tell_of_plan(plan, settings, console)
    work = partial(commands.test_group, found=FoundStudy(plan))
    return _work(work, [TESTS_PAGE], settings, console)


def _sum_up_group(
    input_folders: InputFolders, filters: Filters, settings: Settings, console: Console
) -> bool:
    """Serve the plain group level."""
    known = list_participants([input_folders.study or Path(), *input_folders.datasets])
    folder = OutputFolder(settings.output_dir, writable=not settings.dry_run)
    with_results = folder.participants()
    known.require(set(filters.participants) - {unit.removeprefix("sub-") for unit in with_results})
    if not with_results:
        raise UsageError(
            f"{folder.root} has no participant results. Run the participant level first."
        )
    expected = {f"sub-{label(text)}" for text in filters.participants or known.labels}
    cautions = []
    if not filters.participants:
        cautions = [
            f"{fault} Until then, it is not known who is missing." for fault in known.faults
        ]

    def select() -> tuple[list[str], Selection]:
        """Return the participants and the results to take, as they are once the lock is ours."""
        units = expected if filters.participants else expected.union(folder.participants())
        taken = [unit for unit in units if filters.has_participant(unit.removeprefix("sub-"))]
        folder.connect(input_folders)
        for caution in cautions:
            LOGGER.warning("%s", caution)
        cautions.extend(notices.warn_if_inputs_gone(folder))
        return sorted(taken), selection_of(folder, input_folders, filters, settings)

    def work(job: Job) -> bool:
        participants, selection = select()
        if folder.inputs_gone:
            expected.update(participants)
        return commands.sum_up_group(job, participants, selection, expected, cautions)

    if settings.dry_run:
        _list_results(folder, *select(), console)
        return True
    # The summary ignores --atlas, be that readable or not.
    return run_job(work, replace(settings, atlas=None), console, folder, alone=True)


def _list_results(
    folder: OutputFolder, participants: Sequence[str], selection: Selection, console: Console
) -> None:
    """Say for a dry run how many results of each participant the summary would take."""
    for participant in participants:
        found = read_participant(folder, participant, selection, StudyOverview())
        line = f"{participant}: {len(found.results)} results"
        if found.left_out or found.failed:
            line += f", {len(found.left_out)} left out, {len(found.failed)} failed"
        console.say(line)


def _rebuild_pages(
    input_folders: InputFolders, units: Sequence[str], settings: Settings, console: Console
) -> bool:
    """Serve --reports-only, for these units or else for all."""
    folder = OutputFolder(settings.output_dir)
    candidates = units or [*folder.units(), ICA_PAGE, TESTS_PAGE]
    found = [unit for unit in candidates if folder.records(unit) or folder.failures(unit)]
    if not found or len(found) < len(units):
        lacking = [unit for unit in units if unit not in found]
        whose = f" of {', '.join(lacking)}" if lacking else ""
        raise UsageError(f"{folder.root} has no results{whose}. Run without --reports-only first.")
    work = partial(
        commands.rebuild_pages, input_folders=input_folders, units=found, is_whole=not units
    )
    return run_job(work, settings, console, folder, alone=False)
