"""Fast posterior probabilities, interpolated from a table of parabolas.

The table spares each voxel a logarithm and an exponential.
"""

from collections.abc import Callable

import numpy as np

from .expectation import logistic
from .families import Array

#: The table covers this many standard units on each side, in this many cells.
_TABLE_REACH, _CELLS = 6.0, 3072
#: The largest error of a posterior that is read from the table.
_TOLERANCE = 1e-8
_NEGLIGIBLE = 1e-16
_HUGE_PAGE = 2**21
_CHUNK = 2**17
#: Used in place of 0: NumPy vectorises the maximum of two arrays, but not that of an array and a
#: number.
_ZEROS = np.zeros(_CHUNK)


class PosteriorTable:
    """A look-up table from a value to the posterior of the tail on its side of the centre.

    The negative tail's posterior is stored with a minus sign, so that one table serves both.

    Each cell is checked against the formula. Values beyond the table, or in a cell that misses
    the tolerance, are computed from the formula instead.
    """

    def __init__(self, log_odds: Callable[[Array], Array], center: float, scale: float) -> None:
        self._log_odds, self._center = log_odds, center
        self._cells_per_unit = _CELLS / _TABLE_REACH / scale
        halves = np.arange(-2 * _CELLS, 2 * _CELLS + 1) / 2
        exact = self._from_formula(center + halves / self._cells_per_unit)
        exact[2 * _CELLS] = 0
        left, middle, right = exact[:-1:2], exact[1::2], exact[2::2]
        smallest, largest = np.minimum(abs(left), abs(right)), np.maximum(abs(left), abs(right))
        negligible = largest < _NEGLIGIBLE
        bend = np.where(negligible, 0, 2 * (left - 2 * middle + right))
        # A parabola through three points errs by at most 0.065 of the third difference.
        error = np.abs(np.diff(exact, 3, append=np.nan))[::2] * 0.065
        error = np.maximum(error, np.append(np.nan, error[:-1]))
        usable = (error < _TOLERANCE) & (negligible | (largest < 2 * smallest))
        slope, cell = right - left - bend, np.arange(2 * _CELLS)
        # As polynomials in the position from the table's start, not from the cell's.
        constant = np.where(usable, left - cell * (slope - cell * bend), np.nan)
        self._square = bend
        # Two coefficients side by side cost one look-up.
        self._lower = np.column_stack([constant, slope - 2 * cell * bend])

    def probabilities(self, values: Array) -> Array:
        """Return the (3, n) posterior of noise, positive and negative."""
        out = _allocate(3 * values.size).reshape(3, values.size)
        missed = [np.empty(0, dtype=np.intp)]
        for start in range(0, values.size, _CHUNK):
            part = out[:, start : start + _CHUNK]
            _split_by_class(self._from_table(values[start : start + _CHUNK], *part[:2]), part)
            # Finds the unusable cells, which give NaN, and any rounding past one.
            if not part[0].min() >= 0:
                missed.append(start + np.flatnonzero(~(part[0] >= 0)))
        rest = np.concatenate(missed)
        out[:, rest] = _split_by_class(self._from_formula(values[rest]), np.empty((3, rest.size)))
        return out

    def _from_table(self, values: Array, signed: Array, position: Array) -> Array:
        """Write the signed posteriors of `values` into `signed`, and return it.

        `position` is scratch space. Both are rows of the output, so the work stays in the cache.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(values, self._cells_per_unit, out=position)
            position += _CELLS - self._center * self._cells_per_unit
            # By way of int32, to which processors convert several floats at a time.
            cells = position.astype(np.int32).astype(np.intp)
            # Clipping sends everything outside the table to an end cell, which is never usable.
            constant, linear = self._lower.take(cells, axis=0, mode="clip").T
            self._square.take(cells, mode="clip", out=signed)
            signed *= position
            signed += linear
            signed *= position
            signed += constant
        return signed

    def _from_formula(self, values: Array) -> Array:
        active = logistic(self._log_odds(values))
        return np.where(values < self._center, -active, active)


def _allocate(size: int) -> Array:
    """Return an uninitialised array. A large one is aligned to huge pages, at half the cost."""
    if size < _HUGE_PAGE:
        return np.empty(size)
    storage = np.empty(size + _HUGE_PAGE // 4)
    start = -storage.ctypes.data % _HUGE_PAGE // storage.itemsize
    return storage[start : start + size]


def _split_by_class(signed: Array, out: Array) -> Array:
    """Fill the noise, positive and negative rows of `out` from signed posteriors; return it."""
    noise, positive, negative = out
    np.maximum(signed, _ZEROS[: signed.size] if signed.size <= _CHUNK else 0, out=positive)
    np.subtract(positive, signed, out=negative)
    np.subtract(1, np.abs(signed, out=signed), out=noise)
    return out
