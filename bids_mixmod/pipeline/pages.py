"""The end of a job: reviewing its units, and bringing their tables and pages up to date."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

from ..derivatives.folder import Review
from ..derivatives.locks import locked
from ..derivatives.records import split_uri
from ..derivatives.root import page_of
from ..group.outdated import mark_group_outputs, mark_page, outdated_tables
from ..inputs.index import find_datasets
from ..reports.page_context import PageContext
from ..reports.pages import load_templates
from ..reports.participant import write_report
from ..reports.state import is_up_to_date
from .job import Job
from .notices import warn_of_problems
from .tables import update_tables
from .workers import Task

LOGGER = logging.getLogger(__name__)
#: A page's own megabytes, and its bytes for each voxel of the models that it shows side by side.
_BASE_MB, _BYTES_PER_VOXEL = 450, 16


def finish(
    job: Job,
    own: Sequence[str],
    others: Sequence[str] = (),
    told: Collection[str] = (),
    then: Callable[[Review], None] | None = None,
) -> tuple[bool, list[Path]]:
    """Review units once no other job is at work on them, and update their tables and pages.

    The `others` get no new tables, and a page only if they have one. The failures of the inputs
    whose URIs are in `told` are not repeated. `then` may add files to a unit that has its tables,
    before its page is written. Returns whether all tables are there, and the pages that are up to
    date.
    """
    folder, units = job.folder, dict.fromkeys(own, True)
    units = dict.fromkeys(others, False) | units
    with locked(folder.root, units):
        for unit in units:
            folder.refresh(unit)
        reviews = [folder.review(unit) for unit in units]
        warn_of_problems(reviews, told)
        mark_group_outputs(
            folder.root, [r for v in reviews for r in v.records if r.path in v.faults]
        )
        for table in outdated_tables(folder.root):
            LOGGER.warning(
                "%s is outdated, with its page and its group maps. Run the group level again, "
                "once the participants' results are up to date.",
                table,
            )
        has_tables = update_tables(job, [review for review in reviews if units[review.unit]])
        if then:
            for review in reviews:
                then(review)
        pages = {page_of(folder.root, review.unit): review for review in reviews}
        paged = {page: r for page, r in pages.items() if units[r.unit] or page.exists()}
        return has_tables, _update_pages(job, paged)


def listed(paths: Sequence[Path]) -> str:
    """Return the first path, and how many more there are."""
    more = f" and {len(paths) - 1} more beside it" if len(paths) > 1 else ""
    return f"{paths[0]}{more}" if paths else "none"


def _update_pages(job: Job, reviews: dict[Path, Review]) -> list[Path]:
    """Write the pages that do not show how their units stand, and return all that do."""
    settings = job.settings
    force = (settings.reports_only or settings.underlay) and not settings.no_reports
    stale = [page for page, review in reviews.items() if force or not is_up_to_date(page, review)]
    if settings.no_reports:
        for page in stale:
            mark_page(page, "the app with --reports-only")
        return []
    datasets = find_datasets(settings.bids_dir, settings.derivatives) if settings.bids_dir else []
    tasks = [_page_task(job, page, reviews[page], datasets) for page in stale]
    if min(len(tasks), settings.nprocs) > 1:
        load_templates()
    failures = list(filter(None, job.run(tasks, "Reports")))
    for path, cause, *_ in failures:
        LOGGER.warning("%s could not be written; the results are not affected. %s", path, cause)
    return sorted(reviews.keys() - {failure.path for failure in failures})


def _page_task(job: Job, page: Path, review: Review, datasets: Sequence[Path]) -> Task:
    links, sources, voxels = job.folder.links, {}, Counter[str]()
    for record in review.records:
        voxels[record.anchor] += math.prod((record.content.get("Grid") or {}).get("Shape", [10**6]))
        for uri in record.inputs.values():
            if path := links.present(uri):
                sources[uri] = path, links.last_seen(split_uri(uri)[0])
    context = PageContext(job.settings.underlay, job.settings.meshes, tuple(datasets), sources)
    memory = _BASE_MB + _BYTES_PER_VOXEL * max(voxels.values(), default=0) // 2**20
    return Task(page, partial(write_report, page, review, context), memory)
