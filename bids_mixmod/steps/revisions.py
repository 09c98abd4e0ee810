"""Telling of stored results that an older revision of a method has made."""

from collections.abc import Iterable

from ..derivatives.record import Record
from .fit import Fit
from .group_test import GroupTest
from .run_maps import DualRegression

#: By kind, the steps whose results the pages and the summary show, and whose methods have changed.
_STEPS = {step.kind: step for step in (Fit, DualRegression, GroupTest)}


def changes_since(records: Iterable[Record | None]) -> list[str]:
    """Return a sentence on each change of a method that came after one of these results."""
    texts = []
    for record in filter(None, records):
        if record.kind in _STEPS:
            texts += _STEPS[record.kind].changes_since(record)
    return texts
