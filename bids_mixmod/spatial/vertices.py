"""Gaussian kernels that follow a mesh, as a random walk along its edges.

A kernel therefore never jumps across a sulcus.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..mixture.families import Array
from .neighbours import MIDDLE, Float32Array, kernel_widths

#: The largest chance that a step leaves its vertex, and the share of the vertices whose edges are
#: so short that they would need a larger one.
_MAX_MOVE_CHANCE, _SHORT_EDGE_SHARE = 0.85, 0.1
#: An edge counts as at least this share of the typical length of its vertex's edges.
_SHORTEST_EDGE = 0.5
#: In diffusion, the share of the vertices that may be slowed to spare all others more steps, and
#: the least ratio of a triangle's height to its length. Thinner ones are left out.
_SLOWED_SHARE, _THINNEST = 0.01, 0.01


def mesh_fault(points: NDArray[Any], triangles: NDArray[Any]) -> str | None:
    """Return why the arrays are not a valid triangle mesh, or None if they are one."""
    if points.shape[1:] != (3,) or not np.isfinite(points).all():
        return "its vertices do not each have three finite coordinates"
    if triangles.shape[1:] != (3,) or triangles.dtype.kind not in "iu" or not triangles.size:
        return "its triangles do not each name three vertices"
    if triangles.min() < 0 or triangles.max() >= len(points):
        return "its triangles name vertices that it does not have"
    return None if np.any(points[triangles[:, 0]] != points[triangles[:, 1]]) else "it has no size"


class VertexKernels:
    """Gaussian kernels on a mesh, which implement the `Kernels` protocol.

    `vertices` are the indices of those in the mask. A vertex's own value is part of its sums.
    """

    def __init__(self, points: Array, triangles: NDArray[Any], vertices: NDArray[Any]) -> None:
        self._vertices, size = vertices, len(points)
        ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
        joined = sparse.coo_array((np.ones(triangles.size), ends), shape=(size, size))
        edges = (joined + joined.T).tocoo()
        squares = np.sum((points[edges.row] - points[edges.col]) ** 2, axis=1)
        degrees = np.maximum(np.bincount(edges.row, minlength=size), 1)
        areas = np.bincount(edges.row, squares, size) / degrees
        typical = float(np.median(areas[areas > 0]))
        areas = areas.clip(typical / 25, None)
        self.relative_area = (areas[vertices] / typical).clip(0, 4).astype(np.float32)

        # At these rates, each edge adds the same variance, and all together 1 mm² on each axis.
        rates = 2 / degrees[edges.row] / np.maximum(squares, _SHORTEST_EDGE**2 * areas[edges.row])
        leaving = np.bincount(edges.row, rates, size)
        widths = np.array(kernel_widths(math.sqrt(typical)))
        first = math.ceil(
            widths[0] ** 2 * np.quantile(leaving, 1 - _SHORT_EDGE_SHARE) / _MAX_MOVE_CHANCE
        )
        self._steps = np.diff(np.rint(first * (widths / widths[0]) ** 2), prepend=0).astype(int)
        time = _MAX_MOVE_CHANCE / np.maximum(leaving, _MAX_MOVE_CHANCE * first / widths[0] ** 2)
        self._walk = _walk_step(edges, rates, time)
        self.coverage = self.sums(np.ones(vertices.size, np.float32))
        first, second, third = points[triangles.T]
        surface = np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2
        self.extent = float(4 * math.pi * widths[MIDDLE] ** 2 * size / max(surface, typical))

    def sums(self, values: Float32Array) -> Float32Array:
        """Return the (widths, n) kernel-weighted sums of `values` around each masked vertex."""
        whole = np.zeros(self._walk.shape[0], np.float32)
        whole[self._vertices] = values
        sums = []
        for steps in self._steps:
            for _ in range(steps):
                whole = self._walk @ whole
            sums.append(whole[self._vertices])
        return np.array(sums)


def diffusion(points: Array, triangles: NDArray[Any], sd: float) -> tuple[sparse.csr_array, int]:
    """Return one step of a walk, and the number of steps that blur with a Gaussian of this SD.

    The walk solves the heat equation with cotangent weights, so that its width is the same in all
    directions, whatever the triangles' shapes. `VertexKernels` has no such need, and makes do with
    the edges' lengths. Nothing crosses the mesh's border, and a constant stays as it is.

    A kernel as narrow as the mesh's edges has the right width, but is no Gaussian, and has small
    negative weights beside obtuse triangles.
    """
    size = len(points)
    # Each corner faces the side from the next corner to the one after.
    sides = points[np.roll(triangles, -2, axis=1)] - points[np.roll(triangles, -1, axis=1)]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    sound = 2 * areas > _THINNEST * np.square(sides).sum(axis=2).max(axis=1)
    triangles, sides, areas = triangles[sound], sides[sound], areas[sound]
    products = np.sum(np.roll(sides, 1, axis=1) * np.roll(sides, -1, axis=1), axis=2)
    cotangents = -products / (2 * areas[:, None])
    ends = np.roll(triangles, -1, axis=1).ravel(), np.roll(triangles, -2, axis=1).ravel()
    halves = sparse.coo_array((cotangents.ravel(), ends), shape=(size, size))
    edges = (halves + halves.T).tocoo()
    # At these rates the variance grows by 1 mm² on each axis in a unit of time.
    rates = edges.data / (4 * np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))[edges.row])
    # A side that faces obtuse angles has a negative rate. The positive ones limit a stable step.
    leaving = np.bincount(edges.row, rates.clip(0), size)
    steps = max(math.ceil(sd**2 * np.quantile(leaving, 1 - _SLOWED_SHARE) / _MAX_MOVE_CHANCE), 1)
    time = sd**2 / np.maximum(steps, sd**2 * leaving / _MAX_MOVE_CHANCE)
    return _walk_step(edges, rates, time), steps


def _walk_step(edges: sparse.coo_array, rates: Array, time: Array) -> sparse.csr_array:
    """Return the matrix of a step that follows the edges at their rates, for each vertex's time."""
    leaving = np.bincount(edges.row, rates, len(time))
    moves = sparse.coo_array((rates * time[edges.row], (edges.row, edges.col)), edges.shape)
    stays = sparse.dia_array(([1 - leaving * time], [0]), shape=edges.shape)
    return (moves + stays).tocsr().astype(np.float32)
