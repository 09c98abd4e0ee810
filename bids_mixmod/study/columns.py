"""Reading one column of a table of participants, and saying how it was read.

A column holds numbers or levels. It holds levels if its sidecar gives it `Levels`, if it holds
text, or if it has only two values. Whatever is not read as it is written gets a note. What could
be read in two ways is refused.

- `n/a`, `NA`, `NaN` and an empty cell are missing values.
- `-`, `.`, `?`, `unknown` and `#NULL!` are missing too, with a warning. So is a code such as -9999
  or 999 that lies far from the other numbers.
- Any other number that lies far from the rest, and a lone -1, is kept with a warning.
- `89+`, `023Y`, and many numbers with one unit after them, are read as numbers with a warning.
- `M`, `m` and `male` are one level, as are spellings that differ in case or Unicode form, unless
  `Levels` gives them different meanings.
- A participant's numbers that differ between the tested sessions are averaged, with a warning.
- `1,234` alone, text among numbers, two levels for one participant, and a level for nearly every
  participant are refused. The error gives the column, the line and the value.
"""

import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from ..errors import listed
from ..files import as_number
from ..tables import is_missing
from .cells import (
    Cell,
    is_capped,
    is_missing_code,
    level_key,
    looks_like_code,
    numbers_in,
    shared_unit,
)

#: A participant's entry in a column: a number, or the name of a level.
Value: TypeAlias = float | str
#: A number is far from the others if the gap to them is over this many times their own range.
_FAR = 3
#: A column with at most this many small whole numbers may hold the codes of categories.
_MOST_CODES = 6
_MEANS_MISSING = re.compile(r"(?i)missing|unknown|n/a|not (available|applicable|known|reported)")


