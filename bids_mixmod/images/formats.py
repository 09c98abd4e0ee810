"""Which reader serves which file."""

from pathlib import Path

from ..errors import InputError
from .cifti import DenseScalars
from .gifti import VertexMaps
from .maps import Maps
from .nifti import Volumes


def open_maps(path: Path) -> Maps:
    """Check a file's header and return its maps."""
    if path.name.endswith(".dscalar.nii"):
        return DenseScalars(path)
    if path.name.endswith((".dtseries.nii", ".dlabel.nii", ".pscalar.nii", ".ptseries.nii")):
        raise InputError(f"{path} is CIFTI, but not dense scalars. Convert it to .dscalar.nii.")
    return VertexMaps(path) if path.name.endswith(".gii") else Volumes(path)


def open_labels(path: Path) -> Maps:
    """Like `open_maps`, for the labels of a result."""
    return DenseScalars(path) if path.name.endswith(".dlabel.nii") else open_maps(path)


def open_volumes(path: Path) -> Volumes:
    """Like `open_maps`, for work that needs a voxel grid."""
    maps = open_maps(path)
    if not isinstance(maps, Volumes):
        raise InputError(f"{path} holds surface data, and this step needs a NIfTI volume.")
    return maps
