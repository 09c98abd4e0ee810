"""What one cell of a table of participants holds: a number, a level's name, or no value."""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from ..errors import InputError
from ..files import as_number
from ..tables import Table

#: What people and programs write for a missing value, beside those in `tables.is_missing`.
_MISSING_CODE = re.compile(
    r"[-–—−.?*_/]+|#.+[!?]|<na>|n\.a\.?|nat|null|missing|unknown|not (available|applicable|known)"
    r"|-9{2,}([.,]0+)?",
    re.IGNORECASE,
)
#: Numbers that tables use as codes for a missing value, such as -9999, 999 or 888.
_REPEATED_DIGIT = re.compile(r"-?(9{2,}(\.9+)?|8{3,}|7{3,})")
_WITH_UNIT = re.compile(r"([-+−]?\d+(?:[.,]\d+)?) ?((?:[^\W\d_]|[%/²°])+)")
_YEARS = ("y", "yr", "yrs", "year", "years")
#: BIDS lets an age be capped as `89+`.
_CAPPED = re.compile(r"(\d+) ?\+|[>≥] ?=? ?(89|90)")
#: With at most this many values, a column such as `5mg, 10mg, 20mg` holds levels.
_MOST_DOSES = 5
_SEXES = {"m": "male", "f": "female"}


class Cell(NamedTuple):
    """One cell, with its place for messages."""

    table: Table
    column: str
    line: int
    text: str
    #: What tells its row from the participant's others, such as the session; empty if nothing does.
    occasion: str = ""

    def error(self, cause_and_remedy: str) -> InputError:
        """Return the error that refuses it. The text follows the cell's place."""
        return InputError(
            f"{self.table.path} has {self.text!r} in column {self.column}, line {self.line}"
            f"{cause_and_remedy}"
        )


def is_missing_code(text: str, texts_of_column: Collection[str]) -> bool:
    """Tell whether a cell's text stands for no value. Beside `+`, a `-` is a level."""
    if text in "-−" and "+" in texts_of_column:
        return False
    return bool(_MISSING_CODE.fullmatch(text))


def looks_like_code(number: float) -> bool:
    """Tell whether a number is one that tables use for a missing value."""
    return bool(_REPEATED_DIGIT.fullmatch(f"{number:.10g}"))


def shared_unit(texts: Collection[str]) -> str:
    """Return the unit that a column's numbers are written with, as in `023Y`, if there is one."""
    matches = [match for match in map(_WITH_UNIT.fullmatch, texts) if match]
    units = {match[2].casefold() for match in matches}
    if units and units <= set(_YEARS):
        return "years"
    is_on_all = len(units) == 1 and len(matches) == len(texts)
    return matches[0][2] if is_on_all and len(texts) > _MOST_DOSES else ""


def is_capped(text: str) -> bool:
    """Tell whether a cell gives a number as "this or more"."""
    return bool(_CAPPED.fullmatch(text))


def number_in(cell: Cell, has_unit: bool, has_decimal_commas: bool) -> float:
    """Return the number in a cell, or NaN if it holds none."""
    text = unicodedata.normalize("NFKC", cell.text).replace("−", "-")
    capped, with_unit = _CAPPED.fullmatch(text), _WITH_UNIT.fullmatch(text)
    if capped:
        text = capped[1] or capped[2]
    elif with_unit and has_unit:
        text = with_unit[1]
    if has_decimal_commas:
        text = text.replace(",", ".")
    number = math.nan if "_" in text else as_number(text)  # Python would read 1_2 as 12.
    return number if math.isfinite(number) else math.nan


def level_key(text: str, column: str) -> str:
    """Return what is equal for all spellings of one level."""
    letters = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    key = " ".join("".join(letters).casefold().split())
    if key == "o" and re.search("sex|gender", column.casefold()):
        return "other"
    return _SEXES.get(key, key)
