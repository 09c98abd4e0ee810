"""Gaussian kernels on a grid."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .neighbours import MIDDLE, Float32Array, Indices, Neighbourhood, kernel_widths

#: Smaller kernel weights are set to zero. They change nothing, and their products are slow.
_NEGLIGIBLE = 1e-3
_BLOCK = 16


class VoxelKernels:
    """Gaussian kernels on a voxel grid, which implement the `Kernels` protocol.

    The voxels are those of `mask` in C order. A voxel's own value is not part of its sums.
    """

    relative_area = None

    def __init__(self, mask: NDArray[np.bool_], voxel_size: Any) -> None:
        spans = [np.flatnonzero(mask.any(axis=axes)) for axes in ((1, 2), (0, 2), (0, 1))]
        box = mask[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        self._shape, self._places = box.shape, np.flatnonzero(box)
        sizes = np.broadcast_to(np.asarray(voxel_size, dtype=float), 3)
        # The thickness of a single slice is no distance between voxels.
        spacing = min((s for s, n in zip(sizes, box.shape, strict=True) if n > 1), default=1)
        self._matrices = [
            [
                axis_kernel(length, width / size)
                for length, size in zip(box.shape, sizes, strict=True)
            ]
            for width in kernel_widths(spacing)
        ]
        self._totals = np.ones((len(self._matrices), 1), np.float32)
        weights = self.sums(np.ones(self._places.size, np.float32)).clip(0)
        self._totals = np.maximum(weights.max(axis=1, keepdims=True), _NEGLIGIBLE)
        self.coverage = weights / self._totals
        rows = [matrix[len(matrix) // 2] for matrix in self._matrices[MIDDLE]]
        self.extent = float(self._totals[MIDDLE, 0] * np.prod([r.sum() / (r @ r) for r in rows]))

    def sums(self, values: Float32Array) -> Float32Array:
        """Return the (widths, n) kernel-weighted sums of `values` around each voxel in the mask."""
        box = np.zeros(self._shape, np.float32)
        box.ravel()[self._places] = values
        sums = np.empty((len(self._matrices), values.size), np.float32)
        for row, matrices in zip(sums, self._matrices, strict=True):
            np.subtract(blur(box, matrices).take(self._places), values, out=row)
        sums /= self._totals
        return sums


def volume_neighbourhood(places: Indices, voxel_size: Any) -> Neighbourhood:
    """Return the neighbourhood of the masked voxels of a volume.

    `places` is a 3D array of each voxel's index in the flat map, with −1 outside the mask. The
    model learns from a sample that it draws in the order of this array. So callers first turn it to
    an orientation that does not depend on how the map's axes are stored.
    """
    inside = places >= 0
    return Neighbourhood(places[inside], [VoxelKernels(inside, voxel_size)])


def oriented_by_values(values: NDArray[Any], inside: NDArray[np.bool_]) -> tuple[Indices, Indices]:
    """Turn a volume that has no affine to an orientation that its values alone decide.

    Returns the turned array of each voxel's flat index, with −1 outside the mask, and the old axes
    in their new order. Each axis points towards the higher values, and the axes are sorted by how
    strongly they do.
    """
    ranks = np.unique(values[inside], return_inverse=True)[1]
    # Whole numbers, whose sums are the same in any order.
    offsets = (2 * index - index.min() - index.max() for index in np.nonzero(inside))
    moments = np.array([offset @ (1 + ranks) for offset in offsets])
    places = np.where(inside, np.arange(inside.size).reshape(inside.shape), -1)
    axes = np.argsort(np.abs(moments))
    return np.flip(places, tuple(np.flatnonzero(moments < 0))).transpose(axes), axes


def axis_kernel(length: int, sd: float, negligible: float = _NEGLIGIBLE) -> Float32Array:
    """Return the kernel on one axis as a symmetric matrix, with ones on its diagonal."""
    steps = np.arange(length)
    weights = np.exp(-0.5 * ((steps[:, None] - steps) / sd) ** 2)
    return np.where(weights > negligible, weights, 0).astype(np.float32)


def blur(volume: Float32Array, matrices: Sequence[Float32Array]) -> Float32Array:
    """Apply an `axis_kernel` to each axis of a volume. The result is to be read flat."""
    return reduce(_blur_first_axis, matrices, volume)


def _blur_first_axis(volume: Float32Array, matrix: Float32Array) -> Float32Array:
    """Apply a kernel to the first axis, and make that the last.

    Matrix products are several times faster than SciPy's filters. Blocks skip the zeros.
    """
    planes, reach = volume.reshape(len(matrix), -1), np.count_nonzero(matrix[0]) - 1
    blurred = np.empty(planes.shape[::-1], np.float32)
    for start in range(0, len(matrix), _BLOCK):
        own, near = (
            slice(start, start + _BLOCK),
            slice(max(start - reach, 0), start + _BLOCK + reach),
        )
        np.matmul(planes[near].T, matrix[near, own], out=blurred[:, own])
    return blurred
