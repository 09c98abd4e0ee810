"""The time courses that belong to component maps: ours, FSL's, tedana's and ICA-AROMA's."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..extensions import split_extension
from ..files import as_number, read_text
from ..mixture.families import Array
from .names import Name
from .sidecars import read_optional
from .timing import repetition_time, stated_time

#: The most runs to read. A group's table may hold thousands.
_MOST_RUNS = 8


class TimeCourses(NamedTuple):
    """The time courses of a file's components, in one run or several.

    Each of `runs` is a (volumes, components) array, with NaN for a volume that was left out.
    """

    runs: list[Array]
    n_runs: int  #: the number of runs in the table, of which `runs` may hold only the first
    seconds: float | None = None  #: the repetition time, if it is known


def read_courses(maps: Path, count: int) -> TimeCourses | None:
    """Return the time courses beside a file of `count` maps, if a table has that many columns."""
    for path in _candidate_tables(maps):
        with suppress(InputError, OSError, ValueError):  # They are optional.
            lengths = read_optional(path.with_suffix(".json"), quiet=True).get("VolumesOfSources")
            if lengths:
                with path.open(encoding="utf-8") as file:
                    table = _parse_table(islice(file, 1 + sum(lengths[:_MOST_RUNS])))
                runs = np.split(table, np.cumsum(lengths[:_MOST_RUNS])[:-1])
            else:
                runs = [_parse_table(read_text(path).split("\n"))]
            if all(run.shape[1:] == (count,) and len(run) > 3 for run in runs):
                return TimeCourses(runs, len(lengths or runs))
    return None


def seconds_between_volumes(source: Path, is_run: bool) -> float | None:
    """Return the repetition time of a run, or of the run behind maps, or None if in doubt."""
    if is_run:
        with suppress(InputError):
            seconds, is_doubtful = repetition_time(source)
            return None if is_doubtful else seconds
        return None
    seconds = as_number(str(stated_time(source)))
    return seconds if 0 < seconds < 100 else None


def _candidate_tables(maps: Path) -> list[Path]:
    """Return the paths at which a file's time courses may lie, the likeliest first."""
    stem = split_extension(maps.name)[0]
    if stem == "melodic_IC":
        return [maps.with_name("melodic_mix")]
    if match := re.fullmatch(r"dr_stage2_(subject\d+)(_Z)?", stem):
        return [maps.with_name(f"dr_stage1_{match[1]}.txt")]
    if not stem.endswith("_components"):
        return []
    start = stem.removesuffix("components")
    own = Name.parse(Path(maps.name))
    others = (
        path
        for path in sorted(maps.parent.glob("*mixing.tsv"))
        if own.has(Name.parse(Path(path.name)).entities)
    )
    return [maps.with_name(f"{start}timeseries.tsv"), maps.with_name(f"{start}mixing.tsv"), *others]


def _parse_table(lines: Iterable[str]) -> Array:
    """Return a table's rows. A first line of names is left out."""
    rows = [line.split() for line in lines if line.strip()]
    has_names = bool(rows) and rows[0][0] != "n/a" and math.isnan(as_number(rows[0][0]))
    return np.array([[as_number(text) for text in row] for row in rows[has_names:]])
