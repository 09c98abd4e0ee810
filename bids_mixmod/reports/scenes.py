"""What lies behind the maps of a volume. Inputs in the same place share it, to keep pages small."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files import digest
from ..images.grid import UNKNOWN_WORLD, Grid
from ..images.maps import Values
from ..images.nifti import Volumes
from ..images.regrid import Regridder
from ..mixture.families import Array
from .layers import sample, underlay_uri
from .slices import Frame, corners

_MNI_BRAIN = np.array([[-74.0, -108.0, -72.0], [74.0, 76.0, 84.0]])
_MASK_GREY = 105
#: About this many of the viewer's pixels span the longest side.
_VIEWER_PIXELS = 96


class Backdrop(NamedTuple):
    """An anatomical image, and what the page calls it."""

    path: Path
    title: str
    is_mni: bool = False


class Scene:
    """A box of the world with its grey picture. `stage` is the grid that the viewer shows."""

    def __init__(self, key: str, box: Array, stage: Grid, grey: Values, grid: Grid) -> None:
        self.id, self.frame, self.stage = f"scene-{key}", Frame(*box), stage
        self._grey, self._grid = grey, grid

    def slices(self, point: Array) -> str:
        """Return the picture through a point."""
        return underlay_uri(sample(self._grey, self.frame.lookup(self._grid, point)))

    @cached_property
    def glass(self) -> str:
        """The picture behind a glass brain."""
        depth = self.frame.projection(self._volume, self.stage) / 255
        # The root makes the edge of the brain stand out.
        return underlay_uri(120 * depth**0.6, quality=70)

    @cached_property
    def for_viewer(self) -> dict[str, Any]:
        """Its sagittal slices in rows, as brainsprite takes them, with their place."""
        nx, ny, nz = self.stage.shape
        columns = math.ceil(math.sqrt(nx))
        tiles = np.zeros((columns * math.ceil(nx / columns), nz, ny), np.uint8)
        tiles[:nx] = self._volume.transpose(0, 2, 1)[:, ::-1]
        sprite = tiles.reshape(-1, columns, nz, ny).transpose(0, 2, 1, 3).reshape(-1, columns * ny)
        return {
            "sprite": underlay_uri(sprite, quality=40 if sprite.size < 10**6 else 20),
            "shape": self.stage.shape,
            "origin": self.stage.affine[:3, 3].tolist(),
            "pixel": self.stage.affine[0, 0],
        }

    @cached_property
    def _volume(self) -> Values:
        flat = Regridder(self._grid, self.stage).nearest(self._grey)
        return flat.reshape(self.stage.shape, order="F")


class Scenes:
    """Those of one page."""

    def __init__(self) -> None:
        self._by_key: dict[str, Scene] = {}

    def __iter__(self) -> Iterator[Scene]:
        return iter(self._by_key.values())

    def of(self, fitted: Values, grid: Grid, backdrop: Backdrop | None) -> Scene:
        """Return the scene for maps with this mask, which stands in for a missing backdrop."""
        margin = grid.zooms.max()
        points = corners(fitted, grid)
        box = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
        if backdrop and backdrop.is_mni:
            # In steps of 6 mm, so that nearly equal masks get the same box.
            beyond = np.ceil(((box - _MNI_BRAIN) * [[-1], [1]]).clip(0) / 6)
            box = _MNI_BRAIN + 6 * beyond * [[-1], [1]]
        stage = _stage(box, grid)
        behind = str(backdrop.path) if backdrop else len(self._by_key)
        key = digest([behind, box.round(2).tolist(), stage.affine.round(2).tolist()])
        if key not in self._by_key:
            grey, own = (
                _anatomy(backdrop.path) if backdrop else (fitted * np.uint8(_MASK_GREY), grid)
            )
            if backdrop and UNKNOWN_WORLD in (own.world, grid.world) and own.shape == grid.shape:
                own = grid  # Voxel for voxel, like a mask.
            self._by_key[key] = Scene(str(len(self._by_key)), box, stage, grey, own)
        return self._by_key[key]


def _stage(box: Array, grid: Grid) -> Grid:
    """Return cubic pixels along the world's axes, which divide or join the voxels evenly."""
    voxel, wanted = grid.zooms.min(), (box[1] - box[0]).max() / _VIEWER_PIXELS
    parts = max(round(voxel / wanted), 1)
    pixel = voxel * max(round(wanted / voxel), 1) / parts
    centre = grid.affine[:3, 3] + (pixel / 2 if parts % 2 == 0 else 0)
    first = centre + pixel * np.ceil((box[0] - centre) / pixel)
    affine = np.diag([pixel, pixel, pixel, 1.0])
    affine[:3, 3] = first
    shape = np.floor((box[1] - first) / pixel).astype(int) + 1
    return Grid(tuple(shape.clip(1).tolist()), affine, grid.world)


def _anatomy(path: Path) -> tuple[Values, Grid]:
    return _grey(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _grey(path: Path, _modified: int) -> tuple[Values, Grid]:
    image = Volumes(path)
    values = next(iter(image))
    some = values[::7][np.isfinite(values[::7]) & (values[::7] > 0)]
    grey = values * np.float32(200 / np.percentile(some, 98) if some.size else 0)
    return np.fmin(np.fmax(grey, 0, out=grey), 220, out=grey).astype(np.uint8), image.grid
