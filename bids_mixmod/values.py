"""The kinds of value that a setting can take. Each parses command-line text and checks values.

Both methods raise a ValueError whose text follows the option's name: "must be ...".
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from .files import absolute, as_number


@dataclass(frozen=True)
class Number:
    """A number in a range, or one of a few words."""

    expected: str  #: completes "must be"
    low: float
    high: float = math.inf
    exclusive: bool = False  #: whether the limits themselves are refused
    whole: bool = False
    zero_is_off: bool = False  #: whether 0 is allowed, and stands for None
    unit: str = ""  #: a pattern for a unit that may follow the number
    decimals: int | None = None  #: that text is rounded to
    words: Mapping[str, Any] = field(default_factory=dict)  #: such as `auto`, with their values

    def parse(self, text: str) -> Any:
        """Return the value that a command-line argument stands for."""
        if text in self.words:
            return self.words[text]
        number = as_number(re.sub(f"({self.unit})$", "", text))
        number = round(number, self.decimals) if self.decimals else number
        try:
            return self.check(int(text) if self.whole and text.isdecimal() else number)
        except ValueError:
            raise ValueError(f"must be {self.expected}, not {text}") from None

    def check(self, value: Any) -> Any:
        """Return a valid value as an int or a float."""
        if value in self.words.values():
            return value
        if self.zero_is_off and value in (0, None):
            return None
        is_number = isinstance(value, Integral if self.whole else Real) and math.isfinite(value)
        at_limit = self.exclusive and value in (self.low, self.high)
        if not is_number or at_limit or not self.low <= value <= self.high:
            raise ValueError(f"must be {self.expected}, not {value!r}")
        return int(value) if self.whole else float(value)


@dataclass(frozen=True)
class Choice:
    """One of a few words."""

    choices: tuple[str, ...]

    def check(self, value: Any) -> Any:
        """Return the value if it is one of the choices."""
        if value not in self.choices:
            raise ValueError(f"must be one of {', '.join(self.choices)}, not {value!r}")
        return value

    parse = check


class Switch:
    """On or off. On the command line it takes no value."""

    def check(self, value: Any) -> bool:
        """Return the value if it is True or False."""
        if value not in (True, False):
            raise ValueError(f"must be True or False, not {value!r}")
        return bool(value)

    parse = check


@dataclass(frozen=True)
class Text:
    """Text that a function turns into the value, such as a label, a space or a path."""

    parse: Callable[[str], Any] = str
    is_file: bool = False  #: whether it names a file or folder that must exist

    def check(self, value: Any) -> Any:
        """Parse a string, and take anything else as parsed already."""
        return self.parse(value) if isinstance(value, str) else value


class NamedNumbers:
    """A dictionary of numbers. Only Python and Nipype can give one."""

    def check(self, value: Any) -> dict[str, float]:
        """Return the value as a plain dictionary."""
        return {name: float(number) for name, number in dict(value).items()}

    parse = check


#: What --difference can be taken over, each with its key in file names.
DIFFERENCE_ENTITIES = {
    "session": "ses",
    "contrast": "contrast",
    "task": "task",
    "acquisition": "acq",
}


class EntityAndLabels:
    """An entity and two of its labels, as in `session post pre`. They are checked together."""

    def check(self, value: Any) -> tuple[str, ...]:
        """Return the entity's full name and the labels, or nothing if none is given."""
        words = value.split() if isinstance(value, str) else list(map(str, value))
        if not words:
            return ()
        names = {key: name for name, key in DIFFERENCE_ENTITIES.items()}
        entity = names.get(words[0].lower(), words[0].lower())
        if len(words) != 3 or entity not in DIFFERENCE_ENTITIES or words[1] == words[2]:
            raise ValueError(
                f"must be one of {', '.join(DIFFERENCE_ENTITIES)} and then two of its labels, "
                f"not {' '.join(words)}"
            )
        prefix = f"{DIFFERENCE_ENTITIES[entity]}-"
        return entity, *(label.removeprefix(prefix) for label in words[1:])

    parse = check


ValueType = Number | Choice | Switch | Text | NamedNumbers | EntityAndLabels
FILE = Text(absolute, is_file=True)
PROBABILITY = Number("between 0 and 1", 0, 1, exclusive=True)
COUNT = Number("a whole number above 0", 1, whole=True)


class Megabytes(Number):
    """A whole number of megabytes, which the command line may give as a size such as `8G`."""

    def parse(self, text: str) -> int:
        """Return the megabytes that a command-line argument stands for."""
        match = re.fullmatch(r"(\d+(?:\.\d+)?)([MGT]?)B?", text.upper())
        if not match or not float(match[1]):
            raise ValueError(f"must be {self.expected}, not {text}")
        return max(int(float(match[1]) * 1024 ** "MGT".index(match[2] or "M")), 1)


def label_after(prefix: str) -> Text:
    """Return the type of a BIDS label that may be given with its `prefix`, such as `sub-`."""
    return Text(lambda text: text.strip().rstrip("/").removeprefix(prefix))


def dataset_path(text: str) -> Path:
    """Return a dataset's folder, also from NiPreps' form NAME=PATH."""
    return absolute(text if Path(text).exists() else text.split("=", 1)[-1])


def guide_file_or_group(text: str) -> Path | str:
    """Return the path of a guide, or the word `group`."""
    return text if text == "group" else absolute(text)


def atlas_file_or_name(text: str) -> Path | str:
    """Return the path of an atlas, or the text itself if it can be a name in TemplateFlow."""
    is_name = re.fullmatch(r"[\w:-]+", text) and not Path(text).is_file()
    return text if is_name else absolute(text)
