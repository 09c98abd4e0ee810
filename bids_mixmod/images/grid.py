"""A voxel grid and its place in the world."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import inv_ornt_aff, io_orientation
from numpy.typing import NDArray

#: NIfTI's codes for the world that an affine leads to.
UNKNOWN_WORLD, SCANNER_WORLD, ALIGNED_WORLD, TALAIRACH_WORLD, MNI_WORLD = range(5)
#: In millimetres. Headers hold single precision.
_SAME = 1e-3


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal shapes are not equal grids: compare with `matches`."""

    shape: tuple[int, ...]
    affine: NDArray[np.float64]  #: to millimetres
    world: int
    header: Any = None  #: the geometry as its file has it, for files written on this grid
    unit: str = "mm"  #: what that was read in

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def zooms(self) -> NDArray[np.float64]:
        """The voxel's edges in millimetres."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def voxel_volume(self) -> float:
        """In cubic millimetres."""
        return abs(float(np.linalg.det(self.affine[:3, :3])))

    def matches(self, other: "Grid") -> bool:
        """Tell whether both grids have the same voxels in the same order."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, 0, _SAME)

    def canonical(self) -> tuple["Grid", NDArray[np.float64]]:
        """Return these voxels with their axes nearest to RAS, and the orientation to apply."""
        orientation = io_orientation(self.affine)
        shape = tuple(self.shape[axis] for axis in np.argsort(orientation[:, 0]))
        affine = self.affine @ inv_ornt_aff(orientation, self.shape)
        return Grid(shape, affine, self.world), orientation
