"""Which results a participant's page shows, and whether a page on disk is up to date."""

from pathlib import Path

from .. import __version__
from ..derivatives.cluster_values import has_values
from ..derivatives.clusters import table_sidecar
from ..derivatives.folder import Review
from ..derivatives.records import Record
from ..derivatives.root import GROUP_TESTS
from ..derivatives.staleness import GONE
from ..files import digest

_HEAD_BYTES = 1024


def shown_records(review: Review) -> list[Record]:
    """Return the results to draw: those without a fault, and those whose input is merely gone."""
    return [record for record in review.records if review.faults.get(record.path, GONE) == GONE]


def problems(review: Review) -> list[str]:
    """Return a message for each failed input, and for each result that is not drawn."""
    return [f"Failed: {text}" for text in review.failure_texts()] + [
        f"{record.path.stem} is not shown: {fault}."
        for record in review.records
        if (fault := review.faults.get(record.path, GONE)) != GONE
    ]


def state(review: Review) -> str:
    """Return a digest that changes with anything on the page. It is kept in the page's head."""
    results: list[object] = [
        [record.sidecar, table_sidecar(record)] for record in shown_records(review)
    ]
    results += [[has_values(r)] for r in shown_records(review) if review.unit == GROUP_TESTS]
    return digest([results, problems(review), review.names, __version__])


def is_up_to_date(page: Path, review: Review) -> bool:
    """Tell whether a page is there and up to date."""
    try:
        with page.open("rb") as file:
            return f'name="state" content="{state(review)}'.encode() in file.read(_HEAD_BYTES)
    except OSError:
        return False
