"""Finding the confounds table of a BOLD run, in its own dataset or in fMRIPrep's."""

import logging
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from ..analysis.confounds import is_pattern, matching_columns, non_steady_volumes
from ..errors import InputError
from ..files import absolute, identity, read_cells
from ..images.formats import open_dense
from .description import generator, linked_datasets, read_description
from .index import pipelines
from .names import PREFIX
from .source import Source

LOGGER = logging.getLogger(__name__)
#: The entities that tell one acquisition from another.
_OF_A_RUN = (PREFIX, "sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
_SUFFIXES = ("timeseries", "regressors")
_PREPROCESSORS = ("fmriprep", "nibabies")


class ConfoundTables:
    """`datasets` are those that are searched for runs, and `bids_dir` the study's folder."""

    def __init__(self, datasets: Sequence[Path], bids_dir: Path) -> None:
        self._study = [*datasets, bids_dir, *pipelines(bids_dir / "derivatives")]
        self._others, self._listed = cache(self._other_datasets), cache(_tables_in)

    def of(self, bold: Source, wanted: Sequence[str]) -> Source | None:
        """Return the table with the `wanted` columns, or without any, one that marks volumes."""
        own = self._in(bold.dataset, bold)
        if wanted and own and _suits(own, wanted):
            return own
        # tedana's own table has neither motion nor the volumes that are not steady.
        elsewhere = () if own and _is_preprocessor(bold.dataset) else self._others(bold.dataset)
        others = [table for dataset in elsewhere if (table := self._in(dataset, bold))]
        tables = [own, *others] if own else others
        if wanted:
            chosen = next((t for t in others if _suits(t, wanted)), next(iter(tables), None))
        else:
            chosen = next((table for table in tables if _marks_volumes(table, bold)), None)
        if chosen and chosen is not own and len(others) > 1:
            text = "%s has a confounds table in %d other datasets. %s is used."
            LOGGER.warning(text, bold.path.name, len(others), chosen.path)
        return chosen

    def _in(self, dataset: Path, bold: Source) -> Source | None:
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
        """Return where else to look: first what the dataset names as its source, and fMRIPrep."""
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
    acquisition = {key: value for key, value in bold.name.entities.items() if key in _OF_A_RUN}
    return table.name.has(acquisition) and bold.name.has(table.name.without("desc", "echo", "part"))


def _is_preprocessor(dataset: Path) -> bool:
    name = generator(read_description(dataset)) or dataset.name
    return name.lower().startswith(_PREPROCESSORS)


def _suits(table: Source, wanted: Sequence[str]) -> bool:
    """Tell whether a table has every plain name that is wanted, and some column."""
    try:
        names = read_cells(table.path)[0]
    except InputError:
        return True  # So that its fault is reported, and no other table takes its place.
    found = {entry: matching_columns(names, entry) for entry in wanted}
    return any(found.values()) and all(found[entry] or is_pattern(entry) for entry in wanted)


def _marks_volumes(table: Source, bold: Source) -> bool:
    """A table that nobody asked for must not cost a run its result."""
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
