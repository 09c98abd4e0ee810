"""The neighbours of the values in a file: on its grid, along its meshes, or both."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation, ornt_transform

from ..images.greyordinates import voxels_among
from ..images.maps import Maps, Values
from ..images.meshes import brain_models_of, read_mesh
from ..spatial.neighbours import Neighbourhood
from ..spatial.vertices import VertexKernels
from ..spatial.voxels import volume_neighbourhood

#: HCP's and fMRIPrep's CIFTI files store their voxels in this orientation: LAS.
_CIFTI_ORIENTATION = np.array([[0, -1], [1, 1], [2, 1]])


class Neighbourhoods:
    """Gives the neighbourhood of each map in a file, and reuses it while the mask is the same."""

    def __init__(self, maps: Maps, meshes: Mapping[str, Path]) -> None:
        self._maps, self._meshes = maps, meshes
        self._support: Values | None = None
        self._parts: list[Neighbourhood] = []

    def of(self, support: Values) -> Neighbourhood:
        """Return the neighbourhood of the voxels or vertices in `support`."""
        if self._support is None or not np.array_equal(support, self._support):
            self._support, self._parts = support, []
            self._parts = (
                self._in_volume(support) if self._maps.grid else self._on_surfaces(support)
            )
        places = np.concatenate([part.places for part in self._parts])
        return Neighbourhood(places, [kernels for part in self._parts for kernels in part.kernels])

    def _in_volume(self, support: Values) -> list[Neighbourhood]:
        assert self._maps.grid
        # In RAS, so that a result never depends on how a file stores its axes.
        canonical, orientation = self._maps.grid.canonical()
        places = np.where(support, np.arange(support.size, dtype=np.int32), -1)
        places = apply_orientation(places.reshape(self._maps.grid.shape, order="F"), orientation)
        return [volume_neighbourhood(places.T, canonical.zooms[::-1])]

    def _on_surfaces(self, support: Values) -> list[Neighbourhood]:
        models, sheets, n_points = brain_models_of(self._maps), [], 0
        for model in (model for model in models if model.mesh_size):
            kept = np.flatnonzero(support[model.offset : model.offset + len(model.indices)])
            if kept.size:
                # The hemispheres are one mesh in two pieces.
                points, triangles, _ = read_mesh(self._meshes[model.structure])
                vertices = n_points + model.indices[kept]
                sheets.append((model.offset + kept, points, n_points + triangles, vertices))
                n_points += len(points)
        parts: list[Neighbourhood] = []
        if sheets:
            places, *mesh = map(np.concatenate, zip(*sheets, strict=True))
            parts.append(Neighbourhood(places, [VertexKernels(*mesh)]))
        if (voxels := voxels_among(models)) and (inside := support[voxels.places]).any():
            turn = ornt_transform(io_orientation(voxels.affine), _CIFTI_ORIENTATION)
            zooms = np.linalg.norm(voxels.affine[:3, :3], axis=0)[np.argsort(turn[:, 0])]
            parts.append(volume_neighbourhood(apply_orientation(voxels.box(inside), turn), zooms))
        return parts
