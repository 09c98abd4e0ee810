"""The neighbours of the values in a file: on its grid, along its meshes, or both."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.orientations import apply_orientation

from ..images.greyordinates import voxels_among
from ..images.maps import Maps, Values
from ..images.meshes import brain_models_of, read_mesh
from ..spatial.neighbours import Kernels
from ..spatial.vertices import VertexKernels
from ..spatial.voxels import VoxelKernels


class Neighbourhoods:
    """Gives the kernels of a file's maps, and keeps them while their mask stays the same."""

    def __init__(self, maps: Maps, meshes: Mapping[str, Path]) -> None:
        self._maps, self._meshes = maps, meshes
        self._support: Values | None = None
        self._parts: list[tuple[Values, Kernels]] = []

    def of(self, support: Values) -> tuple[Values, list[Kernels]]:
        """Return the places in `support`, in the order in which the kernels take their values."""
        if self._support is None or not np.array_equal(support, self._support):
            self._support, self._parts = support, []
            self._parts = (
                self._in_volume(support) if self._maps.grid else self._on_surfaces(support)
            )
        return np.concatenate([part[0] for part in self._parts]), [part[1] for part in self._parts]

    def _in_volume(self, support: Values) -> list[tuple[Values, Kernels]]:
        assert self._maps.grid
        # In RAS, so that a result never depends on how a file stores its axes.
        canonical, orientation = self._maps.grid.canonical()
        places = np.where(support, np.arange(support.size, dtype=np.int32), -1)
        places = apply_orientation(places.reshape(self._maps.grid.shape, order="F"), orientation)
        return [_voxels(places.T, canonical.zooms[::-1])]

    def _on_surfaces(self, support: Values) -> list[tuple[Values, Kernels]]:
        models, sheets, n_points = brain_models_of(self._maps), [], 0
        for model in (model for model in models if model.mesh_size):
            kept = np.flatnonzero(support[model.offset : model.offset + len(model.indices)])
            if kept.size:
                # The hemispheres are one mesh in two pieces.
                points, triangles, _ = read_mesh(self._meshes[model.structure])
                vertices = n_points + model.indices[kept]
                sheets.append((model.offset + kept, points, n_points + triangles, vertices))
                n_points += len(points)
        parts: list[tuple[Values, Kernels]] = []
        if sheets:
            places, *mesh = map(np.concatenate, zip(*sheets, strict=True))
            parts.append((places, VertexKernels(*mesh)))
        if (voxels := voxels_among(models)) and (inside := support[voxels.places]).any():
            zooms = np.linalg.norm(voxels.affine[:3, :3], axis=0)
            parts.append(_voxels(voxels.box(inside), zooms))
        return parts


def _voxels(places: Values, zooms: Values) -> tuple[Values, Kernels]:
    """Return the part for a volume of places in the file, with −1 where there is none."""
    inside = places >= 0
    return places[inside], VoxelKernels(inside, zooms)
