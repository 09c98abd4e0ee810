"""Whether a result is still what its inputs would give."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.recipe import Recipe
from ..errors import InputError
from ..images.formats import open_image
from ..images.grid import MNI_WORLD, Grid
from ..images.map_statistic import MapStatistic
from ..images.templates import space_of
from ..inputs.sidecars import Sidecars
from ..inputs.statistic import statistics_of
from ..inputs.timing import repetition_time
from ..options import Statistic
from ..spaces import TEMPLATES
from .checksums import Checksums
from .links import Links
from .records import Attempt, Record
from .settings import CLEANING, DECOMPOSITION, DERIVATION_FACTS

GONE = "its input has left the dataset"
OTHER_MASK = "its input has another mask now"
OTHER_GRID = "TemplateFlow's grid has changed since"
_WORDS = {"Source": "input has", "Mask": "mask has", "Confounds": "confounds table has"}
_WORDS |= {"GroupMaps": "group maps have"}


class StalenessCheck:
    """Compares records with the files that they were made from."""

    def __init__(self, links: Links, checksums: Checksums) -> None:
        self._links, self._checksums = links, checksums
        self._sidecars = Sidecars(quiet=True)
        self._claims: dict[tuple[Path, str, float | None], list[MapStatistic]] = {}
        #: By the URI of each input that this run has searched a mask for, that mask's checksum.
        self.masks: dict[str, str | None] = {}

    def change(self, record: Record, derivation: Record | None, noted: str | None) -> str | None:
        """Return why a result is outdated, if it is. `noted` is what an earlier run found."""
        source = self._links.present(record.source)
        if source is None:
            return GONE
        for role, uri in record.inputs.items():
            path, stamp = self._links.found(uri), record.content.get("Stamps", {}).get(role)
            # Group maps belong to no study, so nothing follows from their absence.
            if path is None or (role == "GroupMaps" and not os.path.lexists(path)):
                continue
            if self._checksums.has_changed(path, record.checksums[role], stamp):
                return f"its {_WORDS[role]} changed since"
        if record.source in self.masks:
            if self.masks[record.source] != record.checksums.get("Mask"):
                return OTHER_MASK
        elif noted == OTHER_MASK:
            return noted
        if derivation is not None:
            if _making(record) != _making(derivation):
                return (
                    f"its {'ICA' if record.decomposed else 'dual regression'} was made again since"
                )
            if change := self.change(derivation, None, None):
                return change
        if earlier := record.facts.get("RepetitionTime"):
            with suppress(InputError):  # The participant level reports that.
                if (seconds := repetition_time(source, self._sidecars).seconds) != earlier:
                    return f"its repetition time was {earlier:g} s, and is now {seconds:g} s"
        if earlier := record.content.get("SourceStatistic"):
            now = self.statistic(source, record.settings)
            if now not in (None, earlier):
                return f"its input's statistic was {earlier}, and is now {now}"
        return OTHER_GRID if _grid_has_changed(record) else None

    def stats(self, path: Path, statistic: Statistic, dof: float | None) -> list[MapStatistic]:
        """Return what each map of an input is taken for; nothing if it cannot be read."""
        if (path, statistic, dof) not in self._claims:
            try:
                found = statistics_of(path, statistic, dof, self._sidecars)
            except InputError:
                found = []  # The fault is reported once the file is read for its result.
            self._claims[path, statistic, dof] = found
        return self._claims[path, statistic, dof]

    def forget(self) -> None:
        """Free the memory that the inputs seen so far take."""
        self._claims.clear()
        self._sidecars.forget()

    def statistic(self, path: Path, settings: dict[str, Any]) -> str | None:
        """Return what a fit with these settings would take an input for."""
        stats = self.stats(path, settings["Statistic"], settings.get("DegreesOfFreedom"))
        return Recipe(settings["Model"]).assumed(stats) or None


def grid_field(grid: Grid | None, attempt: Attempt) -> dict[str, Any] | None:
    """Return what a record keeps of its result's grid."""
    if grid is None:
        return None
    template = space_of(grid, attempt.name.space.name) if attempt.resolution else None
    return {"Shape": list(grid.shape), "Affine": grid.affine.tolist(), "Template": template}


def _making(record: Record) -> tuple[object, ...]:
    """Return what a fit has in common with the derivation whose maps it was made from."""
    said = map(record.sidecar.get, (*DECOMPOSITION, *CLEANING, *DERIVATION_FACTS))
    return record.checksums, record.content.get("Components"), *said


def _grid_has_changed(record: Record) -> bool:
    space = record.name.space.name
    if record.resolution is None or space not in TEMPLATES:
        return False
    if kept := record.content.get("Grid"):
        grid = Grid(tuple(kept["Shape"]), np.array(kept["Affine"]), MNI_WORLD)
        return bool(space_of(grid, kept["Template"]) != kept["Template"])
    try:
        written = open_image(record.file("labels")).grid  # Format 1 has it only there.
    except InputError:
        return False
    return written is not None and space_of(written) is None
