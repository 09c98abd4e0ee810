"""The pictures of a file's maps: on its surfaces, as a glass brain, and as slices."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..images.greyordinates import voxels_among
from ..images.grid import MNI_WORLD, UNKNOWN_WORLD, Grid
from ..images.maps import Maps, Values
from ..images.mesh_choice import anatomical_meshes
from ..images.meshes import brain_models_of, surfaces_in
from ..names import Name
from .credits import credits_for
from .layers import TAILS, Layer, Spans, overlay_uri, spans_of
from .page_context import PageContext
from .scenes import Scenes
from .surfaces import surface_views
from .viewer import Packer

LOGGER = logging.getLogger(__name__)


class Painter:
    """Draws the brain pictures of one input's maps.

    `maps` are a result's label images, which give the grid or surfaces and the mask. `name` and
    `uri` are those of the input, and serve to find an underlay. The voxels of a CIFTI file are
    drawn as a volume.
    """

    def __init__(
        self, maps: Maps, name: Name, uri: str, context: PageContext, scenes: Scenes
    ) -> None:
        meshes = anatomical_meshes(maps, context.meshes)
        self.surfaces = None if maps.grid else surface_views(maps, meshes)
        surfaces = [surface.structure for surface, _ in surfaces_in(maps)]
        undrawn = [structure for structure in surfaces if structure not in meshes]
        self._about: dict[str, Any] = {"backdrop": None, "meshes": meshes, "undrawn": undrawn}
        self._grid, self._places = _voxels_of(maps)
        self.scene = None
        if self._grid:
            fitted = np.zeros(maps.size, dtype=bool)
            for labels in maps:
                fitted |= labels > 0
            self._fitted = fitted if self._places is None else self._places >= 0
            try:
                backdrop = context.backdrop(name, maps, uri)
                self.scene = scenes.of(self._fitted, self._grid, backdrop)
                self._about["backdrop"] = backdrop
            except InputError as error:
                LOGGER.warning("%s Until then, maps are drawn over their mask.", error)
                self.scene = scenes.of(self._fitted, self._grid, None)
            self._packer = Packer(self._fitted, self._grid)
        drawn_over = [behind.path] if (behind := self._about["backdrop"]) else []
        self._about["credits"] = credits_for([*meshes.values(), *drawn_over])

    def paint(self, layers: Sequence[Layer], spans: Spans, viewer: bool = False) -> dict[str, Any]:
        """Return the pictures of one map for the templates, with an overlay for each layer.

        With `viewer`, the data of the interactive viewer are included.
        """
        pictures: dict[str, Any] = {"spans": spans, "scene": self.scene, "views": self.surfaces}
        pictures |= self._about | {"outlined": [a.network is not None for a in layers]}
        if self.surfaces:
            pictures["surfaces"] = _overlays(layers, self.surfaces.lookup, spans)
        if not self._grid or not self.scene:
            return pictures
        grid, frame = self._grid, self.scene.frame
        if self._places is not None:
            layers = [layer.at(self._places) for layer in layers]
        pictures["oriented"] = grid.world != UNKNOWN_WORLD
        pictures["glass"] = [
            overlay_uri(a, frame.glass(grid, a), spans, frame.shadow(grid, a.network))
            for a in layers
        ]
        pictures["rows"] = []
        for tail, point in self._slice_points(grid, layers, spans) if self._places is None else ():
            overlays = _overlays(layers, frame.lookup(grid, point), spans)
            underlay = self.scene.slices(point)
            row = {
                "tail": tail,
                "point": point.tolist(),
                "underlay": underlay,
                "overlays": overlays,
            }
            pictures["rows"].append(row)
        if viewer:
            about = {"scene": self.scene.id, "spans": spans, "oriented": pictures["oriented"]}
            about["lacksCortex"] = bool(self._about["meshes"] or self._about["undrawn"])
            pictures["viewer"] = self._packer.pack(layers, not self.scene.is_viewed) | about
            self.scene.is_viewed = True
        return pictures

    def _slice_points(
        self, grid: Grid, layers: Sequence[Layer], spans: Spans
    ) -> Iterator[tuple[str, Values]]:
        """Yield the points to slice through: each tail's peak, or else the middle of the brain.

        The peak of a layer that leads comes before a higher one of another.
        """
        for layer in layers:
            if layer.leads:
                spans = spans | spans_of([layer], from_zero=False)
        for tail, span in spans.items():
            at_peak = [
                a.active[(a.values[a.active] == span.peak) & (a.labels[a.active] == TAILS[tail])]
                for a in layers
            ]
            listed = [p.point for a in layers for p in a.peaks if p.value == span.peak]
            yield tail, np.array(listed[0]) if listed else _middle(np.concatenate(at_peak), grid)
        if not spans:
            yield "", _middle(np.flatnonzero(self._fitted), grid)


def _overlays(layers: Sequence[Layer], lookup: Values, spans: Spans) -> list[str]:
    return [overlay_uri(layer, lookup, spans, layer.network_at(lookup)) for layer in layers]


def _middle(voxels: Values, grid: Grid) -> Values:
    """Return the coordinates of the most central of some voxels, such as a clipped map's peaks."""
    places = np.array(np.unravel_index(voxels, grid.shape, order="F"))
    distances = np.abs(places - np.median(places, axis=1, keepdims=True)).sum(axis=0)
    return np.asarray(grid.affine[:3] @ [*places[:, distances.argmin()], 1])


def _voxels_of(maps: Maps) -> tuple[Grid | None, Values | None]:
    """Return the grid of a file's voxels, and for CIFTI each one's place in the maps, or -1."""
    if maps.grid:
        return maps.grid, None
    if not (voxels := voxels_among(brain_models_of(maps))):
        return None, None
    return Grid(voxels.shape, voxels.affine, MNI_WORLD), voxels.box().ravel(order="F")
