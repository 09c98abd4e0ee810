"""What every level says of failed inputs and of results that are not to be used."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from ..errors import FILE_ONLY
from ..results.folder import Review

LOGGER = logging.getLogger(__name__)
#: The screen gets this many lines of a kind, and the log gets all.
_SHOWN = 20
INPUTS_GONE = (
    "No input of these results was found, so this run works from the outputs alone. It cannot "
    "tell whether a result is outdated."
)


@contextmanager
def many_warnings() -> Iterator[Callable[[str], None]]:
    """Give a function to call with each warning of one kind."""
    given = 0

    def warn(line: str) -> None:
        nonlocal given
        given += 1
        LOGGER.warning("%s", line, extra=FILE_ONLY if given > _SHOWN else None)

    yield warn
    if given > _SHOWN:
        LOGGER.warning("And %d more of these, which are in the log.", given - _SHOWN)


def warn_of_problems(reviews: Collection[Review], told: Collection[str] = ()) -> None:
    """Name the units' problems, but for the inputs whose URIs are in `told`."""
    with many_warnings() as warn:
        for review in reviews:
            for record in review.records:
                if record.path in review.faults and record.source not in told:
                    fault = review.fault_text(record)
                    warn(f"{fault} It is kept, and left out of the group level.")
    with many_warnings() as warn:
        for review in reviews:
            for text in review.failure_texts(lambda failure: failure.source not in told):
                warn(f"Failed earlier: {text}")
