"""Each command, as the steps that it runs.

Each function tells whether all else went well; `runner.run_job` answers for the steps.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ..derivatives.locks import locked
from ..derivatives.moved_datasets import InputFolders
from ..derivatives.naming import lock_names
from ..derivatives.root import page_of
from ..derivatives.step import Step
from ..errors import WorkerError
from ..inputs.source import Source
from ..options import Stage
from ..products import ICA_PAGE, TESTS_PAGE
from ..reports.page_context import PageContext
from ..settings import RUN_STAGES, Settings
from ..steps.cluster_values import plan_cluster_values
from ..steps.fit import plan_fits
from ..steps.group_ica import plan_group_icas, remove_unneeded_reductions, settings_of_group_ica
from ..steps.group_test import plan_group_tests
from ..steps.permutation_test import plan_permutation_tests
from ..steps.planning.inputs import read_inputs
from ..steps.planning.participant_fits import ParticipantFits
from ..steps.planning.selection import Selection
from ..steps.planning.summary_names import SummaryNames
from ..steps.planning.tested_maps import FoundStudy
from ..steps.summary import Summary, SummaryPage
from . import notices, outcome
from .finishing import check_group, review_units, update_pages, update_tables
from .job import Job
from .runner import run_steps


def fit_maps(job: Job, sources: Sequence[Source], other_units: Sequence[str] = ()) -> bool:
    """Fit maps, or make them from BOLD runs first: the participant level, and plain files.

    The `other_units` are reviewed too, though they may have no input any more.
    """
    with locked(job.folder.root, *lock_names(sources)):
        _fit(job, sources)
        lines_on_flags = outcome.report_flags(job)
    units = list(dict.fromkeys(step.unit for step in job.steps))
    reviewed = [*other_units, *units]
    with locked(job.folder.root, reviewed):
        statuses = review_units(job, reviewed)
        check_group(job, reviewed)
        has_tables = update_tables(job, [statuses[unit] for unit in units])
        pages = update_pages(job, statuses, units)
    outcome.sum_up(job, lines_on_flags, pages)
    return has_tables


def decompose_group(job: Job, runs: Sequence[Source]) -> bool:
    """Serve the group level with --ica: decompose the runs of each grid, and fit the components."""
    settings = settings_of_group_ica(job.settings)
    inputs = read_inputs(job.folder, runs, settings)
    notices.warn_of_unused_options(settings, inputs)
    icas = plan_group_icas(job.folder.root, inputs)
    run_steps(job, icas, "Decomposing")
    remove_unneeded_reductions(job.folder, icas)
    outcome.tell_of_group_icas(job, icas)

    job = replace(job, settings=job.settings.without(*RUN_STAGES))
    _fit_maps_of(job, icas)
    lines_on_flags = outcome.report_flags(job)

    # The dual regressions on earlier components are outdated by new ones.
    participants = job.folder.units() if any(ica.is_due for ica in icas) else []
    statuses = review_units(job, [*participants, ICA_PAGE])
    check_group(job, participants, but=[ICA_PAGE])
    has_tables = update_tables(job, [statuses[ICA_PAGE]])
    outcome.sum_up(job, lines_on_flags, update_pages(job, statuses, [ICA_PAGE]))
    lacks_runs = outcome.name_runs_left_out(job, icas)
    return has_tables and not lacks_runs


def test_group(job: Job, found: FoundStudy) -> bool:
    """Serve --test: test each set of maps, fit the z maps, and correct them by any permutations."""
    tests = plan_group_tests(job.folder, found, job.settings, job.work_dir)
    run_steps(job, tests, "Testing")
    outcome.tell_of_group_tests(job, tests)

    testing = job.settings
    job = replace(job, settings=_for_z_maps(testing))
    _fit_maps_of(job, tests)
    lines_on_flags = outcome.report_flags(job)

    permutation_tests = plan_permutation_tests(job.folder, tests, testing)
    run_steps(job, permutation_tests, "Permutations")
    outcome.tell_of_permutation_tests(job, permutation_tests)

    statuses = review_units(job, [TESTS_PAGE])
    check_group(job, participants=(), but=[TESTS_PAGE])
    has_tables = update_tables(job, [statuses[TESTS_PAGE]])
    values = plan_cluster_values(job.folder, statuses[TESTS_PAGE], tests, job.settings.meshes)
    run_steps(job, values, "Values")
    has_values = notices.warn_of_failed_tables(values)
    outcome.sum_up(job, lines_on_flags, update_pages(job, statuses, [TESTS_PAGE]))
    return has_tables and has_values


def sum_up_group(
    job: Job,
    participants: Sequence[str],
    selection: Selection,
    expected: Collection[str],
    cautions: Sequence[str],
) -> bool:
    """Serve the plain group level: the table of all fits, the maps of who is active, and the page.

    `expected` are those of the `participants` who should have results.
    """
    folder, settings = job.folder, job.settings
    fits = ParticipantFits(
        folder, participants, selection, job.work_dir, job.run_tasks, settings.nprocs
    )
    names = SummaryNames.of(folder, participants, selection, fits.overview)
    with (job.work_dir / "runs").open("w+") as spool:
        summary = Summary(names, fits, expected, spool, job.work_dir, settings.nprocs)
        page_of(folder.root, names.unit).unlink(missing_ok=True)
        maps = summary.plan_maps(job.run_tasks)
        _run_or_stop(job, [summary.table, *maps], "Writing")
        removed = names.remove_stale_maps([step.subject for step in maps])
        if not settings.no_reports:
            context = PageContext(settings.underlay, settings.meshes)
            _run_or_stop(job, [SummaryPage(summary, cautions, context)], "Report")
    takes_plain_names = names.is_partial and names.may_take_plain_names()
    if takes_plain_names:
        _run_or_stop(job, [summary.plain_table()], "Writing")
        summary.copy_page_to_plain_name()
    check_group(job, participants if names.omits_participants else None)
    outcome.tell_of_summary(job, summary, removed, takes_plain_names)
    return True


def rebuild_pages(
    job: Job, input_folders: InputFolders, units: Sequence[str], is_whole: bool
) -> bool:
    """Serve --reports-only for some units. With `is_whole`, they are all that have a page."""
    job.folder.connect(input_folders)
    notices.warn_if_inputs_gone(job.folder)
    with locked(job.folder.root, units):
        statuses = review_units(job, units)
        check_group(job, None if is_whole else units, but=units)
        has_tables = update_tables(job, list(statuses.values()))
        pages = update_pages(job, statuses, units)
    job.console.say(f"Reports: {outcome.listed(pages)}")
    return has_tables and len(pages) == len(units)


def _fit(job: Job, sources: Sequence[Source]) -> None:
    """Run the steps that fit some inputs."""
    inputs = read_inputs(job.folder, sources, job.settings, job.atlases)
    notices.warn_of_unused_options(job.settings, inputs)
    notices.tell_of_statistics(inputs)
    run_steps(job, plan_fits(job.folder, inputs, job.work_dir), "Fitting")


def _fit_maps_of(job: Job, steps: Sequence[Step]) -> None:
    """Fit the maps that some steps of the group level have made."""
    paths = [record.file("maps") for record in outcome.finished_records(job, steps)]
    if paths:
        _fit(job, [Source.at(path, path.parent) for path in paths])


def _for_z_maps(settings: Settings) -> Settings:
    """Return the settings for fitting a test's maps, which are z scores on the test's own grid."""
    fitting = settings.without(Stage.TESTING, Stage.RESAMPLING, *RUN_STAGES)
    given = fitting.given - {"statistic", "dof"}
    fitting = replace(fitting, resolution=None, statistic="auto", dof=None, given=given)
    return replace(fitting, permutations=settings.permutations)  # For the advice on flags.


def _run_or_stop(job: Job, steps: Sequence[Step], title: str) -> None:
    run_steps(job, steps, title)
    for step in steps:
        if step.failure:
            raise WorkerError(f"The group level has stopped. {step.failure}")
