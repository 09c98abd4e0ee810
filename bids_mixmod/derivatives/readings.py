"""What a step reads from beside its input files, and so no checksum of theirs covers.

A record states the values that were read. Each function here reads one of them again, and returns
how it has changed, if it has.
"""

from functools import lru_cache
from pathlib import Path

import numpy as np

from ..analysis.fit_settings import assumed_statistic
from ..analysis.group_maps import GroupMaps
from ..analysis.metrics import read_metrics
from ..images.formats import open_image
from ..images.grid import MNI_WORLD, Grid
from ..images.templates import space_of
from ..inputs.statistic import statistics_of
from ..inputs.timing import repetition_time
from ..spaces import TEMPLATES
from ..study.participant_table import columns_digest
from ..tables import cell
from .folder import OutputFolder
from .record import Record

OTHER_GRID = "TemplateFlow's grid has changed since"


def changed_reading(folder: OutputFolder, record: Record) -> str | None:
    """Return what sidecars, tables or TemplateFlow now say otherwise than a record states."""
    return (
        _repetition_time(folder, record)
        or _statistic(folder, record)
        or _columns(folder, record)
        or _names_of_labels(folder, record)
        or _template_grid(folder, record)
    )


def _repetition_time(folder: OutputFolder, record: Record) -> str | None:
    earlier = record.facts.get("RepetitionTime")
    source = folder.links.present(record.source) if earlier else None
    if not source:
        return None
    seconds = repetition_time(source, folder.sidecars).seconds
    if seconds == earlier:
        return None
    return f"its repetition time was {earlier:g} s, and is now {seconds:g} s"


def _statistic(folder: OutputFolder, record: Record) -> str | None:
    earlier = record.source_statistic
    source = folder.links.present(record.source) if earlier else None
    if not source:
        return None
    settings = record.settings
    choices = settings["Statistic"], settings.get("DegreesOfFreedom")
    statistic = assumed_statistic(
        statistics_of(source, *choices, folder.sidecars), settings["Model"]
    )
    if statistic == earlier:
        return None
    return f"its input's statistic was {earlier}, and is now {statistic}"


def _columns(folder: OutputFolder, record: Record) -> str | None:
    for table in record.tables:
        path = folder.links.present(table.uri)
        if not path:
            continue
        if columns_digest(path, table.columns, table.key_columns, table.is_ordered) != table.digest:
            return f"its columns in {path.name} have changed since"
    return None


def _names_of_labels(folder: OutputFolder, record: Record) -> str | None:
    """Compare the names in an atlas's table with those that a result has taken from it."""
    atlas = (
        folder.links.present(record.uris["GroupMaps"]) if "AtlasLabels" in record.facts else None
    )
    if not atlas:
        return None
    if "metrics" in record.roles:
        written = [row["name"] for row in read_metrics(record.file("metrics"))]
    else:
        written = [label.name for label in open_image(record.file("maps")).labels]
    if list(map(cell, written)) == _names_in_atlas(atlas, folder):
        return None
    return "the names of its atlas's labels have changed since"


@lru_cache(maxsize=2)
def _names_in_atlas(atlas: Path, _once_for: OutputFolder) -> list[str]:
    return [cell(label.name) for label in GroupMaps(atlas).labels]


def _template_grid(folder: OutputFolder, record: Record) -> str | None:
    if record.resolution is None or record.name.space.name not in TEMPLATES:
        return None
    if record.grid:
        shape, affine = tuple(record.grid["Shape"]), tuple(map(tuple, record.grid["Affine"]))
        is_same = _is_grid_of(record.grid["Template"], shape, affine, folder)
        return None if is_same else OTHER_GRID
    written = open_image(record.file("labels")).grid  # Format 1 has it only there.
    return OTHER_GRID if written and not space_of(written) else None


@lru_cache(maxsize=8)
def _is_grid_of(
    template: str | None, shape: tuple[int, ...], affine: object, _once_for: OutputFolder
) -> bool:
    return space_of(Grid(shape, np.array(affine), MNI_WORLD), template) == template
