"""Three slices through a point, side by side, as pictures to embed."""

import base64
import io
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..images.grid import Grid
from ..images.maps import Values
from ..images.nifti import Volumes
from ..images.templates import underlay_file
from ..mixture.families import Array

#: From cut-off to peak. Orange against blue, each growing lighter, survives colour blindness.
RAMPS = {"positive": ("#e04b00", "#ffee58"), "negative": ("#1565e0", "#9ff3ff")}
_LEVELS = 7
#: The world axes that run rightwards and upwards in the sagittal, coronal and axial panel.
_PANELS = ((1, 2), (0, 2), (0, 1))
_LONGEST, _GAP = 180, 10
_MNI_BRAIN = np.array([[-74.0, -108.0, -72.0], [74.0, 76.0, 84.0]])


class Volume(NamedTuple):
    """Flat values on a grid."""

    values: Values
    grid: Grid


@cache
def anatomy(space: str | None) -> Volume | None:
    """Return a grey-level MNI brain."""
    path = underlay_file(space)
    if path is None:
        return None
    image = Volumes(path)
    values = next(iter(image))
    grey = values * (200 / np.percentile(values[::7], 99.5))
    return Volume(np.clip(grey, 0, 220).astype(np.uint8), image.grid)


class Frame:
    """The box of the world that all slices of one file show."""

    def __init__(self, mask: Volume, in_mni: bool) -> None:
        inside = mask.values.reshape(mask.grid.shape, order="F")
        spans = [np.flatnonzero(inside.any(axis=axes))[[0, -1]] for axes in _PANELS]
        corners = np.array([[*corner, 1] for corner in product(*spans)]) @ mask.grid.affine[:3].T
        corners = np.vstack([corners, _MNI_BRAIN]) if in_mni else corners
        margin = mask.grid.zooms.max()
        low, high = corners.min(axis=0) - margin, corners.max(axis=0) + margin
        pixel = (high - low).max() / _LONGEST
        self._axes = [np.arange(a + pixel / 2, b, pixel) for a, b in zip(low, high, strict=True)]
        self.height = max(self._axes[up].size for _, up in _PANELS)
        widths = [self._axes[right].size for right, _ in _PANELS]
        self.lefts = [sum(widths[:k]) + k * _GAP for k in range(3)]
        self.panels = list(zip(self.lefts, widths, strict=True))
        self.width = self.lefts[-1] + widths[-1]

    def lookup(self, grid: Grid, point: Array) -> Values:
        """Return each pixel's flat index in `grid`, or -1, for the slices through `point`."""
        picture = np.full((self.height, self.width), -1)
        to_voxels = np.linalg.inv(grid.affine)[:3]
        for fixed, (right, up) in enumerate(_PANELS):
            columns, rows = self._axes[right], self._axes[up][::-1, None]
            voxels = [
                np.floor(m[right] * columns + m[up] * rows + (m[fixed] * point[fixed] + m[3] + 0.5))
                for m in to_voxels
            ]
            inside = np.all(
                [(v >= 0) & (v < n) for v, n in zip(voxels, grid.shape, strict=True)], 0
            )
            flat = voxels[0] + grid.shape[0] * (voxels[1] + grid.shape[1] * voxels[2])
            top, left = (self.height - rows.size) // 2, self.lefts[fixed]
            picture[top : top + rows.size, left : left + columns.size] = np.where(inside, flat, -1)
        return picture


def sample(values: Values, lookup: Values) -> Values:
    """Return the picture of flat `values`."""
    return np.where(lookup >= 0, values[lookup], 0)


def underlay_uri(grey: Values) -> str:
    """Encode a grey picture, which may lose detail."""
    return _uri(Image.fromarray(grey.astype(np.uint8)), "WEBP", quality=45, method=2)


def overlay_uri(values: Values, signs: Values, ranges: dict[str, tuple[float, float]]) -> str:
    """Encode the active pixels, exactly, in colours from each tail's cut-off to its peak."""
    indices = np.zeros(values.shape, dtype=np.uint8)
    for first, sign, name in ((1, 1, "positive"), (1 + _LEVELS, -1, "negative")):
        if name in ranges:
            (near, far), chosen = ranges[name], signs == sign
            share = (values[chosen] - near) / (far - near) if far != near else 1.0
            indices[chosen] = first + np.clip(share * _LEVELS, 0, _LEVELS - 1).astype(np.uint8)
    colours = [(0, 0, 0, 0), *((*rgb, 255) for name in RAMPS for rgb in ramp(name))]
    picture = Image.fromarray(np.array(colours, dtype=np.uint8)[indices])
    return _uri(picture, "WEBP", lossless=True, quality=20, method=1)


def ramp(name: str) -> list[list[int]]:
    """Return one tail's colours, from its cut-off to its peak."""
    near, far = (list(bytes.fromhex(colour[1:])) for colour in RAMPS[name])
    return list(np.linspace(near, far, _LEVELS).astype(int).tolist())


def _uri(picture: Image.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(buffer.getvalue()).decode()}"
