"""Converting between the geometry fields of a NIfTI header and a `Grid`.

A file that is written on its input's grid gets the input's own fields.
"""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Header, Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from .grid import ALIGNED_WORLD, UNKNOWN_WORLD, Grid
from .maps import damaged

_GEOMETRY_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3}
#: The plausible range of a field of view, in millimetres. If a header's unit of length puts it
#: outside, the unit is taken for a mistake, and millimetres are assumed.
_FIELDS_OF_VIEW = (1, 5000)
#: The `descrip` field of a file whose sform only records the position of an image that has no known
#: orientation.
_UNORIENTED = b"left and right unknown"
#: The vertices of fsaverage. FreeSurfer folds a list of this length into columns, as nibabel does.
_FSAVERAGE_VERTICES = 163_842


def grid_of(path: Path, shape: tuple[int, ...], fields: Any) -> Grid:
    """Return the grid that a NIfTI or Analyze header describes, in millimetres."""
    try:
        affine = fields.get_best_affine()
    except (HeaderDataError, ValueError) as error:
        raise damaged(path, f"its orientation is not valid: {error}") from error
    _check_affine(path, affine)
    if not isinstance(fields, Nifti1Header):
        return Grid(shape, affine, UNKNOWN_WORLD, _unoriented_header(path, shape, affine))
    world = int(fields["sform_code"]) or int(fields["qform_code"])
    if fields["descrip"].item() == _UNORIENTED:
        world = UNKNOWN_WORLD
    unit = stated_unit(fields)
    scale = _MILLIMETRES[unit]
    extent = scale * max(np.linalg.norm(affine[:3, :3], axis=0) * shape)
    if not _FIELDS_OF_VIEW[0] <= extent <= _FIELDS_OF_VIEW[1]:
        unit, scale = "mm", 1
    return Grid(shape, np.diag([scale, scale, scale, 1]) @ affine, world, geometry_of(fields), unit)


def stated_unit(fields: Any) -> str:
    """Return a header's unit of length: `meter`, `micron` or `mm`, which is the default."""
    code = int(fields["xyzt_units"]) % 8 if isinstance(fields, Nifti1Header) else 0
    return {1: "meter", 3: "micron"}.get(code, "mm")


def geometry_of(fields: Any) -> Any:
    """Return a new NIfTI header with the geometry of `fields`, and nothing else of it."""
    header = Nifti2Header() if isinstance(fields, Nifti2Header) else Nifti1Header()
    header["pixdim"][:4] = fields["pixdim"][:4]
    if isinstance(fields, Nifti1Header):
        for name in _GEOMETRY_FIELDS:
            header[name] = fields[name]
        header["descrip"] = _UNORIENTED if fields["descrip"].item() == _UNORIENTED else b""
    header.set_xyzt_units(stated_unit(fields), "sec")
    return header


def placed_header(path: Path, affine: NDArray[np.float64], world: int) -> Any:
    """Return a NIfTI header that has this affine, in millimetres."""
    _check_affine(path, affine)
    header = Nifti1Header()
    header.set_xyzt_units("mm", "sec")
    header.set_sform(affine, world)
    try:
        header.set_qform(affine, world, strip_shears=False)
    except HeaderDataError:
        # A qform cannot hold shear, so it is marked as unused.
        header.set_qform(affine, UNKNOWN_WORLD)
    return header


def mark_unoriented(header: Any) -> None:
    """Mark a header, in place, as having an sform that does not tell left from right."""
    header["descrip"] = _UNORIENTED


def shaped(geometry: Any, shape: tuple[int, ...]) -> Any:
    """Return a copy of a header for data of this shape, as NIfTI-2 if NIfTI-1 cannot hold it.

    A long list of vertices stays NIfTI-1 in FreeSurfer's way, since FreeSurfer reads no NIfTI-2.
    """
    is_list = shape[1:3] == (1, 1)
    fits = is_list or max(shape) < 2**15
    header = geometry.copy() if fits else Nifti2Header.from_header(geometry)
    is_long_list = is_list and shape[0] >= 2**15 and shape[0] != _FSAVERAGE_VERTICES
    if is_long_list and not isinstance(header, Nifti2Header):
        # nibabel would do the same, with a warning.
        header["glmin"] = shape[0]
        shape = (-1, *shape[1:])
    header.set_data_shape(shape)
    return header


def _unoriented_header(path: Path, shape: tuple[int, ...], affine: NDArray[np.float64]) -> Any:
    """Return a NIfTI header for an Analyze image, which has an origin but no orientation.

    NIfTI cannot state an origin without an sform. If one is needed, it is marked as unoriented.
    """
    header = placed_header(path, affine, UNKNOWN_WORLD)
    if not np.allclose(shaped(header, shape).get_best_affine(), affine, 0, 1e-6):
        header = placed_header(path, affine, ALIGNED_WORLD)
        mark_unoriented(header)
    return header


def _check_affine(path: Path, affine: NDArray[np.float64]) -> None:
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise damaged(path, "its affine is singular")
