"""Which report shows which results, and writing the reports side by side."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from ..errors import UsageError
from ..options import Options
from ..results.records import fit_records
from ..results.root import NO_SUBJECT
from .session import Session
from .workers import Task, run_tasks

LOGGER = logging.getLogger(__name__)
_PLAIN = "report"
_REPORT_MB = 600


def page_of(output_dir: Path, folder: str) -> Path:
    """Return the report on the results in a folder of the output."""
    return output_dir / f"{folder.partition('/')[0] or _PLAIN}.html"


def write_pages(
    pages: Mapping[Path, Sequence[str]], options: Options, session: Session
) -> list[Path]:
    """Write each page with its list of failed inputs, and return those that were written."""
    paths = list(pages)
    tasks = [Task(page, partial(_write, page, pages[page]), _REPORT_MB) for page in paths]
    progress, written = session.progress(len(tasks), "Reports"), []
    for index, failure in run_tasks(tasks, options.nprocs, options.mem_mb):
        progress(paths[index].name)
        if failure:
            LOGGER.warning(
                "%s could not be written; the results stand. %s", paths[index], failure.cause
            )
        else:
            written.append(paths[index])
    return sorted(written)


def rebuild_pages(options: Options, participants: Sequence[str], session: Session) -> bool:
    """Serve --reports-only."""
    root = options.output_dir
    folders = [f"sub-{label}" for label in participants]
    folders = folders or [*sorted(p.name for p in root.glob("sub-*/")), NO_SUBJECT, ""]
    found = [f for f in folders if next(fit_records(root / f, nested=bool(f)), None)]
    if not found or (participants and found != folders):
        whose = f" of {', '.join(f for f in folders if f not in found)}" if participants else ""
        raise UsageError(f"{root} has no results{whose}. Run without --reports-only first.")
    with session.writing(options.output_dir, options.work_dir):
        written = write_pages({page_of(root, folder): () for folder in found}, options, session)
    session.say(f"Reports: {listed(written)}")
    return len(written) == len(found)


def listed(paths: Sequence[Path]) -> str:
    """Return the first path, and how many more there are."""
    more = f" and {len(paths) - 1} more beside it" if len(paths) > 1 else ""
    return f"{paths[0]}{more}" if paths else "none"


def _write(page: Path, failures: Sequence[str]) -> None:
    from ..reports.participant import write_report  # Not loaded under --no-reports.

    nested = page.stem != _PLAIN
    write_report(
        page, fit_records(page.with_suffix("") if nested else page.parent, nested), failures
    )
