"""Marking pages, and what the group level has written, once the results behind them change."""

import csv
from collections.abc import Collection
from pathlib import Path

from ..derivatives.records import Record, own_uri
from ..derivatives.root import GROUP, GROUP_TESTS, page_of
from ..files import write_json, write_text
from ..inputs.sidecars import read_optional
from .files import is_map_of
from .kinds import ResultKind

_REASON = "Results that it was made from have been replaced, or are outdated."
_BANNER = f'<p class="problems" id="outdated">This page is outdated. {_REASON} Run {{}} again.</p>'


def mark_page(page: Path, level: str) -> None:
    """Put a notice at the top of a page, if there is one, that running `level` would renew it."""
    text, banner = page.read_text("utf-8") if page.is_file() else "", _BANNER.format(level)
    if text and banner not in text:
        text = text.replace('name="state"', 'name="earlier-state"', 1)
        write_text(page, text.replace("<body>", f"<body>\n{banner}", 1))


def mark_group_outputs(root: Path, changed: Collection[Record]) -> None:
    """Mark the group's tables, pages and maps that hold any of these fits.

    Pages get a notice, and sidecars the key `Outdated`, until the group level writes them anew.
    The page of the tests gets its notice if any dual regression has changed.
    """
    if any("GroupMaps" in record.settings for record in changed):
        mark_page(page_of(root, GROUP_TESTS), "the group level with --test")
    by_uri = {own_uri(root, record.file("metrics")): record for record in changed}
    tables, kinds, sidecars = [], set(), []
    for table in _tables(root) if by_uri else ():
        with table.open(encoding="utf-8", errors="replace", newline="") as file:
            held = {row.get("result") for row in csv.DictReader(file, delimiter="\t")}
        if held := held.intersection(by_uri):
            kinds |= {ResultKind.of(by_uri[str(uri)], "").name for uri in held}
            tables.append(table)
            mark_page(root / f"{table.stem.removesuffix('_metrics')}.html", "the group level")
    if tables:
        maps = (root / GROUP).glob("[!.]*+fraction_statmap.json")
        sidecars = [path for path in maps if any(is_map_of(path, kind) for kind in kinds)]
    for path in (*sidecars, *(table.with_suffix(".json") for table in tables)):
        if "Outdated" not in (sidecar := read_optional(path, quiet=True)):
            write_json(path, sidecar | {"Outdated": _REASON})


def outdated_tables(root: Path) -> list[Path]:
    """Return the group's tables that have been marked as outdated."""
    sidecars = {table: read_optional(table.with_suffix(".json"), True) for table in _tables(root)}
    return [table for table in sidecars if "Outdated" in sidecars[table]]


def _tables(root: Path) -> list[Path]:
    return sorted((root / GROUP).glob(f"{GROUP}*_metrics.tsv"))
