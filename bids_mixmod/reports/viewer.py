"""Packing a map's values and posteriors for the interactive viewer, within a budget of bytes.

`templates/viewer.js` reads this format. The data are stored for cells: every voxel, or in a large
map every few voxels along each axis.
"""

import base64
import math
import re
import zlib
from collections.abc import Sequence
from functools import cache
from itertools import chain, count
from typing import Any

import numpy as np

from ..images.classes import NEGATIVE, NOISE
from ..images.grid import Grid
from ..images.maps import Values
from ..images.templates import package_files
from .layers import Layer, Peak
from .slices import extent

#: The most characters that all models of one map may take, and the most cells to try packing.
_BUDGET, _MOST_CELLS = 125_000, 900_000
#: The factor on that budget for a map of one model, if the page already has its background.
_SHARED_SCENE_FACTOR = 1.5
#: A cell's code is 0 if it was not fitted. Else it is one of these plus its posterior in percent.
_INACTIVE, _ACTIVE = 1, 102
#: The bits of a cell's marks: it is in the guide's network, or its small cluster was removed.
_IN_NETWORK, _REMOVED = 1, 2
#: Posteriors of inactive voxels under this percentage are stored as 0.
_LEAST_PERCENT = 10
_LARGEST = 2**28
#: Added before a position is rounded down to a cell. It is just over a half, because
#: coordinates are rounded, and may then lie just short of a cell's edge.
_NUDGE = 0.52


@cache
def brainsprite() -> str | None:
    """Return the script that draws the slices, as nilearn ships it."""
    for folder in ("_assets/js", "plotting/data/js", "**"):
        for path in package_files("nilearn", f"{folder}/brainsprite*.js"):
            return re.sub(r"(?i)<(?=/script|!--)", r"\\x3c", path.read_text("utf-8"))
    return None


class Packer:
    """Packs maps on `grid` for the viewer, cropped to the bounding box of the mask `fitted`."""

    def __init__(self, fitted: Values, grid: Grid) -> None:
        self._grid, self._box = grid, extent(fitted, grid)
        self._cells: dict[int, tuple[Values, Values]] = {}

    def pack(self, layers: Sequence[Layer], is_first: bool) -> dict[str, Any]:
        """Return one map's layers, packed at the finest stride that stays within the budget.

        The voxels of their peaks are always among the cells. `is_first` says that no map has been
        packed for this scene yet, so that its background still has to be paid for.
        """
        budget = _BUDGET * (1 if is_first or len(layers) > 1 else _SHARED_SCENE_FACTOR)
        # Packing is the slow part, so forms that surely would not fit are passed over.
        fewest = (1.2 + 0.9 * len(layers)) * max(layer.active.size for layer in layers)
        voxels = np.prod(np.diff(self._box) + 1)
        first = math.ceil(max(fewest / budget, voxels / _MOST_CELLS, 1) ** (1 / 3))
        at_peaks = [[self._voxel_of(peak, layer) for peak in layer.peaks] for layer in layers]
        kept = list(chain.from_iterable(at_peaks))
        forms = (self._pack_at(stride, layers, kept) for stride in count(first))
        packed = next(p for p in forms if len(p["values"]) + sum(map(len, p["codes"])) <= budget)
        return packed | {"peaks": list(map(self._peaks_of, layers, at_peaks))}

    def _peaks_of(self, layer: Layer, voxels: Sequence[int]) -> dict[str, Any]:
        """Return what the viewer reads at each listed peak, by its coordinates in the table."""
        codes = _codes(layer.at(np.array(voxels, int)))
        return {
            " ".join(map(str, peak.point)): {
                "value": peak.value,
                "centre": self._centres(voxel).tolist(),
                "inImage": float(layer.values[voxel]),
                "code": int(code),
            }
            for peak, voxel, code in zip(layer.peaks, voxels, codes, strict=True)
        }

    def _voxel_of(self, peak: Peak, layer: Layer) -> int:
        """Return the voxel that holds a peak, or the nearest if resampling left that inactive."""
        place = np.rint(np.linalg.solve(self._grid.affine, [*peak.point, 1])[:3]).astype(int)
        voxel = int(np.ravel_multi_index(tuple(place), self._grid.shape, "clip", "F"))
        if layer.labels[voxel] == peak.label:
            return voxel
        others = layer.active[layer.labels[layer.active] == peak.label]
        return int(others[np.linalg.norm(self._centres(others) - peak.point, axis=1).argmin()])

    def _centres(self, voxels: Values | int) -> Values:
        """Return the coordinates of voxels, rounded as the tables of clusters round theirs."""
        return self._grid.centres(voxels).round(2)

    def _pack_at(self, stride: int, layers: Sequence[Layer], kept: Sequence[int]) -> dict[str, Any]:
        """Pack one voxel in `stride` along each axis. Each of the `kept` takes over its cell."""
        places, affine = self._cells_at(stride)
        shape, moved = places.shape[::-1], {}
        places = places.flatten()
        for voxel in kept if stride > 1 else ():
            centre = self._centres(voxel)
            cell = np.floor(np.linalg.solve(affine, [*centre, 1])[:3] + _NUDGE).astype(int)
            index = int(np.ravel_multi_index(tuple(cell), shape, "clip", "F"))
            places[index], moved[index] = voxel, centre.tolist()
        codes, marks, values = [], [], np.zeros(places.size)
        is_active, is_negative = np.zeros((2, places.size), bool)
        for layer in layers:
            cells = layer.at(places)
            values[cells.active], is_active[cells.active] = cells.values[cells.active], True
            is_negative[cells.active] = cells.labels[cells.active] == NEGATIVE
            codes.append(_compress(_codes(cells)))
            marks.append(_compress(_marks(cells)))
        decimals, numbers = _encode_values(values[is_active], is_negative[is_active])
        return {
            "shape": shape,
            "stride": stride,
            "toWorld": affine[:3].tolist(),
            "toCells": np.linalg.inv(affine)[:3].tolist(),
            "moved": moved,
            "decimals": decimals,
            "values": _compress(numbers),
            "codes": codes,
            "marks": marks,
            "hasPosterior": [layer.posterior is not None for layer in layers],
        }

    def _cells_at(self, stride: int) -> tuple[Values, Values]:
        """Return each cell's voxel, with the last axis first, and the affine of the cells."""
        if stride not in self._cells:
            axes = [
                np.arange(low, high + stride, stride).clip(0, size - 1)
                for (low, high), size in zip(self._box, self._grid.shape, strict=True)
            ]
            k, j, i = np.ix_(*axes[::-1])
            to_voxels = np.diag([stride, stride, stride, 1.0])
            to_voxels[:3, 3] = self._box[:, 0]
            places = i + self._grid.shape[0] * (j + self._grid.shape[1] * k)
            self._cells[stride] = places, self._grid.affine @ to_voxels
        return self._cells[stride]