class Column:
    """The values of one column, for the participants who have maps.

    Parameters
    ----------
    name
        As the user gave it.
    cells
        By participant, their cells: one, or one for each of their sessions or files.
    declared
        The `Levels` in the table's sidecar: the meaning of each, by its text.
    """

    def __init__(
        self, name: str, cells: Mapping[str, Sequence[Cell]], declared: Mapping[str, str]
    ) -> None:
        self.name = name
        self._cells = cells
        self._declared = declared
        #: Warnings about what was not read as it is written.
        self.notes: list[str] = []
        self._spellings: dict[Value, list[str]] = {}

        by_text = self._values_by_text()
        distinct = set(by_text.values())
        is_text = any(isinstance(value, str) for value in distinct)
        self.has_levels = is_text or len(distinct) <= 2 or self._is_declared(distinct)
        #: By participant, for those who have one.
        self.values = self._values_by_participant(by_text)
        if self.has_levels:
            self._refuse_unique_levels()

    def levels(self, participants: Iterable[str]) -> dict[Value, int]:
        """Return the values of some participants in order, each with its count."""
        counts = Counter(self.values[participant] for participant in participants)
        return {level: counts[level] for level in in_order(counts)}

    def name_of(self, level: Value) -> str:
        """Return what one of its levels is called."""
        return level_name(self.name, level)

    def cell_of(self, participant: str) -> Cell:
        """Return the cell that gave a participant their value."""
        return next(cell for cell in self._cells[participant] if not is_missing(cell.text))

    @property
    def described(self) -> dict[str, Any]:
        """What the sidecar of a test says of it. `column_text` words that."""
        levels = self.levels(self.values)
        if self.has_levels:
            counts = {self._with_details(level): count for level, count in levels.items()}
            reading: dict[str, Any] = {"Kind": "levels", "Counts": counts}
        else:
            numbers = list(map(float, levels))
            reading = {"Kind": "numbers", "Range": [numbers[0], numbers[-1]]}
            reading["MayBeCodes"] = _may_be_codes(numbers, len(self.values))
        lacking = [participant for participant in self._cells if participant not in self.values]
        return reading | {"Lacking": lacking, "Notes": self.notes}

    def _values_by_text(self) -> dict[str, Value]:
        """Return what each text in the column stands for. Those of missing values are left out."""
        filled = [cell for cells in self._cells.values() for cell in cells]
        filled = [cell for cell in filled if not is_missing(cell.text)]
        texts = {cell.text for cell in filled}
        codes = {text for text in texts if self._stands_for_missing(text, texts)}
        # A negative code is judged among the numbers, if the column holds numbers.
        words = {code for code in codes if math.isnan(as_number(code)) or code in self._declared}
        numbers = self._numbers([cell for cell in filled if cell.text not in words], codes)

        values: dict[str, Value]
        if numbers is None:
            values = self._level_names([cell.text for cell in filled if cell.text not in codes])
        else:
            codes = words | self._codes_among(numbers)
            values = {text: number for text, number in numbers.items() if text not in codes}
        for code in sorted(codes):
            self._note(code, "is read as a missing value")
        return values

    def _stands_for_missing(self, text: str, texts: set[str]) -> bool:
        """Tell whether a text is a missing value's code. A declared one must be declared so."""
        if not is_missing_code(text, texts) and not looks_like_code(as_number(text)):
            return False
        if text in self._declared:
            return bool(_MEANS_MISSING.search(self._declared[text]))
        return is_missing_code(text, texts)

    def _numbers(self, cells: Sequence[Cell], codes: set[str]) -> dict[str, float] | None:
        """Return the number of each text, or None if the column is of text. Refuse a mix."""
        unit = shared_unit({cell.text for cell in cells} - codes)
        numbers = numbers_in(cells, bool(unit))
        unread = [cell for cell in cells if math.isnan(numbers[cell.text])]
        if unread:
            read = {text for text, number in numbers.items() if not math.isnan(number)}
            if len(read - codes) < 2 or unread[0].text in self._declared:
                return None
            raise unread[0].error(
                ", among numbers. Write a number such as 1234.5, or n/a. If the column holds "
                f"categories, give it Levels in {unread[0].table.path.stem}.json."
            )

        if unit:
            self.notes.append(f"The column {self.name} is read as numbers, in {unit}.")
        for text in filter(is_capped, numbers):
            self._note(text, f"is read as {numbers[text]:g}")
        return numbers

    def _codes_among(self, numbers: Mapping[str, float]) -> set[str]:
        """Return the texts of the numbers that are codes of missing values. Note doubtful ones.

        A code has repeated digits, and lies far from the other numbers or is the only negative one.
        99 is too often a true value, and so is merely noted.
        """
        ordinary = sorted({number for number in numbers.values() if not looks_like_code(number)})
        codes = set()
        for text, number in numbers.items():
            is_suspect = looks_like_code(number)
            if text in self._declared or not (is_suspect or number in ordinary[:1] + ordinary[-1:]):
                continue
            others = [other for other in ordinary if other != number]
            if not others:
                continue
            gap, extent = max(others[0] - number, number - others[-1]), others[-1] - others[0]
            is_only_negative = number < 0 <= others[0]
            if is_suspect and number != 99 and (is_only_negative or gap > extent):
                codes.add(text)
            elif _is_doubtful(number, gap, extent, len(others), is_only_negative):
                self._note(
                    text,
                    f"lies apart from the others ({others[0]:g} to {others[-1]:g}), and is read as "
                    "a number. If it is a code or a slip, write n/a or correct it",
                )
        return codes

    def _level_names(self, texts: Sequence[str]) -> dict[str, Value]:
        """Return for each text its level's commonest spelling.

        Spellings to which the sidecar gives different meanings, such as `Aa` and `aa`, stay apart.
        """
        meanings = defaultdict(set)
        for text, meaning in self._declared.items():
            meanings[level_key(text, self.name)].add(level_key(meaning, self.name))
        counts = Counter(texts)
        spellings = defaultdict(list)
        for text in sorted(counts, key=lambda text: (-counts[text], text)):
            key = level_key(text, self.name)
            spellings[text if len(meanings[key]) > 1 else key].append(text)

        names: dict[str, Value] = {}
        for commonest, *others in spellings.values():
            name = " ".join(commonest.split())
            names |= dict.fromkeys([commonest, *others], name)
            self._spellings[name] = others
        return names

    def _is_declared(self, numbers: set[Value]) -> bool:
        """Tell whether the sidecar's `Levels` are these numbers, and not just a scale's anchors."""
        declared = numbers & set(map(as_number, self._declared))
        if len(declared) > len(numbers) / 2:
            return True
        if declared:
            self.notes.append(
                f"The column {self.name} is read as numbers, since most of its values are not "
                "among its Levels."
            )
        return False

    def _values_by_participant(self, by_text: Mapping[str, Value]) -> dict[str, Value]:
        """Return one value for each participant. Numbers that differ by session are averaged."""
        values: dict[str, Value] = {}
        averaged = []
        for participant, cells in self._cells.items():
            by_occasion: dict[str, Cell] = {}
            for cell in (cell for cell in cells if cell.text in by_text):
                first = by_occasion.setdefault("" if self.has_levels else cell.occasion, cell)
                if by_text[first.text] != by_text[cell.text]:
                    raise cell.error(
                        f", and {first.text!r} in line {first.line}. Both are {participant}'s, who "
                        "needs one value. Correct one, or select one session's maps."
                    )
            found = [by_text[cell.text] for cell in by_occasion.values()]
            if len(set(found)) > 1:
                values[participant] = statistics.fmean(map(float, found))
                averaged.append(participant)
            elif found:
                values[participant] = found[0]
        if averaged:
            self.notes.append(
                f"The column {self.name} differs between the rows of {listed(averaged)}. Each "
                "gets the mean of the rows of their tested maps."
            )
        return values

    def _refuse_unique_levels(self) -> None:
        """Refuse text that forms no groups: numbers in a form that is not read, dates or names."""
        counts = Counter(self.values.values())
        alone = [participant for participant, value in self.values.items() if counts[value] == 1]
        if len(counts) > 2 and len(alone) > len(self.values) / 2:
            raise self.cell_of(alone[0]).error(
                f", which is read as a level, and {len(alone)} of {len(self.values)} participants "
                "have a level of their own. Write plain numbers such as 1234.5, or names of groups."
            )

    def _with_details(self, level: Value) -> str:
        """Return a level with its other spellings, or for a code with its declared meaning."""
        if isinstance(level, str):
            others = self._spellings[level]
            return f"{level} (also {', '.join(others)})" if others else level
        meanings = [said for text, said in self._declared.items() if as_number(text) == level]
        return f"{_text_of(level)} ({meanings[0]})" if any(meanings) else _text_of(level)

    def _note(self, text: str, reading: str) -> None:
        """Note how a text is read, and whose it is."""
        whose = [p for p, cells in self._cells.items() if any(c.text == text for c in cells)]
        self.notes.append(f"In the column {self.name}, {text!r} ({listed(whose)}) {reading}.")


