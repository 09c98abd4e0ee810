"""The participants of a study, by its folders and its participants.tsv."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, UsageError
from ..names import loose_label
from ..tables import MISSING, Table, read_table

#: What a table may put before a participant's label.
ID_PREFIXES = ("participant", "subject", "subj", "sub")


class Participants(NamedTuple):
    """The labels of a study's participants, and why a table of them could not be read, if so."""

    labels: list[str]
    faults: list[str]

    def require(self, wanted: Iterable[str]) -> None:
        """Raise a UsageError if a wanted label is not among them."""
        if unknown := sorted(set(wanted) - set(self.labels)):
            shown = ", ".join(self.labels[:10]) + (", ..." if len(self.labels) > 10 else "")
            text = f"Unknown participant {', '.join(unknown)}. The data have: {shown or 'none'}."
            raise UsageError(" ".join([text, *self.faults]))


def list_participants(datasets: Sequence[Path]) -> Participants:
    """Return all participants, from folders, top-level files and participants.tsv."""
    patterns, faults = ("sub-*", "node-*/sub-*"), []
    paths = (path for root in datasets for pattern in patterns for path in root.glob(pattern))
    labels = {re.split(r"[_.]", path.name)[0][4:] for path in paths}
    for path in tables_in(datasets):
        try:
            labels |= _labels_in(read_table(path), labels)
        except InputError as error:
            faults.append(str(error))
    return Participants(sorted(labels), faults)


def study_folders(datasets: Sequence[Path]) -> list[Path]:
    """Return some datasets, and then each dataset that has one of them in its `derivatives`."""
    above = [
        folder.parent
        for dataset in datasets
        for folder in (dataset, *dataset.parents)
        if folder.name == "derivatives"
    ]
    return list(dict.fromkeys([*datasets, *above]))


def tables_in(datasets: Sequence[Path]) -> list[Path]:
    """Return the participants.tsv of each dataset that has one."""
    paths = dict.fromkeys(root / "participants.tsv" for root in datasets)
    return list(filter(os.path.lexists, paths))


def match_labels(table: Table, column: int, labels: Collection[str]) -> dict[str, str]:
    """Return by its text the label that each ID in a column stands for, if it is one of these.

    A label that no row has as it is may be there in other letter case, or without its zeros.
    """
    ids = {row.cells[column]: row.line for row in reversed(table.rows)}
    known = set(labels)
    matches = {text: _without_prefix(text) for text in ids if _without_prefix(text) in known}
    unclaimed = defaultdict(list)
    for label in sorted(known - set(matches.values())):
        unclaimed[loose_label(label, *ID_PREFIXES)].append(label)
    for text in ids.keys() - matches.keys():
        found = unclaimed[loose_label(text, *ID_PREFIXES)]
        if found[1:]:
            raise InputError(
                f"{table.path} has {text!r} in column {table.names[column]}, line {ids[text]}, "
                f"which may be sub-{found[0]} or sub-{found[1]}. Write the label in full."
            )
        if found:
            matches[text] = found[0]
    return matches


def _labels_in(table: Table, known: Collection[str]) -> set[str]:
    """Return the labels in a participants.tsv, spelt as the `known` ones where they are those."""
    columns, labels = table.columns("participant_id"), set()
    matches = match_labels(table, columns[0], known) if columns else {}
    for row in table.rows if columns else ():
        text = row.cells[columns[0]]
        if text in matches or re.fullmatch(r"(?i)(sub-)?[a-z0-9+]+", text):
            labels.add(matches.get(text, _without_prefix(text)))
        elif text not in ("", MISSING):
            raise InputError(
                f"{table.path} has {text!r} in line {row.line}. Write a label such as sub-01."
            )
    if not labels:
        raise InputError(
            f"{table.path} lists nobody. Give it a column participant_id, named in line 1."
        )
    return labels


def _without_prefix(text: str) -> str:
    return re.sub("(?i)^sub-", "", text)
