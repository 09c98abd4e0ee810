"""Keeping each unit's report up to date, and writing the reports side by side."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ..errors import UsageError
from ..inputs.atlases import Atlases
from ..options import Options
from ..reports.state import shows
from ..results.folder import OutputFolder, Review
from ..results.moved_datasets import InputFolders
from ..results.records import split_uri
from ..results.root import GROUP, GROUP_ICA
from .notices import INPUTS_GONE, warn_of_problems
from .session import Session
from .tables import update_tables
from .workers import Task, run_tasks

LOGGER = logging.getLogger(__name__)
#: A page's own megabytes, and its bytes for each voxel of the models that it shows side by side.
_BASE_MB, _BYTES_PER_VOXEL = 450, 16
_ROUNDS = 3


def page_of(folder: OutputFolder, unit: str) -> Path:
    """Return the report on a unit."""
    return folder.root / f"{GROUP_ICA if unit == GROUP else unit}.html"


def update_pages(
    folder: OutputFolder,
    reviews: Sequence[Review],
    options: Options,
    session: Session,
    datasets: Sequence[Path],
) -> list[Path]:
    """Write the pages that do not show how their units stand, and return all that do.

    `datasets` may hold their underlays.
    """
    force = options.reports_only or bool(options.underlay)
    extras = options, tuple(datasets)
    pages = {page_of(folder, review.unit) for review in reviews}
    for _ in range(_ROUNDS):
        stale = [r for r in reviews if force or not shows(page_of(folder, r.unit), r)]
        paths = [page_of(folder, review.unit) for review in stale]
        tasks = [
            Task(
                path,
                partial(_write, path, review, _sources(folder, review), *extras),
                _memory(review),
            )
            for path, review in zip(paths, stale, strict=True)
        ]
        if min(len(tasks), options.nprocs) > 1:
            _load_libraries()
        progress, reviews, force = session.progress(len(tasks), "Reports"), [], False
        for index, failure in run_tasks(tasks, options.nprocs, options.mem_mb):
            progress(paths[index].name)
            if failure:
                text = "%s could not be written; the results are not affected. %s"
                LOGGER.warning(text, paths[index], failure.cause)
                pages.discard(paths[index])
            else:
                # A sibling job may have added a result meanwhile, and written its page before ours.
                folder.refresh(stale[index].unit)
                reviews.append(folder.review(stale[index].unit))
    return sorted(pages)


def rebuild_pages(
    given: InputFolders, units: Sequence[str], options: Options, session: Session
) -> bool:
    """Serve --reports-only, for these units or else for all."""
    folder = OutputFolder(options.output_dir)
    found = [unit for unit in units or [*folder.units(), GROUP] if folder.attempts(unit)]
    if not found or len(found) < len(units):
        whose = f" of {', '.join(u for u in units if u not in found)}" if units else ""
        raise UsageError(f"{folder.root} has no results{whose}. Run without --reports-only first.")
    with session.writing(folder.root, options.work_dir) as work_dir:
        folder.connect(given)
        if folder.inputs_gone:
            LOGGER.warning(INPUTS_GONE)
        if options.min_cluster_size:
            LOGGER.warning("--reports-only ignores --min-cluster-size. Fit again with --overwrite.")
        reviews = [folder.review(unit) for unit in found]
        warn_of_problems(reviews)
        listed_all = update_tables(reviews, Atlases(options.atlas), options, work_dir, session)
        written = update_pages(folder, reviews, options, session, given.datasets)
    session.say(f"Reports: {listed(written)}")
    return listed_all and len(written) == len(found)


def listed(paths: Sequence[Path]) -> str:
    """Return the first path, and how many more there are."""
    more = f" and {len(paths) - 1} more beside it" if len(paths) > 1 else ""
    return f"{paths[0]}{more}" if paths else "none"


def _memory(review: Review) -> int:
    voxels: Counter[str] = Counter()
    for record in review.records:
        voxels[record.anchor] += math.prod((record.content.get("Grid") or {}).get("Shape", [10**6]))
    return _BASE_MB + _BYTES_PER_VOXEL * max(voxels.values(), default=0) // 2**20


def _sources(folder: OutputFolder, review: Review) -> dict[str, tuple[Path, Path]]:
    """Return the unit's inputs that are still there, each with its dataset."""
    present = {record.source: folder.links.present(record.source) for record in review.records}
    return {
        uri: (path, folder.links.last_seen(split_uri(uri)[0]))
        for uri, path in present.items()
        if path
    }


def _load_libraries() -> None:
    """Do once what would take each worker longer than a small page."""
    from ..reports import pages, participant  # noqa: F401

    pages.load_templates()


def _write(
    page: Path,
    review: Review,
    sources: dict[str, tuple[Path, Path]],
    options: Options,
    datasets: tuple[Path, ...],
) -> None:
    # Not loaded under --no-reports.
    from ..reports.page_context import PageContext
    from ..reports.participant import write_report

    write_report(page, review, PageContext(options.underlay, options.meshes, datasets, sources))