def column_text(described: Mapping[str, Any]) -> str:
    """Say how a column was read, given its `Column.described`."""
    if described["Kind"] == "levels":
        counts = [f"{level}: {count}" for level, count in described["Counts"].items()]
        text = f"{len(counts)} level{'s' * (len(counts) != 1)}; {', '.join(counts) or 'no value'}"
    else:
        text = "numbers from {:g} to {:g}".format(*described["Range"])
        if described["MayBeCodes"]:
            text += " (if they code categories, give the column Levels in the table's .json file)"
    lacking = described["Lacking"]
    return f"{text}; no value for {listed(lacking)}" if lacking else f"{text}; nobody lacks a value"


def level_name(column: str, level: Value) -> str:
    """Return what a level is called. A number alone would not say what it is of."""
    return level if isinstance(level, str) else f"{column} {_text_of(level)}"


def in_order(values: Iterable[Value]) -> list[Value]:
    """Return the distinct values in order: numbers by size, and text alphabetically."""

    def order(value: Value) -> tuple[float, str, str]:
        number = as_number(str(value))
        return number if math.isfinite(number) else math.inf, str(value).casefold(), str(value)

    return sorted(set(values), key=order)


def _text_of(number: float) -> str:
    return f"{number:.10g}"


def _is_doubtful(
    number: float, gap: float, extent: float, n_others: int, is_only_negative: bool
) -> bool:
    """Tell whether the lowest or highest number of a column may be a code after all.

    `gap` is its distance from the other distinct numbers, and `extent` is their range.
    """
    if looks_like_code(number):
        return gap > (extent / 2 if number > 0 else 0)
    if n_others < 2:
        return False
    is_negative_code = is_only_negative and number in range(-9, 0) and n_others > 2
    return is_negative_code or gap > _FAR * extent


def _may_be_codes(numbers: Sequence[float], n_participants: int) -> bool:
    are_small = all(number.is_integer() and 0 <= number < 10 for number in numbers)
    return are_small and len(numbers) <= min(_MOST_CODES, n_participants / 2)
