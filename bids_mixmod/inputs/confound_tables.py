"""Finding the confounds table of a BOLD run, in its own dataset or in fMRIPrep's.

The table is the run's `desc-confounds_timeseries.tsv`, or `_regressors.tsv` as older versions of
fMRIPrep call it. If the run's dataset has none with the needed columns, the datasets in its
`DatasetLinks` are searched, then fMRIPrep's, and then the study's others. A run takes all its
columns from one table. An unusable table is an error with --confounds, and otherwise a warning.
"""

import logging
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from ..analysis.confounds import is_pattern, matching_columns, non_steady_volumes
from ..errors import InputError
from ..files import absolute, identity
from ..images.formats import open_dense
from ..names import PREFIX
from ..tables import read_table
from .description import generator, linked_datasets, read_description
from .index import pipelines
from .source import Source

LOGGER = logging.getLogger(__name__)
#: The entities that tell one acquisition from another.
_RUN_ENTITIES = (PREFIX, "sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
_SUFFIXES = ("timeseries", "regressors")
_PREPROCESSORS = ("fmriprep", "nibabies")


class ConfoundTables:
    """Finds the confounds table of each BOLD run, in its own dataset or another of the study.

    `datasets` are those that are searched for runs, and `bids_dir` is the study's folder.
    """

    def __init__(self, datasets: Sequence[Path], bids_dir: Path) -> None:
        self._study = [*datasets, bids_dir, *pipelines(bids_dir / "derivatives")]
        self._others, self._listed = cache(self._other_datasets), cache(_tables_in)

    def of(self, bold: Source, wanted: Sequence[str]) -> Source | None:
        """Return a run's confounds table, preferring one that has the `wanted` columns.

        If no columns are wanted, return a table only if it marks volumes as not steady.
        """
        own = self._find_in(bold.dataset, bold)
        if wanted and own and _has_columns(own, wanted):
            return own
        # tedana's own table has neither motion nor the volumes that are not steady.
        elsewhere = () if own and _is_preprocessor(bold.dataset) else self._others(bold.dataset)
        others = [table for dataset in elsewhere if (table := self._find_in(dataset, bold))]
        tables = [own, *others] if own else others
        if wanted:
            chosen = next((t for t in others if _has_columns(t, wanted)), next(iter(tables), None))
        else:
            chosen = next((table for table in tables if _marks_non_steady(table, bold)), None)
        if chosen and chosen is not own and len(others) > 1:
            text = "%s has a confounds table in %d other datasets. %s is used."
            LOGGER.warning(text, bold.path.name, len(others), chosen.path)
        return chosen

    def _find_in(self, dataset: Path, bold: Source) -> Source | None:
        """Return the run's table in one dataset, preferring that of the same echo and part."""
        subject = bold.name.entities.get("sub")
        tables = (
            self._listed(dataset, dataset / f"sub-{subject}", "*/", "ses-*/*/") if subject else []
        )
        if dataset == bold.dataset:
            tables = self._listed(dataset, bold.path.parent, "") + tables
        own = bold.name.entities
        return min(
            (table for table in tables if _is_same_run(table, bold)),
            key=lambda t: [t.name.entities.get(key) != own.get(key) for key in ("echo", "part")],
            default=None,
        )

    def _other_datasets(self, dataset: Path) -> list[Path]:
        """Return the other datasets to search: first those linked to, then preprocessors'."""
        linked = [absolute(dataset / link) for link in linked_datasets(dataset).values()]
        siblings = pipelines(dataset.parent) if dataset.parent.name == "derivatives" else []
        found = {identity(d): d for d in reversed([*self._study, *linked, *siblings])}
        found.pop(identity(dataset), None)
        sources = set(map(identity, linked))
        return sorted(
            filter(os.path.isdir, found.values()),
            key=lambda d: (identity(d) not in sources, not _is_preprocessor(d), d),
        )


def _tables_in(dataset: Path, folder: Path, *depths: str) -> list[Source]:
    patterns = (f"{depth}*desc-confounds_{suffix}.tsv" for depth in depths for suffix in _SUFFIXES)
    paths = (path for pattern in patterns for path in folder.glob(pattern))
    return [Source.at(path, dataset) for path in sorted(paths) if not path.name.startswith(".")]


def _is_same_run(table: Source, bold: Source) -> bool:
    acquisition = {key: value for key, value in bold.name.entities.items() if key in _RUN_ENTITIES}
    return table.name.has(acquisition) and bold.name.has(table.name.without("desc", "echo", "part"))


def _is_preprocessor(dataset: Path) -> bool:
    name = generator(read_description(dataset)) or dataset.name
    return name.lower().startswith(_PREPROCESSORS)


def _has_columns(table: Source, wanted: Sequence[str]) -> bool:
    """Tell whether a table has every column that is wanted by name, and at least one match."""
    try:
        names = read_table(table.path).names
    except InputError:
        return True  # So that its fault is reported, and no other table takes its place.
    found = {entry: matching_columns(names, entry) for entry in wanted}
    return any(found.values()) and all(found[entry] or is_pattern(entry) for entry in wanted)


def _marks_non_steady(table: Source, bold: Source) -> bool:
    """Tell whether a table marks any volume of the run as not steady.

    A faulty table only causes a warning: nobody asked for it, so it must not fail the run.
    """
    try:
        count = open_dense(bold.path).count
    except InputError:
        return False  # The fault is reported once the file is read for its result.
    try:
        return bool(non_steady_volumes(table.path, count))
    except InputError as error:
        text = "%s Until then it cannot tell which volumes of %s are not steady."
        LOGGER.warning(text, error, bold.path.name)
        return False
