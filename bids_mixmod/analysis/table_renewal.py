"""Making the table of clusters of a finished result from its files, without a new fit.

What the result's images cannot tell comes from its input and its atlas. Where one of those is not
at hand, the cells of the earlier table stay.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..images.classes import NOISE
from ..images.formats import open_image
from ..images.maps import Values
from ..tables import MISSING, cell, table_writer, unguarded
from .cluster_table import (
    GUARANTEE,
    PEAK_COLUMNS,
    ClusterTable,
    by_column,
    read_cells,
    read_images,
)
from .regions import Atlas
from .unresampled import Original

_NAMES = ["region", "regions"]
_PEAKS = [name for names in PEAK_COLUMNS for name in names]
#: Rows that agree in these have the same order in any table of one result, whatever the mesh.
_identity = itemgetter("component", "structure", "vertex", "n_voxels")


def tabulate(
    files: Mapping[str, Path],
    path: Path,
    originals: Iterator[Original],
    atlas: Atlas | None = None,
    mesh_files: Sequence[Path] = (),
    earlier: Path | None = None,
) -> dict[str, Any]:
    """Write the cluster table of a finished result, and return the entries for its sidecar.

    `files` are its images by role, and the roles decide the columns. `originals` yields the maps
    of its input, if that is at hand. `earlier` is its present table.
    """
    maps = open_image(next(iter(files.values())))
    table = ClusterTable(maps, atlas, mesh_files, roles=files)
    old = by_column(_as_array([], table), table.columns)
    if earlier:
        old = by_column(read_cells(earlier))
    unmatched: dict[object, deque[int]] = defaultdict(deque)
    for index, key in enumerate(zip(*_identity(old), strict=True)):
        unmatched[key].append(index)
    for name in _NAMES:
        old[name][:] = [cell(unguarded(text)) for text in old[name]]
    names = _NAMES if not atlas and any(old["regions"] != MISSING) else []
    with table_writer(path, list(table.columns)) as write:
        for component, images in enumerate(read_images(files), 1):
            original = _next_if_fitted(originals, images)
            cells = _as_array(table.rows(component, images, original), table)
            new = by_column(cells, table.columns)
            kept = names if original or GUARANTEE not in new else [*names, GUARANTEE]
            # A region's name belongs with its peak. On a surface, the mesh places the peaks.
            kept = kept + _PEAKS if kept and maps.grid else kept
            keys = enumerate(zip(*_identity(new), strict=True))
            pairs = {index: unmatched[key].popleft() for index, key in keys if unmatched[key]}
            for name in kept:
                new[name][list(pairs)] = old[name][list(pairs.values())]
            table.name_peaks(new)
            write(cells.tolist())
    return table.about


def _as_array(rows: list[list[str]], table: ClusterTable) -> Values:
    return np.array(rows, object).reshape(-1, len(table.columns))


def _next_if_fitted(originals: Iterator[Original], images: Mapping[str, Values]) -> Original | None:
    """Return the input's next map, unless it cannot be read or is not the one that was fitted."""
    with suppress(InputError, StopIteration):
        original, active = next(originals), np.flatnonzero(images["labels"] > NOISE)
        original.require_match(images["thresholded"][active], active)
        return original
    return None
