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

#: A group's table may hold thousands of runs.
_MOST_RUNS = 8


class TimeCourses(NamedTuple):
    """Each run is (volumes, components), with NaN for a volume that was left out."""

    runs: list[Array]
    n_runs: int  #: in all
    seconds: float | None = None  #: between volumes


def read_courses(maps: Path, count: int) -> TimeCourses | None:
    """Return those beside a file of `count` maps, if there are any with that many columns."""
    for path in _tables_of(maps):
        with suppress(InputError, OSError, ValueError):  # They are optional.
            lengths = read_optional(path.with_suffix(".json"), quiet=True).get("VolumesOfSources")
            if lengths:
                with path.open(encoding="utf-8") as file:
                    table = _numbers(islice(file, 1 + sum(lengths[:_MOST_RUNS])))
                runs = np.split(table, np.cumsum(lengths[:_MOST_RUNS])[:-1])
            else:
                runs = [_numbers(read_text(path).split("\n"))]
            if all(run.shape[1:] == (count,) and len(run) > 3 for run in runs):
                return TimeCourses(runs, len(lengths or runs))
    return None


def seconds_between_volumes(source: Path, is_run: bool) -> float | None:
    """Return the repetition time of a run, or of the run behind maps, where that is sure."""
    if is_run:
        with suppress(InputError):
            seconds, is_doubtful = repetition_time(source)
            return None if is_doubtful else seconds
        return None
    seconds = as_number(str(stated_time(source)))
    return seconds if 0 < seconds < 100 else None


def _tables_of(maps: Path) -> list[Path]:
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


def _numbers(lines: Iterable[str]) -> Array:
    """Return a table's rows. A first line of names is left out."""
    rows = [line.split() for line in lines if line.strip()]
    has_names = bool(rows) and rows[0][0] != "n/a" and math.isnan(as_number(rows[0][0]))
    return np.array([[as_number(text) for text in row] for row in rows[has_names:]])
