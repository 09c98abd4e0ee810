"""The links between the pages of an output, which hold in any order of commands.

A page starts with a line of links to the others. When a page appears or goes, that line is put
right in the text of the others, which is far quicker than drawing them again.
"""

import os
import re
from collections.abc import Callable, Collection
from functools import partial
from html import escape
from pathlib import Path
from urllib.parse import quote, unquote

from ..files import unless_gone, write_text
from ..products import ICA_PAGE, TESTS_PAGE
from .locks import locked
from .root import GROUP, NO_SUBJECT, TOP, page_of, place_of

_GROUP_TITLES = {GROUP: "Group summary", ICA_PAGE: "Group ICA", TESTS_PAGE: "Group tests"}
#: The units of maps that are neither a participant's nor the group's.
_UNNAMED = (NO_SUBJECT, TOP)
_NAVIGATION = re.compile(r'^<nav id="pages".*</nav>$', re.MULTILINE)
#: A link into a participant's page. While that page is missing, it has `data-href` for `href`.
_TO_PARTICIPANT = re.compile(r'(?:data-)?href="(sub-[^"#/]+)\.html#')
#: The links to more participants than this are folded away.
_MOST_UNFOLDED = 40
#: A participant's line of links lies within this many characters.
_HEAD = 2**16


def unit_title(unit: str) -> str:
    """Return the title of a page that is no participant's, such as `Group ICA`."""
    if place_of(unit) != GROUP:
        return "Mixture fits"
    return _GROUP_TITLES.get(unit, unit.replace(f"{GROUP}_", "Summary of ", 1))


def linked_units(page: Path) -> list[str]:
    """Return the units whose pages this one leads to, with its own if it is the group's."""
    return _units_with_pages(page.parent, "" if place_of(page.stem) == GROUP else GROUP)


def navigation(unit: str, paged: Collection[str]) -> str:
    """Return the line of links of one unit's page, given the units that have one.

    Every page leads to the group's pages, and those lead to the participants' too.
    """
    others = [other for other in paged if other != unit]
    links = [_link(other) for other in others if place_of(other) == GROUP]
    is_of_group = place_of(unit) == GROUP
    people = [_link(other) for other in others if is_of_group and place_of(other) != GROUP]
    if len(people) > _MOST_UNFOLDED:
        people = [f"<details><summary>{len(people)} participants</summary>", *people, "</details>"]
    return f'<nav id="pages" aria-label="Other pages">{" ".join([*links, *people])}</nav>'


def link_pages(output_dir: Path, with_participants: bool) -> None:
    """Put right the links of the group's pages, and `with_participants` those of all others.

    A participant's page needs that only when one of the group's has appeared or gone.
    """
    of_group = _units_with_pages(output_dir, GROUP)
    for unit in _units_with_pages(output_dir, "") if with_participants else of_group:
        page = page_of(output_dir, unit)
        if unit in of_group:
            edit_page(page, partial(_relinked, page))
            continue
        line = navigation(unit, of_group)
        if line not in _head_of(page):
            edit_page(page, partial(_with_navigation, line))


def edit_page(page: Path, change: Callable[[str], str]) -> None:
    """Change the text of a page, if it is there. Jobs that do so at once take turns."""
    if not page.is_file():
        return
    with locked(page.parent, [page.name]), unless_gone():
        text = page.read_text("utf-8", "replace")
        changed = change(text)
        if changed != text:
            write_text(page, changed)


def _units_with_pages(output_dir: Path, prefix: str) -> list[str]:
    """Return the units that have a page and whose names have this prefix, the group's first."""
    stems = sorted(path.stem for path in output_dir.glob(f"{prefix}*.html"))
    return [stem for stem in stems if stem.startswith((GROUP, "sub-")) or stem in _UNNAMED]


def _relinked(page: Path, text: str) -> str:
    """Return the text of one of the group's pages, with links to the pages that are there now."""
    if not _NAVIGATION.search(text):
        return text
    paged = dict.fromkeys(linked_units(page))

    def address(link: re.Match[str]) -> str:
        return f'{"href" if unquote(link[1]) in paged else "data-href"}="{link[1]}.html#'

    return _TO_PARTICIPANT.sub(address, _with_navigation(navigation(page.stem, paged), text))


def _with_navigation(line: str, text: str) -> str:
    return _NAVIGATION.sub(lambda _: line, text, count=1)


def _head_of(page: Path) -> str:
    with page.open(encoding="utf-8", errors="replace") as file:
        return file.read(_HEAD)


def _link(unit: str) -> str:
    title = unit if unit.startswith("sub-") else unit_title(unit)
    return f'<a href="{quote(os.fsencode(unit))}.html">{escape(title)}</a>'
