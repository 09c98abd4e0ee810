"""Which vertex or voxel each value of a CIFTI file belongs to."""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from .maps import damaged


class Greyordinates(NamedTuple):
    """Two files may order the same places differently, or leave some out."""

    meshes: dict[str, int]  #: by structure, the vertices in its whole mesh
    places: list[object]  #: a structure with a vertex, or a voxel's position in 0.1 mm


def read_greyordinates(path: Path, root: Element) -> Greyordinates:
    """Read the brain models in a CIFTI header."""
    meshes: dict[str, int] = {}
    places: list[object] = []
    try:
        for model in sorted(root.iter("BrainModel"), key=lambda m: int(m.attrib["IndexOffset"])):
            count = int(model.attrib["IndexCount"])
            if model.get("ModelType") == "CIFTI_MODEL_TYPE_SURFACE":
                structure = model.attrib["BrainStructure"].removeprefix("CIFTI_STRUCTURE_")
                meshes[structure] = int(model.attrib["SurfaceNumberOfVertices"])
                vertices = np.array(model.findtext("VertexIndices", "").split(), int)
                places += [(structure, vertex) for vertex in vertices.reshape(count).tolist()]
            else:
                voxels = np.array(model.findtext("VoxelIndicesIJK", "").split(), int)
                positions = np.c_[voxels.reshape(count, 3), np.ones(count)] @ _affine(root).T
                places += map(tuple, np.rint(10 * positions).astype(int).tolist())
    except (KeyError, OverflowError, ValueError) as error:
        raise damaged(path, f"its brain models cannot be read: {error}") from error
    return Greyordinates(meshes, places)


def _affine(root: Element) -> np.ndarray:
    """Return the three rows that lead from a voxel's indices to millimetres."""
    (matrix,) = root.iter("TransformationMatrixVoxelIndicesIJKtoXYZ")
    scale = 10.0 ** (3 + int(matrix.get("MeterExponent", -3)))
    return np.asarray(scale * np.array((matrix.text or "").split(), float).reshape(4, 4)[:3])
