"""CIFTI dense scalar files, written back with their brain models and map names.

The XML is edited as a plain tree. nibabel's CIFTI classes refuse the zero voxel sizes of HCP's
files, and take seconds to rebuild brain models that nothing here changes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from nibabel import Nifti2Header
from numpy.typing import DTypeLike

from ..errors import InputError
from ..files import atomic
from .claims import Claim
from .classes import CLASSES
from .maps import (
    MAX_MAPS,
    MAX_SURFACE_VALUES,
    PALETTE,
    Append,
    Content,
    Label,
    Values,
    check_limit,
    damaged,
)
from .storage import Storage, header_bytes

_CIFTI_CODE = 32
#: The intent's code and name, and the type of the maps' axis.
_SCALARS = 3006, "ConnDenseScalar", "CIFTI_INDEX_TYPE_SCALARS"
_LABELS = 3007, "ConnDenseLabel", "CIFTI_INDEX_TYPE_LABELS"


class DenseScalars:
    """The maps of one `.dscalar.nii` or `.dlabel.nii` file. See `Maps`."""

    extension, label_extension = ".dscalar.nii", ".dlabel.nii"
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
        self._xml = storage.extensions().get(_CIFTI_CODE, b"")
        if not self._xml:
            raise damaged(path, "it has no CIFTI header")
        try:
            root = ElementTree.fromstring(self._xml)
            size = sum(int(model.get("IndexCount", 0)) for model in root.iter("BrainModel"))
        except (ElementTree.ParseError, ValueError) as error:
            raise damaged(path, f"its CIFTI header cannot be read: {error}") from error
        self.labels = [Label(entry.findtext("MapName")) for entry in root.iter("NamedMap")]
        self.claims = [Claim()] * self.count
        self.notes: list[dict[str, Any]] = [{}] * self.count
        if (1, 1, 1, 1, len(self.labels), size) != storage.shape:
            raise damaged(path, "its CIFTI header does not describe its data as dense scalars")

    def __iter__(self) -> Iterator[Values]:
        (values,) = self._storage.blocks(self.count * self.size)
        return iter(values.reshape(self.size, self.count).T)

    @contextmanager
    def writer(
        self, path: Path, dtype: DTypeLike, content: Content = "other units"
    ) -> Iterator[Append]:
        """Give a function to call with each map of a new file like this one."""
        stored = np.result_type(dtype, np.float32)
        columns: list[Values] = []
        yield lambda flat: columns.append(flat.astype(stored))
        header = Nifti2Header()
        header.set_data_shape(self._storage.shape)
        header.set_data_dtype(stored)
        code, name, axis = _LABELS if content == "classes" else _SCALARS
        header.set_intent(code, name=name, allow_unknown=True)
        with atomic(path) as partial, partial.open("wb") as file:
            file.write(header_bytes(header, {_CIFTI_CODE: _edited(self._xml, axis, content)}))
            file.write(np.column_stack(columns).data)


def _edited(xml: bytes, axis_type: str, content: Content) -> bytes:
    """Return the header for a file with this content."""
    if content == "same units":
        return xml
    root = ElementTree.fromstring(xml)
    for metadata in list(root.iter("MetaData")):
        metadata[:] = [entry for entry in metadata if entry.findtext("Name") != PALETTE]
    for axis in root.iterfind(".//NamedMap/.."):
        axis.set("IndicesMapToDataType", axis_type)
    for entry in list(root.iter("NamedMap")):
        entry[:] = [child for child in entry if child.tag != "LabelTable"]
        if content == "classes":
            table = ElementTree.SubElement(entry, "LabelTable")
            for code, (name, colour) in CLASSES.items():
                shares = dict(zip(("Red", "Green", "Blue", "Alpha"), map(str, colour), strict=True))
                ElementTree.SubElement(table, "Label", shares, Key=str(code)).text = name
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))
