"""Reading the chosen columns and the non-steady volumes from an fMRIPrep confounds table."""

import difflib
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import MISSING, Row, as_number, read_cells
from ..mixture.families import Array

#: The spellings of a missing value in BIDS, pandas, MATLAB and R, in lower case.
_MISSING = (MISSING, "", "nan", "na")
#: Matches the columns that mark non-steady volumes. Before version 1.2, fMRIPrep called them
#: NonSteadyStateOutlier00 and so on.
_NOT_STEADY = re.compile(r"non_?steady_?state", re.IGNORECASE)


def is_pattern(entry: str) -> bool:
    """Tell whether an entry of --confounds has wildcards, and may match any number of columns."""
    return not set("*?[").isdisjoint(entry)


def matching_columns(names: Sequence[str], entry: str) -> list[str]:
    """Return the column of exactly this name, or else those that match in any letter case."""
    if entry in names:
        return [entry]
    return sorted(name for name in names if fnmatchcase(name.casefold(), entry.casefold()))


def chosen_columns(path: Path, wanted: Sequence[str]) -> list[str]:
    """Return the columns of a table that these names and patterns stand for."""
    return _chosen(path, read_cells(path)[0], wanted)


def non_steady_volumes(path: Path, n_volumes: int) -> list[int]:
    """Return the volumes that a table marks as not steady, counted from 0."""
    names, rows = read_cells(path)
    if not any(map(_NOT_STEADY.match, names)):
        return []
    return _not_steady(path, names, _one_for_each_volume(path, rows, n_volumes))


def read_confounds(path: Path, wanted: Sequence[str], n_volumes: int) -> Array:
    """Return the (steady volumes, columns) confounds, each less its mean.

    Derivatives and displacements start with n/a. Those rows get the mean, and so no effect.
    """
    names, rows = read_cells(path)
    columns, rows = _chosen(path, names, wanted), _one_for_each_volume(path, rows, n_volumes)
    left_out = set(_not_steady(path, names, rows))
    rows = [row for volume, row in enumerate(rows) if volume not in left_out]
    matrix = np.zeros((len(rows), len(columns)))
    for index, column in enumerate(columns):
        place = names.index(column)
        cells = [row.cells[place] for row in rows]
        # A pattern may well match a column that is empty in this run.
        first_if_empty = 0 if column.casefold() in map(str.casefold, wanted) else len(rows)
        first = next(
            (k for k, cell in enumerate(cells) if cell.lower() not in _MISSING), first_if_empty
        )
        values = np.array([as_number(cell) for cell in cells[first:]])
        for bad in first + np.flatnonzero(~np.isfinite(values)):
            raise InputError(
                f"{path} has {cells[bad]!r} in column {column}, line {rows[bad].line}. Only the "
                "rows before its first number may be n/a: correct it, or leave the column out."
            )
        if values.size and np.ptp(values):
            matrix[first:, index] = values - values.mean()
    return matrix


def _chosen(path: Path, names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    columns = []
    for entry in wanted:
        found = matching_columns(names, entry)
        if not found and not is_pattern(entry):
            nearest = ", ".join(difflib.get_close_matches(entry, names, n=5, cutoff=0))
            raise InputError(
                f"{path} has no column {entry}. Its nearest are {nearest}. For columns that only "
                "some runs have, give a pattern such as 'motion_outlier*'."
            )
        if any(names.count(name) > 1 for name in found) or (found[1:] and not is_pattern(entry)):
            raise InputError(f"{path} has several columns called {entry}. Rename all but one.")
        columns += found
    return list(dict.fromkeys(columns))


def _one_for_each_volume(path: Path, rows: list[Row], n_volumes: int) -> list[Row]:
    """Return a table's rows, less surplus blank ones. There must be one for each volume."""
    if len(rows) != n_volumes:  # A spreadsheet's blank line has tabs, as has a row of no values.
        rows = [row for row in rows if any(row.cells)]
    if len(rows) != n_volumes:
        raise InputError(
            f"{path} has {len(rows)} rows, and its BOLD run {n_volumes} volumes. "
            "If volumes were dropped, drop the same rows."
        )
    return rows


def _not_steady(path: Path, names: Sequence[str], rows: Sequence[Row]) -> list[int]:
    marked = set()
    for place in (k for k, name in enumerate(names) if _NOT_STEADY.match(name)):
        for volume, (line, cells) in enumerate(rows):
            mark = 0 if cells[place].lower() in _MISSING else as_number(cells[place])
            if mark not in (0, 1):
                raise InputError(
                    f"{path} has {cells[place]!r} in column {names[place]}, line {line}. "
                    "Write 1 for a volume that is not steady, and else 0."
                )
            marked |= {volume} if mark else set()
    return sorted(marked)
