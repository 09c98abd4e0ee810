"""What a page is given: its fits, and underlays, meshes and input files to show them with."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..derivatives.record import Record
from ..images.grid import MNI_WORLD
from ..images.maps import Maps
from ..images.templates import fills_mni_box, looks_like_mni, space_of, underlay_file
from ..inputs.space_match import match_spaces
from ..inputs.underlays import open_underlay, own_underlay
from ..names import Name
from .scenes import Backdrop

LOGGER = logging.getLogger(__name__)


class ShownFit(NamedTuple):
    """One fit or permutation test on a page, with the records of its current tables."""

    record: Record
    clusters: Record | None
    values: Record | None  #: of the participants, if it is of a group test
    #: A sentence on each change of a method since the fit, or its maps, were made.
    method_changes: list[str]
    guide_fit: Record | None = None  #: the stored fit of its guide, such as a group ICA's

    @property
    def state(self) -> object:
        """All that the page takes from these records."""
        clusters = self.clusters.sidecar if self.clusters else None
        guide = self.guide_fit.code if self.guide_fit else None
        return [self.record.sidecar, clusters, bool(self.values), self.method_changes, guide]


@dataclass(frozen=True)
class PageContext:
    """What a page uses besides the results: an underlay, meshes and the input files.

    Each is optional, and a page can be written without any of them.
    """

    underlay: Path | None = None
    meshes: tuple[Path, ...] = ()
    datasets: tuple[Path, ...] = ()  #: to look for underlays in
    #: The path and the dataset of each input file that still exists, by its BIDS URI.
    sources: Mapping[str, tuple[Path, Path]] = field(default_factory=dict)

    def path_of(self, uri: str | None) -> Path | None:
        """Return the path of an input file, if it still exists."""
        return self.sources[uri][0] if uri and uri in self.sources else None

    def backdrop(self, name: Name, maps: Maps, uri: str) -> Backdrop | None:
        """Return the image to draw the maps of an input over, or None for their mask.

        That is the given underlay if it is in their space, then the participant's own image outside
        MNI space, and then the template. A map that names no space is taken for MNI if its header
        says so or its grid fills a usual MNI box. Nothing but the picture rests on that.
        """
        grid, space = maps.grid, name.space.name
        if grid is None:  # The voxels of CIFTI files lie on FSL's template.
            return _template("MNI152NLin6Asym")
        is_named = "space" in name.entities
        in_mni = str(space).startswith("MNI152") if is_named else looks_like_mni(grid)
        if self.underlay:
            fits, remark = match_spaces(open_underlay(self.underlay), name, maps)
            if fits:
                title = self.underlay.name + (f", which {remark}" if remark else "")
                return Backdrop(self.underlay, title, in_mni)
            LOGGER.warning(
                "--underlay %s %s. It is not used for %s.", self.underlay, remark, maps.path.name
            )
        if not in_mni and uri in self.sources:
            source, dataset = self.sources[uri]
            datasets = list(dict.fromkeys([dataset, *self.datasets]))
            if path := own_underlay(source, name, grid, datasets):
                return Backdrop(path, path.name)
        if is_named:
            return _template(space) if in_mni else None
        if in_mni or fills_mni_box(grid):
            clue = "header" if grid.world == MNI_WORLD else "grid"
            return _template(space_of(grid), f"; MNI space is assumed from the map's {clue}")
        return None


def _template(space: str | None, remark: str = "") -> Backdrop | None:
    path = underlay_file(space)
    if path is None:
        return None
    title = path.name if path.name.startswith("tpl-") else "nilearn's MNI152 brain"
    return Backdrop(path, title + remark, is_mni=True)
