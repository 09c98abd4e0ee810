"""Volumes: NIfTI-1, NIfTI-2 and Analyze in, gzipped NIfTI out, one volume in memory at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from nibabel import Nifti1Header, Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import DTypeLike

from ..errors import InputError
from ..files import atomic
from .grid import UNKNOWN_WORLD, Grid
from .labels import as_extensions, describe
from .maps import MAX_MAPS, MAX_VOXELS, Append, Content, Label, Values, check_limit, damaged
from .storage import Storage, header_bytes

_GZIP_FRAME = 31


class Volumes:
    """The volumes of one image. See `Maps`."""

    extension = label_extension = ".nii.gz"

    def __init__(self, path: Path) -> None:
        self.path = path
        self._storage = storage = Storage(path)
        space, series = (*storage.shape, 1, 1)[:3], storage.shape[3:]
        self.size, self.count = math.prod(space), math.prod(series)
        check_limit(path, self.size, MAX_VOXELS, "voxels in a volume")
        check_limit(path, self.count, MAX_MAPS, "volumes")
        storage.check_length()
        if sum(length > 1 for length in series) > 1:
            raise InputError(
                f"{path} has the shape {storage.shape}: more than one axis of maps. "
                "Split it into 4D files, or name it .dscalar.nii if it is CIFTI."
            )
        self.is_series = bool(series)
        self.dtype = storage.dtype
        self.labels, self.claims, self.notes = describe(storage, self.count)
        self.grid = _grid(path, space, storage.header)

    def __iter__(self) -> Iterator[Values]:
        return self._storage.blocks(self.size)

    def writer(
        self, path: Path, dtype: DTypeLike, content: Content = "other units"
    ) -> AbstractContextManager[Append]:
        """Give a function to call with each volume of a new image on this grid."""
        return write_volumes(path, self.grid, self.count if self.is_series else None, dtype)


@contextmanager
def write_volumes(
    path: Path,
    grid: Grid,
    count: int | None,
    dtype: DTypeLike,
    labels: Sequence[Label] = (),
    notes: Sequence[Mapping[str, Any]] = (),
) -> Iterator[Append]:
    """Give a function to call with each of `count` flat volumes; None makes a 3D image."""
    header = Nifti1Header() if max(grid.shape) < 2**15 else Nifti2Header()
    header.set_data_shape(grid.shape if count is None else (*grid.shape, count))
    header.set_data_dtype(dtype)
    header.set_xyzt_units("mm", "sec")
    header.set_sform(grid.affine, grid.world)
    try:
        header.set_qform(grid.affine, grid.world, strip_shears=False)
    except HeaderDataError:
        # A qform cannot hold shear, so it is marked as unused.
        header.set_qform(grid.affine, UNKNOWN_WORLD)
    start = header_bytes(header, as_extensions(labels, notes))
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, _GZIP_FRAME)
    with atomic(path) as partial, partial.open("wb") as file:
        # Unless a stream starts with a short block, ISA-L's bytes depend on where in memory it
        # runs, and equal results would get unequal checksums.
        file.write(compressor.compress(start[:16]))
        file.write(compressor.flush(isal_zlib.Z_SYNC_FLUSH))
        file.write(compressor.compress(start[16:]))
        yield lambda flat: file.write(compressor.compress(np.ascontiguousarray(flat, dtype).data))
        file.write(compressor.flush())


def _grid(path: Path, shape: tuple[int, ...], header: Any) -> Grid:
    try:
        affine = header.get_best_affine()
    except (HeaderDataError, ValueError) as error:
        raise damaged(path, f"its orientation is not valid: {error}") from error
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise damaged(path, "its affine is singular")
    if not isinstance(header, Nifti1Header):
        return Grid(shape, affine, UNKNOWN_WORLD)
    return Grid(shape, affine, int(header["sform_code"]) or int(header["qform_code"]))
