"""What one cell of a table of participants holds: a number, a level's name, or no value."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..files import as_number
from ..tables import Table, has_decimal_comma

#: What people and programs write for a missing value, beside those in `tables.is_missing`.
_MISSING_CODE = re.compile(
    r"[-–—−.?*_/]+|#.+[!?]|<na>|n\.a\.?|nat|null|missing|unknown|not (available|applicable|known)"
    r"|-9{2,}([.,]0+)?",
    re.IGNORECASE,
)
#: Numbers that tables use as codes for a missing value, such as -9999, 999 or 888.
_REPEATED_DIGIT = re.compile(r"-?(9{2,}(\.9+)?|8{3,}|7{3,})")
_WITH_UNIT = re.compile(r"([-+−]?\d+(?:[.,]\d+)?) ?((?:[^\W\d_]|[%/²°])+)")
#: A number with a mark between its thousands, and one whose mark may also be a decimal one.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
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


def numbers_in(cells: Sequence[Cell], has_unit: bool) -> dict[str, float]:
    """Return the number in each text of one column, or NaN. Refuse one that has two readings.

    The column's other numbers may show whether the comma in `1,234` is a decimal one.
    """
    texts = {cell.text: _bare(cell.text, has_unit) for cell in cells}
    grouped = [match for match in map(_GROUPED.fullmatch, texts.values()) if match]
    group_marks = {match[1] for match in grouped if not _AMBIGUOUS.fullmatch(match[0])}
    for text, bare in texts.items():
        match = _GROUPED.fullmatch(bare)
        if match and match[1] in group_marks:
            texts[text] = bare.replace(match[1], "")
    has_commas = any(map(has_decimal_comma, texts.values()))

    numbers = {}
    for cell in cells:
        bare = texts[cell.text]
        is_comma_decimal = has_commas or cell.table.has_decimal_commas
        if _AMBIGUOUS.fullmatch(bare) and ("." if is_comma_decimal else ",") in bare:
            raise cell.error(
                ", whose mark may be a decimal one or stand between thousands. Write all of the "
                "column's numbers with a decimal point and no other mark, as in 1234.5."
            )
        number = as_number(bare.replace(",", ".") if is_comma_decimal else bare)
        is_number = math.isfinite(number) and "_" not in bare  # Python would read 1_2 as 12.
        numbers[cell.text] = number if is_number else math.nan
    return numbers


def _bare(text: str, has_unit: bool) -> str:
    """Return a cell's text without any cap or unit, and with plain digits, spaces and signs."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    capped = _CAPPED.fullmatch(text)
    if capped:
        return capped[1] or capped[2]
    with_unit = _WITH_UNIT.fullmatch(text)
    return with_unit[1] if with_unit and has_unit else text


def level_key(text: str, column: str) -> str:
    """Return what is equal for all spellings of one level."""
    spaced = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    key = "".join(filter(str.isprintable, spaced))
    if key == "o" and re.search("sex|gender", column.casefold()):
        return "other"
    return _SEXES.get(key, key)
