"""Rendering each hemisphere from both sides, as a lookup of the vertex that each pixel shows."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..images.maps import Maps, Values
from ..images.meshes import Mesh, brain_models_of, read_mesh
from .layers import underlay_uri

_SIDE, _GAP = 230, 10
#: The captions of a hemisphere's views from the left and from the right.
_TITLES = {
    "CORTEX_LEFT": ("left, lateral", "left, medial"),
    "CORTEX_RIGHT": ("right, medial", "right, lateral"),
}
#: A mesh is inflated to open its sulci: by one smoothing step for every so many vertices, up to
#: this many steps.
_VERTICES_PER_STEP, _MOST_STEPS = 500, 250


class SurfaceViews(NamedTuple):
    """One picture with all views of a file's surfaces."""

    lookup: Values  #: each pixel's place in the maps, or -1
    underlay: str
    #: Each view's caption, with the x and y of the middle of the view's lower edge.
    titles: list[tuple[str, int, int]]


def surface_views(maps: Maps, meshes: Mapping[str, Path]) -> SurfaceViews | None:
    """Return a picture with a row of two views for each surface that has a mesh, or None."""
    rows = []
    for structure, offset, vertices, size, _ in brain_models_of(maps):
        if size and (path := meshes.get(structure)):
            places = np.full(size + 1, -1)
            places[vertices] = offset + np.arange(vertices.size)
            titles = _TITLES.get(structure, ("from the left", "from the right"))
            views = zip(titles, _views(path, path.stat().st_mtime_ns), strict=True)
            row = [(title, places[seen], grey) for title, (seen, grey) in views]
            rows.append(row[::-1] if structure == "CORTEX_RIGHT" else row)
    if not rows:
        return None
    step = max(len(grey) for row in rows for _, _, grey in row) + 2 * _GAP
    lookup = np.full((step * len(rows), 2 * _SIDE + _GAP), -1)
    picture, captions = np.zeros(lookup.shape), []
    for down, row in enumerate(rows):
        for across, (title, places, grey) in enumerate(row):
            top, left = down * step, across * (_SIDE + _GAP) + (_SIDE - grey.shape[1]) // 2
            area = np.s_[top : top + len(grey), left : left + grey.shape[1]]
            # What the file has no value for, such as the medial wall, is darker.
            lookup[area], picture[area] = places, grey * np.where(places < 0, 0.45, 1)
            captions.append((title, across * (_SIDE + _GAP) + _SIDE // 2, top + step))
    return SurfaceViews(lookup, underlay_uri(picture, quality=70), captions)


@lru_cache(maxsize=4)
def _views(path: Path, _modified: int) -> list[tuple[Values, Values]]:
    """Return the vertices and the grey levels that are seen from the left and from the right."""
    mesh = read_mesh(path)
    sizes = np.ptp(mesh.points, axis=0)
    if sizes.min() < sizes.max() / 20:  # A flat map is seen from its two faces.
        smooth = mesh = mesh._replace(points=np.roll(mesh.points, -int(sizes.argmin()), axis=1))
    else:
        smooth = _inflated(mesh)
    normals = np.zeros_like(mesh.points)
    np.add.at(normals, mesh.triangles, smooth.normals()[:, None])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    # The triangles may run either way round.
    normals *= np.sign(np.sum(normals * (smooth.points - smooth.points.mean(axis=0)))) or 1
    rise = np.sum((mesh.points - smooth.points) * normals, axis=1)
    tone = 150 + 35 * np.tanh(2 * (rise - np.median(rise)) / max(rise.std(), 1e-9))
    grey = np.append(tone * (0.45 + 0.55 * np.abs(normals[:, 0])), 0)
    seen = [_front_vertices(smooth.points * [-side, side, -1], mesh.triangles) for side in (-1, 1)]
    return [(vertices, grey[vertices]) for vertices in seen]


def _inflated(mesh: Mesh) -> Mesh:
    size, (first, second) = len(mesh.points), mesh.edges()
    ends = np.r_[first, second, :size], np.r_[second, first, :size]
    shares = 1 / np.bincount(ends[0])[ends[0]]
    mean, points = coo_array((shares, ends), shape=(size, size)).tocsr(), mesh.points
    for _ in range(min(size // _VERTICES_PER_STEP, _MOST_STEPS)):
        points = mean @ points
    return mesh._replace(points=points)


def _front_vertices(points: Values, triangles: Values) -> Values:
    """Return the front vertex at each pixel. `points` are depth, then rightwards and downwards."""
    points = points - points[np.unique(triangles)].min(axis=0)
    points = (points * ((_SIDE - 1) / points[triangles, 1:].max())).astype(np.float32)
    width, height = np.rint(points[triangles, 1:].max(axis=(0, 1))).astype(int) + 1
    corners = points[triangles]
    sides = np.abs(corners - np.roll(corners, 1, axis=1))[..., 1:].max(axis=(1, 2))
    # Each triangle is sampled a little finer than the pixels.
    divisions = np.ceil(1.3 * sides).clip(1).astype(int)
    empty = np.iinfo(np.int64).max
    front = np.full(height * width, empty)
    for count in np.unique(divisions):
        a, b = np.triu_indices(count + 1)
        weights = np.array([a, b - a, count - b], np.float32).T / count
        chosen = divisions == count
        samples = weights @ corners[chosen]
        column, row = np.rint(samples[..., 1:]).astype(np.intp).transpose(2, 0, 1)
        # Depth and vertex in one number, whose minimum is the vertex in front.
        keys = (16 * samples[..., 0]).astype(np.int64) * len(points)
        keys += triangles[chosen][:, weights.argmax(axis=1)]
        pixels = row.clip(0, height - 1) * width + column.clip(0, width - 1)
        np.minimum.at(front, pixels.ravel(), keys.ravel())
    return np.where(front < empty, front % len(points), -1).reshape(height, width)
