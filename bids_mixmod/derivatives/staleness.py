"""The one test of whether a step's result is still what its inputs would give."""

import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..analysis.fit_settings import assumed_statistic
from ..analysis.group_maps import GroupMaps
from ..analysis.metrics import read_metrics
from ..errors import InputError
from ..images.formats import open_image
from ..images.grid import MNI_WORLD, Grid
from ..images.templates import space_of
from ..inputs.participants import columns_digest
from ..inputs.sidecars import Sidecars
from ..inputs.statistic import statistics_of
from ..inputs.timing import repetition_time
from ..settings import FILE_SETTINGS, RUN_STAGES, keys_of
from ..spaces import TEMPLATES
from ..tables import cell
from .checksums import Checksums
from .comparison import URI_SETTINGS
from .links import Links
from .records import RUN_FACTS, Record, damaged_files

GONE = "its input has left the dataset"
OTHER_MASK = "its input has another mask now"
OTHER_GRID = "TemplateFlow's grid has changed since"
_CHANGED = {
    "Source": "its input has changed since",
    "Confounds": "its confounds table has changed since",
    "GroupMaps": "its group maps have changed since",
}


class StalenessCheck:
    """Compares records with the files that they were made from."""

    def __init__(self, links: Links, checksums: Checksums) -> None:
        self._links, self._checksums = links, checksums
        self.sidecars = Sidecars(quiet=True)
        #: By the URI of each input that this job has searched a mask for, that mask's checksum.
        self.masks: dict[str, str | None] = {}

    def why_outdated(
        self, record: Record, upstream: Record | None, planned: Record | None = None
    ) -> str | None:
        """Return why a result is outdated, or None if it is current.

        `upstream` is the step that made its maps, whose staleness passes down. `planned` is the
        step that this job would run in its place, which knows of inputs that have newly appeared.
        """
        if planned and planned.fingerprint != record.fingerprint:
            return "its inputs have changed since"
        if not planned and (reason := self._changed_file(record)):
            return reason
        if upstream and upstream.source == record.source and _making(upstream) != _making(record):
            return f"its {upstream.kind.title} was made again since"
        if upstream and (reason := self.why_outdated(upstream, None)):
            return reason
        with suppress(InputError):  # An input that cannot be read is reported when it is fitted.
            return self._changed_reading(record)
        return None

    def _changed_file(self, record: Record) -> str | None:
        """Return which input file has gone, or has another content."""
        for run in record.content.get("Runs", [record.content]):
            if not self._links.present(run["Inputs"]["Source"]):
                return GONE
            for role, uri in run["Inputs"].items():
                path, stamp = self._links.found(uri), run.get("Stamps", {}).get(role)
                # An option's file belongs to no study, so nothing follows from its absence.
                is_known = role not in FILE_SETTINGS or (path and os.path.lexists(path))
                checksum = run["Checksums"][role]
                if path and is_known and self._checksums.has_changed(path, checksum, stamp):
                    return _CHANGED.get(role, f"its {role.lower()} has changed since")
        mask = record.checksums.get("Mask")
        return None if self.masks.get(record.source, mask) == mask else OTHER_MASK

    def _changed_reading(self, record: Record) -> str | None:
        """Return what the files beside its inputs, or TemplateFlow, now say otherwise."""
        source, settings = self._links.present(record.source), record.settings
        if source and (earlier := record.facts.get("RepetitionTime")):
            seconds = repetition_time(source, self.sidecars).seconds
            if seconds != earlier:
                return f"its repetition time was {earlier:g} s, and is now {seconds:g} s"
        if source and (earlier := record.content.get("SourceStatistic")):
            choices = settings["Statistic"], settings.get("DegreesOfFreedom")
            stats = statistics_of(source, *choices, self.sidecars)
            if (now := assumed_statistic(stats, settings["Model"])) != earlier:
                return f"its input's statistic was {earlier}, and is now {now}"
        table = record.content.get("Table")
        path = table and self._links.present(table["URI"])
        if table and path and columns_digest(path, table["Columns"]) != table["Digest"]:
            return f"its columns in {path.name} have changed since"
        if "AtlasLabels" in record.facts and self._has_other_names(record):
            return "the names of its atlas's labels have changed since"
        return OTHER_GRID if _grid_has_changed(record) else None

    def _has_other_names(self, record: Record) -> bool:
        if not (atlas := self._links.present(record.inputs["GroupMaps"])):
            return False
        if record.model:
            written = [row["name"] for row in read_metrics(record.file("metrics"))]
        else:
            written = [label.name for label in open_image(record.file("maps")).labels]
        return list(map(cell, written)) != _label_names(atlas, self)


def fault_in_files(record: Record) -> str | None:
    """Name a file of a result that is missing or altered, if there is one."""
    damaged = damaged_files(record.path, record.content)
    return f"{damaged[0]} is missing or altered" if damaged else None


@lru_cache(maxsize=2)
def _label_names(atlas: Path, _once_for: StalenessCheck) -> list[str]:
    return [cell(label.name) for label in GroupMaps(atlas).labels]


def _making(record: Record) -> tuple[object, ...]:
    """Return what a fit has in common with the step that made its maps."""
    keys = [key for key in (*keys_of(*RUN_STAGES), *RUN_FACTS) if key not in URI_SETTINGS]
    maps = record.checksums_of_maps, record.content.get("Components")
    return *maps, *map(record.sidecar.get, keys)


def _grid_has_changed(record: Record) -> bool:
    if record.resolution is None or record.name.space.name not in TEMPLATES:
        return False
    if kept := record.content.get("Grid"):
        grid = Grid(tuple(kept["Shape"]), np.array(kept["Affine"]), MNI_WORLD)
        return bool(space_of(grid, kept["Template"]) != kept["Template"])
    written = open_image(record.file("labels")).grid  # Format 1 has it only there.
    return written is not None and space_of(written) is None
