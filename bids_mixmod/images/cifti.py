"""Dense CIFTI files, written back with their brain models and map names.

The XML is edited as a plain tree. nibabel's CIFTI classes refuse the zero voxel sizes of HCP's
files, and take seconds to rebuild brain models that nothing here changes.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import copy, deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from nibabel import Nifti2Header
from numpy.typing import DTypeLike

from ..errors import InputError
from ..extensions import CIFTI
from ..files import binary_output
from .classes import CLASSES
from .greyordinates import BrainModel, Greyordinates, greyordinates_of, read_brain_models
from .header_description import as_extensions, describe, workbench_labels
from .headers import unsupported_format
from .map_statistic import MapStatistic
from .maps import (
    MAX_MAPS,
    MAX_SURFACE_VALUES,
    MAX_VOXELS,
    PALETTE,
    Append,
    Content,
    MapLabel,
    Target,
    Values,
    check_limit,
    damaged,
)
from .nifti_header import header_bytes
from .storage import Header
from .surfaces import SURFACE, surface_of

CIFTI_CODE = 32
_TYPE, _PREFIX = "IndicesMapToDataType", "CIFTI_INDEX_TYPE_"
#: For each kind of output: the intent's code and name, and the type of the maps' axis.
_SCALARS = 3006, "ConnDenseScalar", f"{_PREFIX}SCALARS"
_LABELS = 3007, "ConnDenseLabel", f"{_PREFIX}LABELS"
#: One pass over the file collects whole maps of up to `_SLAB` values in all, and reads about
#: `_BLOCK` values at a time.
_SLAB, _BLOCK = 2**25, 2**20


def is_cifti(path: Path, header: Header) -> bool:
    """Tell whether a file has a CIFTI header extension, or a CIFTI file name."""
    return CIFTI_CODE in header.extensions or path.name.endswith((*CIFTI, ".dlabel.nii"))


class DenseMaps:
    """A `Maps` reader of one `.dscalar.nii`, `.dtseries.nii` or `.dlabel.nii` file."""

    extension, label_extension = ".dscalar.nii", ".dlabel.nii"
    grid = None

    def __init__(self, path: Path, header: Header) -> None:
        self.path, self._storage = path, header.storage
        shape, self.dtype = header.storage.shape, header.storage.dtype
        self.rounding = header.storage.rounding
        if not isinstance(header.fields, Nifti2Header) or len(shape) != 6:
            raise InputError(f"{path} is not a CIFTI-2 file. Convert it with wb_command.")
        self.count, self.size = shape[4:]
        check_limit(path, self.size, MAX_VOXELS, "values in a map")
        try:
            self._root = ElementTree.fromstring(header.extensions.get(CIFTI_CODE, b""))
            size = sum(int(m.get("IndexCount", 0)) for m in self._root.iter("BrainModel"))
            axis = _maps_axis(path, self._root)
            kind = axis.get(_TYPE)
            exponent = float(axis.get("SeriesExponent", 0))
            #: Seconds from one map to the next, as the header has it.
            self.step = float(axis.get("SeriesStep", 0)) * 10**exponent
        except InputError:
            raise
        except (ElementTree.ParseError, OverflowError, ValueError) as error:
            raise damaged(path, f"its CIFTI header cannot be read: {error}") from error
        check_limit(path, self.count, MAX_MAPS, "maps")
        self._is_series, self.holds_labels = kind == f"{_PREFIX}SERIES", kind == _LABELS[2]
        if not self._is_series:  # A BOLD run is never held whole.
            check_limit(path, self.count * self.size, MAX_SURFACE_VALUES, "values")
        header.storage.check_length()
        names = [entry.findtext("MapName") for entry in axis.iter("NamedMap")]
        names = [None] * self.count if self._is_series else names
        if (1, 1, 1, 1, len(names), size) != shape:
            raise damaged(path, "its CIFTI header does not describe its data")
        own, _, self.notes = describe(header, self.count)
        #: Its brain models name the structures.
        self.surface = surface_of(path, self.notes[0])._replace(structure=SURFACE)
        self.labels = [
            label._replace(name=name or None) for label, name in zip(own, names, strict=True)
        ]
        self.stats = [MapStatistic()] * self.count

    def __iter__(self) -> Iterator[Values]:
        # On disk each greyordinate has all its values together, so maps take several passes.
        step = max(_SLAB // self.size, 1)
        for first in range(0, self.count, step):
            slab, done = np.empty((min(step, self.count - first), self.size), self.dtype), 0
            for block in self._storage.blocks(self.count * max(_BLOCK // self.count, 1)):
                rows = block.reshape(-1, self.count)
                slab[:, done : done + len(rows)] = rows[:, first : first + step].T
                done += len(rows)
            yield from (values.copy() for values in slab)

    @cached_property
    def greyordinates(self) -> Greyordinates:
        """The vertex or voxel of each value."""
        return greyordinates_of(self.brain_models)

    @cached_property
    def brain_models(self) -> list[BrainModel]:
        """The brain structures in the file, in the order of their values in a map."""
        return read_brain_models(self.path, self._root)

    def label_names(self) -> dict[int, str]:
        """Return the name of each label in the file's label tables, by its key."""
        return workbench_labels(self._root)

    def as_one_map(self) -> "DenseMaps":
        """Return a stand-in whose `writer` writes a single map. It is not for reading."""
        single = copy(self)
        single.count, single.labels = 1, [MapLabel()]
        single._root = self._header_with_maps(single.labels)  # noqa: SLF001
        return single

    def writer(
        self, target: Target, dtype: DTypeLike, content: Content = "other units"
    ) -> AbstractContextManager[Append]:
        """Open a new CIFTI file with this one's brain models and number of maps.

        The context manager yields a function to call with each map in turn.
        """
        root = self._header_with_maps(self.labels) if self._is_series else deepcopy(self._root)
        # A result keeps its input's name, and not its folders.
        is_named = surface_of(Path(self.path.name), {})[1:] == self.surface[1:]
        noted = as_extensions((), [] if is_named else [self.surface.as_note()] * self.count)
        return self._write(target, root, self.count, dtype, content, noted)

    def writer_for_new_maps(
        self, path: Path, labels: Sequence[MapLabel], notes: Sequence[Mapping[str, Any]] = ()
    ) -> AbstractContextManager[Append]:
        """Open a new float32 CIFTI file with these brain models, and one map for each of `labels`.

        The context manager yields a function to call with each map in turn.
        """
        root, own = self._header_with_maps(labels), as_extensions(labels, notes)
        return self._write(path, root, len(labels), np.float32, "other units", own)

    def _header_with_maps(self, labels: Sequence[MapLabel]) -> Element:
        """Return a copy of the CIFTI XML that lists one scalar map for each of `labels`."""
        root = deepcopy(self._root)
        axis = _maps_axis(self.path, root)
        axis.clear()
        axis.attrib |= {"AppliesToMatrixDimension": "0", _TYPE: _SCALARS[2]}
        for label in labels:
            SubElement(SubElement(axis, "NamedMap"), "MapName").text = label.name
        return root

    @contextmanager
    def _write(
        self,
        target: Target,
        root: Element,
        count: int,
        dtype: DTypeLike,
        content: Content,
        extensions: Mapping[int, bytes],
    ) -> Iterator[Append]:
        check_limit(self.path, count * self.size, MAX_SURFACE_VALUES, "values")
        data = np.empty((self.size, count), np.result_type(dtype, np.float32))
        columns = iter(data.T)
        yield lambda flat: np.copyto(next(columns), flat, casting="unsafe")
        header = Nifti2Header()
        header.set_data_shape((1, 1, 1, 1, count, self.size))
        header.set_data_dtype(data.dtype)
        code, name, axis = _LABELS if content == "classes" else _SCALARS
        header.set_intent(code, name=name, allow_unknown=True)
        if content != "same units":
            _adapt_header(root, axis, content)
        xml = bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))
        with binary_output(target) as file:
            file.write(header_bytes(header, {CIFTI_CODE: xml, **extensions}))
            file.write(data.data)


