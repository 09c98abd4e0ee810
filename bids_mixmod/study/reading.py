"""The participants' maps behind some group tests, read and checked once for all of them."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ..analysis.group_tests import TestedMaps
from ..analysis.map_checks import check_maps
from ..analysis.participant_maps import Files, ParticipantMaps
from ..images.grid import Grid
from .design import Design
from .weights import UNITS, RunScales, ScaledFiles, on_common_scale, spread_ratio

LOGGER = logging.getLogger(__name__)


class Study:
    """One set of corresponding maps, with the designs of its tests. Nothing is read until needed.

    The maps are brought to `grid`, if one is given, and to a common scale by `scales`, if they are
    weights. They are read by up to `threads` threads, and kept in a nameless file in `folder`.
    """

    def __init__(
        self,
        designs: Sequence[Design],
        scales: RunScales,
        grid: Grid | None,
        folder: Path,
        threads: int = 1,
    ) -> None:
        self._designs = designs
        self._scales = scales
        self._grid = grid
        self._folder = folder
        self._threads = threads
        self._scaled: dict[Design, ScaledFiles] = {}
        self._maps: dict[str | None, ParticipantMaps] = {}  #: by their units
        self._check_maps = cache(check_maps)
        self._as_tested: dict[Design, Design] = {}

    def units(self, design: Design) -> str | None:
        """Return the units that a test's maps are brought to, if they hold weights."""
        return self._scaled_files(design).about.get(UNITS)

    def maps(self, design: Design) -> ParticipantMaps:
        """Return the maps that a test takes. Tests share them if their units agree."""
        units = self.units(design)
        if units not in self._maps:
            files: dict[str, Files] = {}
            for other in self._designs:
                if self.units(other) == units:
                    files |= self._scaled_files(other).files
            LOGGER.info("Reading the maps of %d participants.", len(files))
            self._maps[units] = ParticipantMaps(files, self._grid, self._folder, self._threads)
        return self._maps[units]

    def as_tested(self, design: Design) -> Design:
        """Return a design without the participants whose maps have turned out to be empty."""
        if design not in self._as_tested:
            maps = self.maps(design)
            empty = {name: maps.empty[name] for name in design.participants if name in maps.empty}
            self._as_tested[design] = design.without(empty) if empty else design
        return self._as_tested[design]

    def tested_maps(self, design: Design, z_file: Path) -> TestedMaps:
        """Return a finished test, whose z scores are in `z_file`, with what it was made from."""
        tested = self.as_tested(design)
        return TestedMaps(z_file, self.maps(design), tested.participants, tested.model)

    def about(self, design: Design) -> dict[str, Any]:
        """Return what all sidecars of a test say of its design and units, as it was tested."""
        tested = self.as_tested(design)
        about_scale = self._scaled_files(design).about
        return tested.described | about_scale | spread_ratio(tested, about_scale, self._scales)

    def checks(self, design: Design) -> dict[str, Any]:
        """Return the sidecar keys on how each participant's map compares with the others'."""
        return self._check_maps(self.maps(design), tuple(self.as_tested(design).participants))

    def _scaled_files(self, design: Design) -> ScaledFiles:
        if design not in self._scaled:
            self._scaled[design] = on_common_scale(design, self._scales)
        return self._scaled[design]
