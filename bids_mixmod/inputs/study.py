"""The participants' maps behind some group tests, read once for all of them."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ..analysis.participant_maps import Files, ParticipantMaps
from ..images.grid import Grid
from .design import SESSION, Design
from .weights import UNITS, RunScales, ScaledFiles, on_common_scale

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
        self.designs = {design.test: design for design in designs}
        self._scales = scales
        self._grid = grid
        self._folder = folder
        self._threads = threads
        self._scaled: dict[str, ScaledFiles] = {}
        self._maps: dict[tuple[bool, str | None], ParticipantMaps] = {}

    def scaled(self, design: Design) -> ScaledFiles:
        """Return the files that a test takes, with their scale."""
        if design.test not in self._scaled:
            self._scaled[design.test] = on_common_scale(design, self._scales)
        return self._scaled[design.test]

    def maps(self, design: Design) -> ParticipantMaps:
        """Return the maps that a test takes. Tests share them if their pairing and units agree."""
        form = self._form_of(design)
        if form not in self._maps:
            files: dict[str, Files] = {}
            for other in self.designs.values():
                if self._form_of(other) == form:
                    files |= self.scaled(other).files
            LOGGER.info("Reading the maps of %d participants.", len(files))
            self._maps[form] = ParticipantMaps(files, self._grid, self._folder, self._threads)
        return self._maps[form]

    def _form_of(self, design: Design) -> tuple[bool, str | None]:
        return design.test == SESSION, self.scaled(design).about.get(UNITS)
