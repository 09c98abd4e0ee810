"""Applying the rule to all results of a unit, and keeping their marks and notes up to date.

The participant level checks its own participants, and marks what the group level made from them.
--ica and --test check their own results. The plain group level and --reports-only check everything.
Every command warns of an outdated result in `group/` until that is made again.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..inputs.plain import distinct_names
from .currency import Check
from .folder import OutputFolder
from .marks import update_marks
from .record import Record
from .root import place_of
from .uris import split_uri


@dataclass(frozen=True)
class Status:
    """The current, outdated and failed results on one page."""

    unit: str
    #: The results that no other on the page is made from, in the order of their names.
    records: list[Record]
    faults: dict[Path, str]  #: by the path of a record, why its result is not to be used
    failures: list[Record]
    names: dict[str, str]  #: by URI, as much of each input's path as tells it from the others


def review(folder: OutputFolder, unit: str, participants: Collection[str] | None = None) -> Status:
    """Check the results of a unit, mark those that are outdated, and return how they stand.

    With `participants`, the results of the group are checked against theirs alone; see `Check`.
    """
    check = Check(folder, participants)
    faults = {}
    for record in folder.records(unit):
        reason = check.why_outdated(record)
        if reason:
            faults[record.path] = reason
        if participants is None:
            folder.keep_verdict(place_of(unit), record, reason)
    update_marks(folder, unit, faults)

    intermediate = {record.upstream for record in folder.records(unit)}
    records = [record for record in folder.records(unit) if record.path not in intermediate]
    faults |= _duplicates(folder, records, faults)
    failures = _standing_failures(folder, unit)
    return Status(unit, records, faults, failures, _names_of_inputs(folder, [*records, *failures]))


def _duplicates(
    folder: OutputFolder, records: Sequence[Record], faults: Collection[Path]
) -> dict[Path, str]:
    """Return a fault for each second result of one step on one input.

    Version 0.1 left those where a dataset was renamed. A current result counts before an outdated
    one, and then the one with the plainest name.
    """
    firsts: dict[object, Record] = {}
    duplicates = {}
    for record in sorted(records, key=lambda record: (record.path in faults, len(record.words))):
        if record.pools_inputs:
            continue
        file = folder.links.dataset_of(record.source), split_uri(record.source)[1]
        first = firsts.setdefault((file, record.kind, record.prefix, record.identity), record)
        if first is not record:
            duplicates[record.path] = f"it is a second result beside {first.title}"
    return duplicates


def _standing_failures(folder: OutputFolder, unit: str) -> list[Record]:
    """Return a unit's failures, and drop the notes of those whose inputs were all removed."""
    failures = []
    for failure in folder.failures(unit):
        is_left = any(folder.links.present(files.source) for files in failure.inputs)
        if is_left or folder.inputs_gone:
            failures.append(failure)
        elif folder.links.found(failure.source):
            folder.problems(unit).drop_failure(failure)
    return failures


def _names_of_inputs(folder: OutputFolder, records: Sequence[Record]) -> dict[str, str]:
    paths = {}
    for record in records:
        dataset, file = split_uri(record.source)
        paths[record.source] = folder.links.last_seen(dataset) / file
    names = distinct_names(paths.values())
    return {uri: names[path] for uri, path in paths.items()}
