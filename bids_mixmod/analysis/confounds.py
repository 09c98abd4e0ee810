"""Columns of an fMRIPrep confounds table."""

import difflib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import MISSING, read_table
from ..mixture.families import Array

#: As BIDS, pandas, MATLAB and R save a missing value.
_MISSING = (MISSING, "", "nan", "na")


def read_confounds(path: Path, columns: Sequence[str], n_volumes: int) -> Array:
    """Return the (volumes, columns) confounds, each less its mean.

    Derivatives and displacements start with n/a. Those rows get the mean, and so no effect.
    """
    rows = read_table(path)
    if len(rows) != n_volumes:
        raise InputError(
            f"{path} has {len(rows)} rows, and its BOLD run {n_volumes} volumes. "
            "If volumes were dropped, drop the same rows."
        )
    matrix = np.zeros((n_volumes, len(columns)))
    for index, column in enumerate(columns):
        if column not in rows[0]:
            nearest = ", ".join(difflib.get_close_matches(column, rows[0], n=5, cutoff=0))
            raise InputError(f"{path} has no column {column}. Its nearest are {nearest}.")
        cells = [row[column] for row in rows]
        first = next((k for k, cell in enumerate(cells) if cell.lower() not in _MISSING), 0)
        values = np.array([_number(cell) for cell in cells[first:]])
        for bad in first + np.flatnonzero(~np.isfinite(values)):
            raise InputError(
                f"{path} has {cells[bad]!r} in column {column}, line {bad + 2}. Only the rows "
                "before its first number may be n/a: correct it, or leave the column out."
            )
        if np.ptp(values):
            matrix[first:, index] = values - values.mean()
    return matrix


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
