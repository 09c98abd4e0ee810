"""What every command ends with: reviewing its units, and updating their tables and pages."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from ..derivatives.locks import locked
from ..derivatives.marks import mark_page
from ..derivatives.review import Status, review
from ..derivatives.root import GROUP, page_of
from ..errors import InputError, UsageError
from ..reports.pages import load_templates
from ..steps.cluster_table import NO_MESH, plan_cluster_tables
from ..steps.page import plan_pages
from . import notices
from .job import Job
from .runner import find_due, run_steps

LOGGER = logging.getLogger(__name__)


def review_units(job: Job, units: Sequence[str]) -> dict[str, Status]:
    """Check all results of some units against their inputs, and warn of their problems.

    The failures of the command's own steps are left to its last lines.
    """
    statuses = {}
    for unit in dict.fromkeys(units):
        job.folder.refresh(unit)
        statuses[unit] = review(job.folder, unit)
    failed_inputs = {step.record.source for step in job.steps if step.failure}
    notices.warn_of_problems(statuses.values(), failed_inputs)
    return statuses


def marking_if_refused(work: Callable[[Job], bool], units: Sequence[str], job: Job) -> bool:
    """Do a command's work. If that is refused, still mark what is outdated in its units."""
    try:
        return work(job)
    except (UsageError, InputError):
        with locked(job.folder.root, units):
            for unit in units:
                job.folder.refresh(unit)
                review(job.folder, unit)
        raise


def check_group(job: Job, participants: Collection[str] | None, but: Collection[str] = ()) -> None:
    """Check the group's results against those of some participants, or with None against all.

    Those that are outdated are marked, and warned of. The units in `but` have had their review.
    """
    job.folder.refresh(GROUP)
    for unit in job.folder.group_units():
        if unit not in but:
            status = review(job.folder, unit, participants)
            notices.warn_of_problems([status], with_failures=participants is None)


def update_tables(job: Job, statuses: Sequence[Status]) -> bool:
    """Write the tables of clusters that are missing or incomplete. Tell whether all could be."""
    tables = plan_cluster_tables(job.folder, statuses, job.settings, job.atlases)
    run_steps(job, tables, "Cluster tables")
    without_mesh = []
    for table in tables:
        record = table.current(job.folder) if table.is_due else table.earlier
        if record and NO_MESH in record.sidecar:
            without_mesh.append(table.fit.title)
    if without_mesh:
        job.console.say(
            f"Results whose surface clusters are not listed: {len(without_mesh)}, such as "
            f"{without_mesh[0]}. Give --mesh its midthickness, white or pial mesh."
        )
    return notices.warn_of_failed_tables(tables)


def update_pages(job: Job, statuses: Mapping[str, Status], units: Collection[str]) -> list[Path]:
    """Write the pages that do not show how their units stand, and return all that do.

    Each of the `units` gets a page. Any other in `statuses` has its page renewed, if it has one.
    With --no-reports, a page that is not current gets a notice instead.
    """
    root = job.folder.root
    wanted = set() if job.settings.no_reports else set(units)
    paged = [unit for unit in statuses if unit in wanted or page_of(root, unit).exists()]
    pages = plan_pages(job.folder, [statuses[unit] for unit in paged], job.settings)
    if job.settings.no_reports:
        find_due(job, pages)
        for page in pages:
            if page.is_due:
                mark_page(page.subject, "the app with --reports-only")
        return []

    if min(len(pages), job.settings.nprocs) > 1:
        load_templates()
    run_steps(job, pages, "Reports")
    for page in pages:
        if page.failure:
            text = "%s could not be written; the results are not affected. %s"
            LOGGER.warning(text, page.subject, page.failure.cause)
    return sorted(page.subject for page in pages if not page.failure)
