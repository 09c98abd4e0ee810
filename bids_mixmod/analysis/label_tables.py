"""The tables that name the labels of an atlas."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..extensions import split_extension
from ..files import as_number, read_cells, read_text

_ENDINGS = ".tsv", ".csv", ".txt", ".nii.txt"
_CODES, _NAMES = ("index", "id", "label"), ("name", "full_name", "region", "label")
_BACKGROUNDS = ("background", "unknown", "unlabeled", "unlabelled", "none", "???", "")
#: A line of AAL's and FreeSurfer's lists: a number, a name, and perhaps more numbers.
_LINE = re.compile(r"\s*(\d+)\s+(\S.*?)((\s+\d+){4}|\s+\d{4})?\s*")


def table_of(image: Path) -> Path | None:
    """Return the table of the same name, or else the one that BIDS' inheritance gives.

    TemplateFlow keeps some atlases' tables with only one of the templates that have the atlas.
    """
    stem = split_extension(image.name)[0]
    beside = (image.with_name(f"{stem}{ending}") for ending in _ENDINGS)
    if found := next((path for path in beside if path.is_symlink() or path.exists()), None):
        return found
    words = set(stem.split("_"))
    candidates = sorted(image.parent.glob("*dseg.tsv")) if "dseg" in words else []
    if stem.startswith("tpl-") and "_atlas-" in stem:
        candidates += sorted(image.parent.parent.glob("tpl-MNI*/*_atlas-*_dseg.tsv"))
    fitting = [path for path in candidates if _words(path) <= words]
    # A table of tissue classes, with no atlas in its name, is not that of an atlas.
    fitting = [path for path in fitting if ("atlas-" in path.name) == ("atlas-" in stem)]
    return max(fitting, key=lambda path: len(_words(path)), default=None)


def read_label_table(path: Path, codes: Sequence[int]) -> dict[int, str]:
    """Return the names for an image that has these labels, or raise an InputError."""
    if path.suffix == ".txt":
        lines = map(_LINE.fullmatch, read_text(path).split("\n"))
        names = {int(line[1]): line[2] for line in lines if line}
    else:
        names = _in_columns(path)
    if not names:
        raise InputError(f"{path} names no label. Give each a line with its number and its name.")
    # Some tables count their regions from 0, as that of HOCPAL does, and their images from 1.
    if names.get(0, "none").casefold() not in _BACKGROUNDS and max(codes) == max(names) + 1:
        return {code + 1: name for code, name in names.items()}
    return names


def _in_columns(path: Path) -> dict[int, str]:
    # A spreadsheet separates a .csv as its language does.
    first = read_text(path).lstrip().partition("\n")[0]
    header, rows = read_cells(path, max("\t,;", key=first.count) if path.suffix == ".csv" else "\t")
    header = [name.casefold() for name in header]
    code = next((header.index(name) for name in _CODES if name in header), None)
    name = next(
        (k for word in _NAMES if word in header and (k := header.index(word)) != code), None
    )
    if code is None or name is None:
        raise InputError(f"{path} lacks a column. Its first line must have `index` and `name`.")
    names: dict[int, str] = {}
    for line, cells in (row for row in rows if any(row.cells)):
        number = as_number(cells[code])
        if not number.is_integer():
            raise InputError(f"{path} has no whole number as the label in line {line}. Correct it.")
        if names.setdefault(int(number), cells[name]) != cells[name]:
            raise InputError(
                f"{path} gives label {number:g} a second name in line {line}. Keep one."
            )
    return names


def _words(table: Path) -> set[str]:
    return {word for word in table.stem.split("_") if not word.startswith(("tpl-", "res-"))}
