"""Reading images of any volume format, and writing gzipped NIfTI, one volume at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np
from isal import isal_zlib
from numpy.typing import DTypeLike

from ..errors import InputError
from ..files import binary_output
from .geometry import geometry_of, grid_of, placed_header, shaped
from .grid import Grid
from .header_description import LABEL_INTENT, as_extensions, describe, workbench_labels
from .headers import read_header
from .maps import MAX_MAPS, MAX_VOXELS, Append, Content, MapLabel, Target, Values, check_limit
from .nifti_header import header_bytes
from .storage import Header
from .surfaces import Surface, surface_of

_GZIP_FRAME = 31
#: The seconds in a unit of time, by its NIfTI code. Any other unit is taken as seconds.
_SECONDS = {16: 1e-3, 24: 1e-6}
_WORKBENCH_CODE = 30


class _Image:
    """The base of `Volumes` and `VertexLists`: it checks the header, and iterates over the maps."""

    extension = label_extension = ".nii.gz"

    def __init__(self, path: Path, header: Header) -> None:
        self.path, self._storage = path, header.storage
        self._shape, series = (*header.storage.shape, 1, 1)[:3], header.storage.shape[3:]
        self.size, self.count = math.prod(self._shape), math.prod(series)
        check_limit(path, self.size, MAX_VOXELS, "voxels in a volume")
        check_limit(path, self.count, MAX_MAPS, "volumes")
        header.storage.check_length()
        if sum(length > 1 for length in series) > 1:
            raise InputError(
                f"{path} has the shape {header.storage.shape}: more than one axis of maps. "
                "Split it into 4D files."
            )
        self.is_series = bool(series)
        self.dtype, self.rounding = header.storage.dtype, header.storage.rounding
        self._label_table = header.extensions.get(_WORKBENCH_CODE, b"")
        self.labels, self.stats, self.notes = describe(header, self.count)

    def __iter__(self) -> Iterator[Values]:
        return self._storage.blocks(self.size)

    def as_one_map(self) -> Self:
        """Return a stand-in whose `writer` writes a single map. It is not for reading."""
        single = copy(self)
        single.count, single.is_series, single.labels = 1, False, [MapLabel()]
        return single

    def label_names(self) -> dict[int, str]:
        """Return the name of each label in the table that Workbench has put in the header."""
        with suppress(ElementTree.ParseError):
            return workbench_labels(ElementTree.fromstring(self._label_table))
        return {}


class Volumes(_Image):
    """A `Maps` reader of the volumes in one 3D or 4D image."""

    surface = Surface()

    def __init__(self, path: Path, header: Header | None = None) -> None:
        header = header or read_header(path)
        super().__init__(path, header)
        fields = header.fields
        self.grid = grid_of(path, self._shape, fields)
        is_nifti = "xyzt_units" in fields
        unit = _SECONDS.get(int(fields["xyzt_units"]) & 56, 1) if is_nifti else 1
        #: Seconds from one volume to the next, as the header has it.
        self.step = float(fields["pixdim"][4]) * unit
        self.holds_labels = bool(is_nifti and fields["intent_code"] == LABEL_INTENT)

    def writer(
        self, target: Target, dtype: DTypeLike, content: Content = "other units"
    ) -> AbstractContextManager[Append]:
        """Open a new NIfTI image with this one's grid and number of volumes.

        The context manager yields a function to call with each flat volume in turn.
        """
        return write_volumes(target, self.grid, self.count if self.is_series else None, dtype)

    def writer_for_new_maps(
        self, path: Path, labels: Sequence[MapLabel], notes: Sequence[Mapping[str, Any]] = ()
    ) -> AbstractContextManager[Append]:
        """Open a new 4D float32 image on this grid, with one volume for each of `labels`.

        The context manager yields a function to call with each flat volume in turn.
        """
        return write_volumes(path, self.grid, len(labels), np.float32, labels, notes)


class VertexLists(_Image):
    """A `Maps` reader of surface maps stored in a volume format, as FreeSurfer writes them."""

    grid = None

    def __init__(self, path: Path, header: Header) -> None:
        super().__init__(path, header)
        self._geometry = geometry_of(header.fields)
        self.surface = surface_of(path, self.notes[0])

    def writer(
        self, target: Target, dtype: DTypeLike, content: Content = "other units"
    ) -> AbstractContextManager[Append]:
        """Open a new NIfTI file with this one's shape, and a note of its surface.

        The context manager yields a function to call with each flat map in turn.
        """
        shape = (*self._shape, self.count) if self.is_series else self._shape
        noted = as_extensions((), [self.surface.as_note()] * self.count)
        return _write(target, shaped(self._geometry, shape), dtype, noted)


def lists_vertices(shape: Sequence[int]) -> bool:
    """Tell whether an image's shape is that of a list of vertices, and not of a volume.

    The list may be folded into several columns, to fit NIfTI's 16-bit lengths.
    """
    shortest, middle, longest = sorted((*shape, 1, 1)[:3])
    return shortest == 1 and longest >= 100 * middle


def write_volumes(
    target: Target,
    grid: Grid,
    count: int | None,
    dtype: DTypeLike,
    labels: Sequence[MapLabel] = (),
    notes: Sequence[Mapping[str, Any]] = (),
) -> AbstractContextManager[Append]:
    """Open a new gzipped NIfTI image of `count` volumes on `grid`. A count of None makes it 3D.

    The context manager yields a function to call with each flat volume in turn. `labels` and
    `notes` are stored in a header extension.
    """
    geometry = (
        placed_header(Path(), grid.affine, grid.world) if grid.header is None else grid.header
    )
    header = shaped(geometry, grid.shape if count is None else (*grid.shape, count))
    return _write(target, header, dtype, as_extensions(labels, notes))


@contextmanager
def _write(
    target: Target, header: Any, dtype: DTypeLike, extensions: Mapping[int, bytes]
) -> Iterator[Append]:
    header.set_data_dtype(dtype)
    start = header_bytes(header, extensions)
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, _GZIP_FRAME)
    with binary_output(target) as file:
        # Unless a stream starts with a short block, ISA-L's bytes depend on where in memory it
        # runs, and equal results would get unequal checksums.
        file.write(compressor.compress(start[:16]))
        file.write(compressor.flush(isal_zlib.Z_SYNC_FLUSH))
        file.write(compressor.compress(start[16:]))
        yield lambda flat: file.write(compressor.compress(np.ascontiguousarray(flat, dtype).data))
        file.write(compressor.flush())