def _codes(layer: Layer) -> Values:
    percent = np.zeros(layer.labels.size, np.uint8)
    if layer.posterior is not None:
        percent = (100 * layer.posterior + 0.5).astype(np.uint8)
    codes = percent * (percent >= _LEAST_PERCENT) + (layer.labels > 0) * np.uint8(_INACTIVE)
    codes[layer.active] = _ACTIVE + percent[layer.active]
    return np.asarray(codes)


def _marks(layer: Layer) -> Values:
    """Return the marks of each cell. Most layers have none, and get an empty array."""
    marks = np.zeros(layer.labels.size, np.uint8)
    if layer.network is not None:
        marks[layer.network] |= _IN_NETWORK
    if layer.removed_above is not None and layer.posterior is not None:
        marks[(layer.labels == NOISE) & (layer.posterior > layer.removed_above)] |= _REMOVED
    return marks if marks.any() else marks[:0]


def _encode_values(values: Values, is_negative: Values) -> tuple[int, Values]:
    """Encode values as the differences between successive rounded ones.

    Returns the number of decimals kept, which gives about three digits, and the bytes.
    """
    sizes = np.abs(values[values != 0])
    decimals = 2 - math.floor(math.log10(np.percentile(sizes, 25))) if sizes.size else 0
    whole = np.rint(values * 10.0**decimals).clip(-_LARGEST, _LARGEST).astype(np.int64)
    steps = np.diff(whole, prepend=0)
    # The last two bits are the step's sign and the cell's tail. Bytes of equal rank go together.
    folded = 4 * np.abs(steps) + 2 * (steps < 0) + np.diff(is_negative, prepend=False)
    return decimals, folded.astype("<u4").view(np.uint8).reshape(-1, 4).T


def _compress(data: Values) -> str:
    """Return an array's bytes, compressed and in Base64."""
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = compressor.compress(np.ascontiguousarray(data).tobytes()) + compressor.flush()
    return base64.b64encode(packed).decode()
