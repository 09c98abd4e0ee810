"""The one runner. It knows no kind of step.

For the steps that it is given, it:

1. skips each whose stored result is current, by the rule in `derivatives/currency.py`;
2. refuses to replace a result that the user has asked for otherwise, unless with --overwrite;
3. notes the others as unfinished, and marks what was made from the results that they replace;
4. computes and publishes them, side by side;
5. notes each failure, and drops the notes that are mended.

A job at the group level has the output folder to itself. Any other locks the results that it plans,
since their names depend on what is there.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn

from ..derivatives.currency import Check, earlier_versions, refuse_conflicts
from ..derivatives.folder import OutputFolder
from ..derivatives.locks import WHOLE_FOLDER, locked
from ..derivatives.marks import mark_results_made_from, results_made_from
from ..derivatives.page_links import link_pages
from ..derivatives.publish import publish, remove_result
from ..derivatives.readings import OTHER_GRID
from ..derivatives.record import Record
from ..derivatives.root import GROUP, page_of, place_of
from ..derivatives.step import Count, RunTasks, Step, Task
from ..errors import FILE_ONLY, Failure, InputError
from ..inputs.atlases import Atlases
from ..settings import Settings
from .job import Console, Job
from .notices import warn_of_older_methods
from .workers import guarded, progress_line, run_tasks
from .workspace import StepWorkspace, load_interfaces

LOGGER = logging.getLogger(__name__)
#: Noted beforehand, since a job that is killed can note nothing.
_UNFINISHED = "Its command has not finished. If that was stopped or killed, run it again."


def run_job(
    work: Callable[[Job], bool],
    settings: Settings,
    console: Console,
    folder: OutputFolder,
    alone: bool,
    plugin: Callable[..., None] | None = None,
) -> bool:
    """Do a command's work in an output folder, and tell whether it and all its steps went well.

    It first waits until no group level is at work there, or if `alone`, until no job is.
    """
    exclusive, shared = ([WHOLE_FOLDER], []) if alone else ([], [WHOLE_FOLDER])
    atlases = Atlases(settings.atlas)
    with (
        console.log_and_scratch(folder.root, settings.work_dir) as work_dir,
        locked(folder.root, exclusive, shared),
    ):
        job = Job(settings, console, folder, work_dir, atlases, plugin)
        try:
            went_well = work(job)
        finally:
            _link_pages(folder.root, alone)
        warn_of_older_methods(job.steps)
        for failure in job.failures.values():
            LOGGER.error("Failed: %s", failure)
        return went_well and not job.failures


def _link_pages(root: Path, is_group_level: bool) -> None:
    try:
        link_pages(root, with_participants=is_group_level)
    except (OSError, InputError) as error:
        LOGGER.warning("The links between the pages could not be put right: %s", error)


def run_steps(job: Job, steps: Sequence[Step], title: str) -> None:
    """Bring the results of some steps up to date.

    A step comes after any that it takes maps from. If one fails, all that ran on its subject get
    that `failure`. `title` is that of the progress bar.
    """
    folder = job.folder
    reasons = find_due(job, steps)
    results = [step for step in steps if not step.is_renewable]
    if not job.settings.overwrite:
        refuse_conflicts(folder, results, "Add --overwrite")
    job.steps.extend(results)
    _announce(folder, results, reasons)

    final_steps = _final_steps(results)
    for step in final_steps:
        _note_start(folder, step)

    def done(chain: list[Step], failure: Failure | None) -> None:
        if failure and failure.trace:
            LOGGER.debug("%s", failure.trace, extra=FILE_ONLY)
        for step in chain:
            step.failure = failure
            if step in final_steps:
                _note_end(folder, step, None if failure and _has_result(step) else failure)

    _compute(job, _chains(steps), title, done)
    _take_in(folder, steps)


def find_due(job: Job, steps: Sequence[Step]) -> dict[Step, str]:
    """Give each step its `earlier` record and `is_due`. Return why any of those is outdated."""
    check = Check(job.folder)
    reasons = {}
    due_records: set[Path] = set()
    for step in steps:
        step.earlier = step.stored(job.folder)
        is_overwritten = job.settings.overwrite and not step.is_renewable
        if step.earlier and not (is_overwritten or step.failure):
            reason = check.why_outdated(step.earlier, step.record)
            if reason:
                reasons[step] = reason
            has_new_maps = step.record.upstream in due_records
            step.is_due = bool(reason) or has_new_maps or step.adds_to(step.earlier)
        if step.is_due and not step.is_renewable:
            due_records.add(step.record.path)
    return reasons


def _announce(folder: OutputFolder, steps: Sequence[Step], reasons: dict[Step, str]) -> None:
    """Say what is made again, and withdraw what shows it or was made from it."""
    replaced = []
    planned = {step.record.path for step in steps}
    for step in steps:
        if step in reasons:
            level = logging.WARNING if reasons[step] == OTHER_GRID else logging.INFO
            text = "%s is outdated, and is made again: %s."
            LOGGER.log(level, text, step.record.title, reasons[step])
        if not step.failure:
            versions = earlier_versions(folder, step, planned)
            step.obsolete = [*results_made_from(folder, versions), *versions]
            for record in versions:
                LOGGER.info("%s gives way to %s.", record.title, step.record.title)
        if step.is_due:
            page_of(folder.root, step.unit).unlink(missing_ok=True)
            if step.earlier and not step.failure:
                replaced.append(step.earlier)
        else:
            _remove_obsolete(step)
    mark_results_made_from(folder, replaced)


def _final_steps(steps: Sequence[Step]) -> dict[Step, None]:
    """Return the steps that no other takes maps from. Their notes stand for those before them."""
    intermediate = {step.record.upstream for step in steps}
    return {step: None for step in steps if step.record.path not in intermediate}


def _note_start(folder: OutputFolder, step: Step) -> None:
    if step.is_due and not step.failure:
        folder.problems(step.unit).note_failure(step.record, _UNFINISHED, replace=False)
    else:
        _note_end(folder, step, step.failure)


def _note_end(folder: OutputFolder, step: Step, failure: Failure | None) -> None:
    """Note a step's failure, or else drop the notes of the failures that it mends."""
    problems = folder.problems(step.unit)
    if failure:
        problems.note_failure(step.record, failure.cause_alone)
        return
    sources = None if step.record.pools_inputs else folder.links.synonyms(step.record.source)
    problems.drop_failures(step.mends, sources)


