"""CIFTI dense scalar files, written back with their brain models and map names.

The XML is carried over as it stands. nibabel's CIFTI classes refuse the zero voxel sizes of HCP's
files, and take seconds to rebuild brain models that nothing here changes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from nibabel import Nifti2Header
from numpy.typing import DTypeLike

from ..errors import InputError
from ..files import atomic
from .maps import MAX_MAPS, MAX_SURFACE_VALUES, Append, Values, check_limit, damaged
from .storage import Storage, opened

_CIFTI_CODE, _DENSE_SCALARS = 32, 3006


class DenseScalars:
    """The maps of one `.dscalar.nii` file. See `Maps`."""

    extension = ".dscalar.nii"
    grid = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self._storage = storage = Storage(path)
        if not isinstance(storage.header, Nifti2Header) or len(storage.shape) != 6:
            raise InputError(f"{path} is not a CIFTI-2 file. Convert it with wb_command.")
        self.count, self.size = storage.shape[4:]
        self.dtype = storage.dtype
        check_limit(path, self.count, MAX_MAPS, "maps")
        check_limit(path, self.count * self.size, MAX_SURFACE_VALUES, "values")
        storage.check_length()
        self._xml = self._read_xml()
        try:
            root = ElementTree.fromstring(self._xml)
            size = sum(int(model.get("IndexCount", 0)) for model in root.iter("BrainModel"))
        except (ElementTree.ParseError, ValueError) as error:
            raise damaged(path, f"its CIFTI header cannot be read: {error}") from error
        self.names = [entry.findtext("MapName") for entry in root.iter("NamedMap")]
        if (1, 1, 1, 1, len(self.names), size) != storage.shape:
            raise damaged(path, "its CIFTI header does not describe its data as dense scalars")

    def __iter__(self) -> Iterator[Values]:
        (values,) = self._storage.blocks(self.count * self.size)
        return iter(values.reshape(self.size, self.count).T)

    @contextmanager
    def writer(self, path: Path, dtype: DTypeLike) -> Iterator[Append]:
        """Give a function to call with each map of a new file like this one."""
        stored = np.result_type(dtype, np.float32)
        columns: list[Values] = []
        yield lambda flat: columns.append(flat.astype(stored))
        xml = self._xml + bytes(-(len(self._xml) + 8) % 16)
        extension = np.array([len(xml) + 8, _CIFTI_CODE], dtype=np.int32).tobytes() + xml
        header = Nifti2Header()
        header.set_data_shape(self._storage.shape)
        header.set_data_dtype(stored)
        header.set_intent(_DENSE_SCALARS, name="ConnDenseScalar", allow_unknown=True)
        header.set_data_offset(header.sizeof_hdr + 4 + len(extension))
        with atomic(path) as partial, partial.open("wb") as file:
            file.write(header.binaryblock + b"\1\0\0\0" + extension)
            file.write(np.column_stack(columns).data)

    def _read_xml(self) -> bytes:
        header = self._storage.header
        with opened(self.path) as file:
            extensions = file.read(header.get_data_offset())[header.sizeof_hdr + 4 :]
        start = 0
        while start + 8 < len(extensions):
            size, code = np.frombuffer(extensions, f"{header.endianness}i4", 2, start).tolist()
            if code == _CIFTI_CODE:
                return extensions[start + 8 : start + size].rstrip(b"\0")
            start += size if size > 8 else len(extensions)
        raise damaged(self.path, "it has no CIFTI header")
