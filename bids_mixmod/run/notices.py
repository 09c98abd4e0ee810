"""What every level says of failed inputs and of results that are not to be used."""

import logging
from collections.abc import Iterable

from ..errors import FILE_ONLY
from ..results.folder import Review

LOGGER = logging.getLogger(__name__)
#: The screen gets this many lines of a kind, and the log gets all.
_SHOWN = 20
INPUTS_GONE = (
    "No input of these results was found, so this run works from the outputs alone. It cannot "
    "tell whether a result is outdated."
)


def warn_of_each(lines: Iterable[str]) -> None:
    """Give one warning for each line."""
    number = 0
    for number, line in enumerate(lines, start=1):
        LOGGER.warning("%s", line, extra=FILE_ONLY if number > _SHOWN else None)
    if number > _SHOWN:
        LOGGER.warning("And %d more of these, which are in the log.", number - _SHOWN)


def warn_of_problems(reviews: Iterable[Review], told: Iterable[str] = ()) -> None:
    """Name the units' problems, but for the inputs whose URIs are in `told`."""
    reviews, told = list(reviews), set(told)
    warn_of_each(
        f"{review.fault_text(record)} It is kept, and left out of the group level."
        for review in reviews
        for record in review.records
        if record.path in review.faults and record.source not in told
    )
    warn_of_each(
        f"Failed earlier: {text}"
        for review in reviews
        for text in review.failure_texts(lambda failure: failure.source not in told)
    )
