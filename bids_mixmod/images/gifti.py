"""GIFTI functional files, written back with their structure and map names."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, iterparse

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel, GiftiMetaData
from numpy.typing import DTypeLike

from ..errors import InputError
from ..files import binary_output, require_content
from .classes import CLASSES
from .map_statistic import from_intent
from .maps import (
    MAX_SURFACE_VALUES,
    PALETTE,
    Append,
    Content,
    MapLabel,
    Target,
    Values,
    check_limit,
    damaged,
)
from .surfaces import surface_of

_GEOMETRY = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE", "NIFTI_INTENT_NODE_INDEX")


class VertexMaps:
    """A `Maps` reader of one `.func.gii` or `.label.gii` file."""

    extension, label_extension = ".func.gii", ".label.gii"
    grid = None
    dtype, rounding = np.float32, 0.0

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        """Read the file at `path`. If `content` is given, parse those bytes under that name."""
        self.path = path
        if content is None:
            require_content(path)
            content = path.read_bytes()
        _check_arrays(path, content)
        try:
            self._image = GiftiImage.from_bytes(content)
            # One array may hold several maps, as columns.
            self._maps = [
                (column, array)
                for array in self._image.darrays
                for column in np.asarray(array.data, self.dtype).reshape(array.dims[0], -1).T
            ]
        except Exception as error:
            raise damaged(path, error) from error
        sizes = {column.size for column, _ in self._maps}
        if len(sizes) != 1:
            raise InputError(f"{path} holds no maps, or maps of unequal length. Split it.")
        self.count, self.size = len(self._maps), sizes.pop()
        self.surface = surface_of(path, {**self._maps[0][1].meta, **self._image.meta})
        self.labels = [MapLabel(array.meta.get("Name")) for _, array in self._maps]
        self.stats = [from_intent(a.intent, a.meta.get("intent_p1")) for _, a in self._maps]
        self.notes: list[dict[str, Any]] = [{}] * self.count

    def __iter__(self) -> Iterator[Values]:
        return (column for column, _ in self._maps)

    def label_names(self) -> dict[int, str]:
        """Return the name of each label in the file's label table, by its key."""
        entries: list[Any] = self._image.labeltable.labels
        return {e.key: name for e in entries if (name := getattr(e, "label", None))}

    def as_one_map(self) -> "VertexMaps":
        """Return a stand-in whose `writer` writes a single map. It is not for reading."""
        single = copy(self)
        single.count, single.labels = 1, [MapLabel()]
        single._maps = [(self._maps[0][0], GiftiDataArray())]  # noqa: SLF001
        return single

    @contextmanager
    def writer(
        self, target: Target, dtype: DTypeLike, content: Content = "other units"
    ) -> Iterator[Append]:
        """Open a new GIFTI file with this one's metadata, surface and number of maps.

        The context manager yields a function to call with each map in turn.
        """
        rows: list[Values] = []
        # Workbench reads only these two types.
        stored, intent = (np.int32, "label") if content == "classes" else (np.float32, "none")
        yield lambda flat: rows.append(flat.astype(stored))

        def kept(metadata: GiftiMetaData) -> GiftiMetaData:
            dropped = None if content == "same units" else PALETTE
            return GiftiMetaData({key: text for key, text in metadata.items() if key != dropped})

        pairs = zip(rows, self._maps, strict=True)
        arrays = [GiftiDataArray(row, intent, meta=kept(array.meta)) for row, (_, array) in pairs]
        image = GiftiImage(meta=kept(self._image.meta), darrays=arrays)
        image.meta.update(self.surface.as_note())
        for code, (name, colour) in CLASSES.items() if content == "classes" else ():
            entry: Any = GiftiLabel(code, *colour)
            entry.label = name
            image.labeltable.labels.append(entry)
        with binary_output(target) as file:
            file.write(image.to_bytes())


def _check_arrays(path: Path, content: bytes) -> None:
    """Refuse oversized arrays, meshes, and sparse or external data, before any is decoded."""
    total = 0
    try:
        arrays = [dict(e.attrib) for _, e in iterparse(BytesIO(content)) if e.tag == "DataArray"]
        for array in arrays:
            axes = range(min(int(array["Dimensionality"]), 6))
            total += math.prod(abs(int(array[f"Dim{axis}"])) for axis in axes)
    except (ParseError, KeyError, ValueError) as error:
        raise damaged(path, f"it is not GIFTI: {error}") from error
    check_limit(path, total, MAX_SURFACE_VALUES, "values")
    if any(array.get("Intent") in _GEOMETRY for array in arrays):
        raise InputError(f"{path} holds a mesh or sparse data. Give a dense .func.gii file.")
    if any(array.get("Encoding") == "ExternalFileBinary" for array in arrays):
        raise InputError(f"{path} keeps its data in another file. Convert it with wb_command.")
