"""The interface that grids and meshes offer the model: sums over neighbours, at three widths."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Float32Array: TypeAlias = NDArray[np.float32]
Indices: TypeAlias = NDArray[np.intp]

#: The SD of the narrowest Gaussian kernel in millimetres, and its limits in voxels. The limits
#: serve very coarse grids, and the brains of small animals.
_NARROWEST_MM, _NARROWEST_VOXELS = 2.0, (0.6, 3.0)
#: The kernels' widths as multiples of the narrowest, and the index of the middle kernel.
_WIDTH_FACTORS, MIDDLE = (1, 2, 4), 1


def kernel_widths(spacing: float) -> list[float]:
    """Return the SDs in millimetres of the kernels for voxels this far apart."""
    narrowest = min(
        max(_NARROWEST_MM, _NARROWEST_VOXELS[0] * spacing), _NARROWEST_VOXELS[1] * spacing
    )
    return [narrowest * step for step in _WIDTH_FACTORS]


class Kernels(Protocol):
    """Gaussian kernels on the voxels of one mask."""

    @property
    def coverage(self) -> Float32Array:
        """The (widths, n) share of each kernel that lies in the mask."""

    @property
    def relative_area(self) -> Float32Array | None:
        """Each vertex's area relative to the typical one, or None on a voxel grid."""

    @property
    def extent(self) -> float:
        """The factor by which the whole middle kernel lowers the variance of white noise."""

    def sums(self, values: Float32Array) -> Float32Array:
        """Return the (widths, n) sums of `values`, with weights that add up to `coverage`."""


class Neighbourhood(NamedTuple):
    """The voxels of one mask, with the kernels that give their neighbours."""

    #: Where the voxels lie in the flat map, in the order in which the kernels take their values.
    places: Indices
    #: The kernels of each part: a volume, meshes, or both. `places` lists the parts in this order.
    kernels: Sequence[Kernels]
