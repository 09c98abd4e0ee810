"""Which of a unit's results a page shows, and what pages and messages say of the others."""

from collections import defaultdict
from collections.abc import Callable

from ..derivatives.currency import GONE
from ..derivatives.record import Record
from ..derivatives.review import Status
from ..products import FIT, PERMUTATION_TEST


def shown_results(status: Status) -> list[Record]:
    """Return the fits and the permutation tests to draw.

    Those are the ones without a fault, and those whose one input is merely gone.
    """
    records = (record for record in status.records if record.kind in (FIT, PERMUTATION_TEST))
    return [record for record in records if _is_shown(status, record)]


def problems(status: Status) -> list[str]:
    """Return a message for each failed step, and for each result that is not drawn."""
    texts = [f"Failed: {text}" for text in failure_texts(status)]
    for record in status.records:
        if not _is_shown(status, record):
            texts.append(f"{record.path.stem} is not shown: {status.faults[record.path]}.")
    return texts


def fault_text(status: Status, record: Record) -> str:
    """Name a result that is not to be used, with its input and the reason."""
    return f"{record.title}, of {status.names[record.source]}: {status.faults[record.path]}."


def failure_texts(status: Status, is_wanted: Callable[[Record], bool] = bool) -> list[str]:
    """Name each failed step with its cause. The fits of one input that share it share a line."""
    texts = []
    models = defaultdict(list)
    for failure in filter(is_wanted, status.failures):
        if failure.kind == FIT:
            grid = "its own grid" if failure.resolution is None else f"{failure.resolution:g} mm"
            models[status.names[failure.source], grid, failure.cause].append(failure.model)
        else:
            texts.append(f"{failure.anchor} ({failure.kind}): {failure.cause}")
    for (name, grid, cause), failed_models in models.items():
        texts.append(f"{name} ({', '.join(failed_models)}; {grid}): {cause}")
    return texts


def _is_shown(status: Status, record: Record) -> bool:
    return status.faults.get(record.path, GONE) == GONE
