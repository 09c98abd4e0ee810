"""Which vertex or voxel each value of a CIFTI file belongs to."""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from .maps import Values, damaged

#: The limit on voxel indices. A 0.5 mm grid of a whole head has fewer voxels on each axis.
_LONGEST_AXIS = 512


class Greyordinates(NamedTuple):
    """The vertex or voxel of each value in a CIFTI file, in a form that files can be matched by.

    Two files may order the same greyordinates differently, or leave some out.
    """

    meshes: dict[str, int]  #: for each surface structure, the number of vertices in its whole mesh
    places: list[object]  #: for each value, (structure, vertex) or a voxel's position in 0.1 mm


class BrainModel(NamedTuple):
    """The range of a CIFTI map that belongs to one structure: mesh vertices, or voxels."""

    structure: str
    offset: int  #: the index of the structure's first value in a map
    indices: Values  #: (n,) vertices, or (n, 3) voxels
    mesh_size: int | None  #: the number of vertices in the whole mesh; None for voxels
    affine: Values | None  #: (3, 4), from voxel indices to millimetres; None for vertices


class VoxelModels(NamedTuple):
    """The voxels of a CIFTI file, which share one grid."""

    models: list[BrainModel]
    places: Values  #: the index of each voxel's value in a map
    indices: Values  #: (n, 3) indices of the voxels in the grid
    shape: tuple[int, ...]  #: the shape of the smallest grid from index 0 that holds them all
    affine: Values  #: (4, 4), from voxel indices to millimetres

    def box(self, chosen: Values | slice = slice(None)) -> Values:
        """Return a 3D array of each `chosen` voxel's index in a map, with −1 elsewhere.

        The array starts at the grid's first voxel, and is just large enough to hold them.
        """
        indices = self.indices[chosen]
        box = np.full(indices.max(axis=0) + 1, -1)
        box[tuple(indices.T)] = self.places[chosen]
        return box


def voxels_among(models: list[BrainModel]) -> VoxelModels | None:
    """Gather the voxels of all volume structures in `models`. Return None if there are none."""
    own = [model for model in models if model.affine is not None and len(model.indices)]
    if not own:
        return None
    places = np.concatenate([model.offset + np.arange(len(model.indices)) for model in own])
    indices = np.concatenate([model.indices for model in own])
    affine = np.vstack([np.asarray(own[0].affine), [0, 0, 0, 1]])
    return VoxelModels(own, places, indices, tuple((indices.max(axis=0) + 1).tolist()), affine)


def read_brain_models(path: Path, root: Element) -> list[BrainModel]:
    """Return the brain models in a CIFTI header's XML, in the order of the data."""
    models, offset = [], 0
    try:
        for model in sorted(root.iter("BrainModel"), key=lambda m: int(m.attrib["IndexOffset"])):
            count = int(model.attrib["IndexCount"])
            structure = model.attrib["BrainStructure"].removeprefix("CIFTI_STRUCTURE_")
            if model.get("ModelType") == "CIFTI_MODEL_TYPE_SURFACE":
                size = int(model.attrib["SurfaceNumberOfVertices"])
                vertices = _indices(model, "VertexIndices", size).reshape(count)
                models.append(BrainModel(structure, offset, vertices, size, None))
            else:
                voxels = _indices(model, "VoxelIndicesIJK", _LONGEST_AXIS).reshape(count, 3)
                models.append(BrainModel(structure, offset, voxels, None, _affine(root)))
            offset += count
    except (KeyError, OverflowError, ValueError) as error:
        raise damaged(path, f"its brain models cannot be read: {error}") from error
    return models


def greyordinates_of(models: list[BrainModel]) -> Greyordinates:
    """Return the vertex or voxel of each value in a file with these brain models."""
    places: list[object] = []
    for structure, _, indices, _, affine in models:
        if affine is None:
            places += [(structure, vertex) for vertex in indices.tolist()]
        else:
            positions = np.c_[indices, np.ones(len(indices))] @ affine.T
            places += map(tuple, np.rint(10 * positions).astype(int).tolist())
    return Greyordinates({m.structure: m.mesh_size for m in models if m.mesh_size}, places)


def _indices(model: Element, tag: str, limit: int) -> Values:
    text = model.findtext(tag, "").replace("\n", " ").strip()
    indices = np.loadtxt([text], int, ndmin=1) if text else np.zeros(0, int)
    if np.any((indices < 0) | (indices >= limit)):
        raise ValueError(f"{tag} lie outside 0 to {limit - 1}")
    return indices


def _affine(root: Element) -> np.ndarray:
    """Return the three rows that lead from a voxel's indices to millimetres."""
    (matrix,) = root.iter("TransformationMatrixVoxelIndicesIJKtoXYZ")
    scale = 10.0 ** (3 + int(matrix.get("MeterExponent", -3)))
    return np.asarray(scale * np.array((matrix.text or "").split(), float).reshape(4, 4)[:3])