def _maps_axis(path: Path, root: Element) -> Element:
    """Return the XML element of the axis of maps. Raise if the file is not a dense one."""
    axes = {e.get("AppliesToMatrixDimension"): e for e in root.iter("MatrixIndicesMap")}
    kinds = [
        str(axis.get(_TYPE)).removeprefix(_PREFIX)
        for axis in map(axes.get, "01")
        if axis is not None
    ]
    if kinds not in ([kind, "BRAIN_MODELS"] for kind in ("SCALARS", "SERIES", "LABELS")):
        raise unsupported_format(path, "a CIFTI file of parcels or connectivity")
    return axes["0"]


def _adapt_header(root: Element, axis_type: str, content: Content) -> None:
    """Edit CIFTI XML in place for a new `content`: drop palettes, and replace label tables."""
    for metadata in list(root.iter("MetaData")):
        metadata[:] = [entry for entry in metadata if entry.findtext("Name") != PALETTE]
    for axis in root.iterfind(".//NamedMap/.."):
        axis.set(_TYPE, axis_type)
    for entry in list(root.iter("NamedMap")):
        entry[:] = [child for child in entry if child.tag != "LabelTable"]
        if content == "classes":
            table = SubElement(entry, "LabelTable")
            for code, (name, colour) in CLASSES.items():
                shares = dict(zip(("Red", "Green", "Blue", "Alpha"), map(str, colour), strict=True))
                SubElement(table, "Label", shares, Key=str(code)).text = name