def _chains(steps: Iterable[Step]) -> list[list[Step]]:
    """Return the steps to compute, in a list for each subject."""
    chains: dict[Path, list[Step]] = {}
    for step in steps:
        if step.is_due and not step.failure:
            chains.setdefault(step.subject, []).append(step)
    return list(chains.values())


def _compute(
    job: Job,
    chains: Sequence[list[Step]],
    title: str,
    done: Callable[[list[Step], Failure | None], None],
) -> None:
    """Run each chain of steps as one task, and call `done` with it and its failure as it ends."""
    uses_interfaces = any(step.interface for chain in chains for step in chain)
    if uses_interfaces:
        load_interfaces()  # Once, before any worker is forked.
    for_workers, tasks = [], []
    for chain in chains:
        first = chain[0]
        if first.memory_mb is None:
            work = partial(_run_chain, chain, job.work_dir, job.run_tasks, job.console.count)
            done(chain, guarded(Task(first.subject, work, 0)))
        else:
            work = partial(_run_chain, chain, job.work_dir, _not_in_a_worker, _not_in_a_worker)
            memory_mb = max(step.memory_mb or 0 for step in chain)
            tasks.append(Task(first.subject, work, memory_mb, first.label))
            for_workers.append(chain)
    if not tasks:
        return

    settings = job.settings
    LOGGER.debug("Using up to %d processes and %d MB.", settings.nprocs, settings.mem_mb)
    progress = job.console.progress(len(tasks), title)

    def ended(index: int, failure: Failure | None) -> None:
        progress(progress_line(tasks[index], failure))
        done(for_workers[index], failure)

    if job.plugin and uses_interfaces:
        job.plugin(tasks, job, ended)
    else:
        for index, failure in run_tasks(tasks, settings.nprocs, settings.mem_mb):
            ended(index, failure)


def _run_chain(
    steps: Sequence[Step], work_dir: Path, run_tasks: RunTasks, count: Count
) -> Failure | None:
    """Compute and publish steps in turn, and return the first failure.

    A failure stops only the steps that need the failed one's maps.
    """
    failures: dict[Path, Failure] = {}
    with TemporaryDirectory(dir=work_dir, ignore_cleanup_errors=True) as folder:
        workspace = StepWorkspace(Path(folder), run_tasks, count)
        for step in steps:
            if step.record.upstream in failures:
                continue
            try:
                result = step.compute(workspace)
                _remove_obsolete(step)
                if result:
                    publish(step, result)
            except Exception as error:
                failures[step.record.path] = step.failure_of(error)
    return next(iter(failures.values()), None)


def _has_result(step: Step) -> bool:
    """Tell whether a new record is in a step's place, though the work on its subject has failed."""
    return Record.read(step.record.path) not in (None, step.earlier)


def _not_in_a_worker(*arguments: object, **named: object) -> NoReturn:
    raise RuntimeError("A step that runs tasks or shows its progress must have no memory_mb.")


def _remove_obsolete(step: Step) -> None:
    for record in step.obsolete:
        remove_result(record)


def _take_in(folder: OutputFolder, steps: Sequence[Step]) -> None:
    """Let the folder know of the group's new results. A participant's are read at their review."""
    of_group = [step for step in steps if place_of(step.unit) == GROUP]
    for step in of_group:
        if step.is_due and step.earlier:
            folder.checksums.discard(map(step.earlier.file, step.earlier.roles))
        if not step.failure:
            folder.settled.add(step.record.path)
    if of_group:
        folder.refresh(GROUP)
