"""Marking results as outdated, so that nobody who opens them takes them for current.

An outdated result has a note under `problems/`, and its page has a notice until it is drawn again.
The group's results, which are shared and published, also have a key in their sidecars.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from .folder import OutputFolder
from .locks import locked
from .page_links import edit_page
from .publish import amend_sidecars
from .record import OUTDATED, Record
from .root import GROUP, page_of, place_of
from .uris import output_uri

_MARK = "What it was made from has changed, or is outdated."
_NOTICE_START = '<p class="problems" id="outdated">'
_NOTICE = (
    f"{_NOTICE_START}This page is outdated: its results, or what they were made from, have "
    "changed. Run {} again.</p>"
)


def update_marks(folder: OutputFolder, unit: str, reasons: Mapping[Path, str]) -> None:
    """Mark a unit's results that have a reason against them, and clear the marks of its others."""
    if not folder.writable:
        return
    for record in folder.records(unit):
        _set_mark(folder, unit, record, reasons.get(record.path))
    cleared = {record.path for record in folder.records(unit)} - reasons.keys()
    records = folder.records_in(place_of(unit))
    folder.problems(unit).keep_reasons(records[path] for path in records.keys() - cleared)


def mark_results_made_from(folder: OutputFolder, replaced: Collection[Record]) -> None:
    """Mark the group's results that stem from any of these, before they are replaced.

    The rule would find the same afterwards, but a job that is killed does not get that far.
    """
    for record in results_made_from(folder, replaced):
        _set_mark(folder, record.unit, record, "results that it was made from have been replaced")


def results_made_from(folder: OutputFolder, records: Collection[Record]) -> list[Record]:
    """Return the group's results that were made from any of `records`, directly or not."""
    if not records:
        return []
    uris = {
        output_uri(folder.root, record.file(role)) for record in records for role in record.roles
    }
    found = [
        record
        for record in folder.records_in(GROUP).values()
        if record.derived_uri in uris or any(files.source in uris for files in record.inputs)
    ]
    return [*found, *results_made_from(folder, found)]


def mark_page(page: Path, command: str) -> None:
    """Put a notice at the top of a page, if there is one, that running `command` would renew it."""

    def marked(text: str) -> str:
        if _NOTICE_START in text:
            return text
        # Without its state, the page no longer passes for current.
        text = text.replace('name="state"', 'name="earlier-state"', 1)
        return text.replace("<body>", f"<body>\n{_NOTICE.format(command)}", 1)

    edit_page(page, marked)


def _set_mark(folder: OutputFolder, unit: str, record: Record, reason: str | None) -> None:
    is_news = reason and reason != folder.noted_reason(record)
    if place_of(unit) == GROUP and bool(reason) != (OUTDATED in record.sidecar):
        _mark_sidecars(folder.root, record.path, bool(reason))
        folder.refresh(unit)
        record = folder.record_at(record.path) or record
    if is_news:
        mark_page(page_of(folder.root, unit), record.command)
    if reason:
        folder.problems(unit).note_reason(record, reason)


def _mark_sidecars(root: Path, record_path: Path, is_outdated: bool) -> None:
    def marked(sidecar: dict[str, Any]) -> dict[str, Any]:
        unmarked = {key: value for key, value in sidecar.items() if key != OUTDATED}
        return unmarked | {OUTDATED: _MARK} if is_outdated else unmarked

    with locked(root, [OUTDATED]):  # Jobs on other participants may come to the same result.
        record = Record.read(record_path)
        if record:
            amend_sidecars(record, marked)
