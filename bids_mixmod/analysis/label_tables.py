"""The tables that name the labels of an atlas."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..extensions import split_extension
from ..files import as_number, read_cells, read_text

_ENDINGS = ".tsv", ".csv", ".txt", ".nii.txt"
_CODE_COLUMNS, _NAME_COLUMNS = ("index", "id", "label"), ("name", "full_name", "region", "label")
_BACKGROUNDS = ("background", "unknown", "unlabeled", "unlabelled", "none", "???", "")
#: A line of AAL's and FreeSurfer's lists: a number, a name, and perhaps more numbers.
_LINE = re.compile(r"\s*(\d+)\s+(\S.*?)((\s+\d+){4}|\s+\d{4})?\s*")


def table_of(image: Path) -> Path | None:
    """Return the label table of an atlas image, or None if it has none.

    That is the table of the same name, or else the one that BIDS' inheritance gives. Other
    templates' folders are searched too, because TemplateFlow keeps some atlases' tables with only
    one of the templates that have the atlas.
    """
    stem = split_extension(image.name)[0]
    beside = (image.with_name(f"{stem}{ending}") for ending in _ENDINGS)
    if found := next((path for path in beside if path.is_symlink() or path.exists()), None):
        return found
    words = set(stem.split("_"))
    candidates = sorted(image.parent.glob("*dseg.tsv")) if "dseg" in words else []
    if stem.startswith("tpl-") and "_atlas-" in stem:
        candidates += sorted(image.parent.parent.glob("tpl-MNI*/*_atlas-*_dseg.tsv"))
    fitting = [path for path in candidates if _name_words(path) <= words]
    # A table of tissue classes, with no atlas in its name, is not that of an atlas.
    fitting = [path for path in fitting if ("atlas-" in path.name) == ("atlas-" in stem)]
    return max(fitting, key=lambda path: len(_name_words(path)), default=None)


def read_label_table(path: Path, codes: Sequence[int]) -> dict[int, str]:
    """Return the name of each label in a table, or raise an InputError.

    `codes` are the labels in the image. They show whether the table's numbers are off by one.
    """
    if path.suffix == ".txt":
        lines = map(_LINE.fullmatch, read_text(path).split("\n"))
        names = {int(line[1]): line[2] for line in lines if line}
    else:
        names = _read_columns(path)
    if not names:
        raise InputError(f"{path} names no label. Give each a line with its number and its name.")
    # Some tables count their regions from 0, as that of HOCPAL does, and their images from 1.
    if names.get(0, "none").casefold() not in _BACKGROUNDS and max(codes) == max(names) + 1:
        return {code + 1: name for code, name in names.items()}
    return names


def _read_columns(path: Path) -> dict[int, str]:
    # A spreadsheet separates a .csv as its language does.
    first = read_text(path).lstrip().partition("\n")[0]
    header, rows = read_cells(path, max("\t,;", key=first.count) if path.suffix == ".csv" else "\t")
    header = [name.casefold() for name in header]
    code = next((header.index(name) for name in _CODE_COLUMNS if name in header), None)
    name = next(
        (k for word in _NAME_COLUMNS if word in header and (k := header.index(word)) != code), None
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


def _name_words(table: Path) -> set[str]:
    return {word for word in table.stem.split("_") if not word.startswith(("tpl-", "res-"))}
