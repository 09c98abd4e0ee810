"""A voxel grid and its position in world coordinates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import inv_ornt_aff, io_orientation
from numpy.typing import NDArray

#: NIfTI's sform and qform codes, which name the "world": the coordinate system of an affine.
UNKNOWN_WORLD, SCANNER_WORLD, ALIGNED_WORLD, TALAIRACH_WORLD, MNI_WORLD = range(5)
#: Affines that differ by at most this many millimetres are equal. Headers hold single precision.
_AFFINE_TOLERANCE = 1e-3
#: Voxels coincide if their centres are less than this share of a voxel apart.
_VOXEL_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Grid:
    """A 3D voxel grid: its shape, its affine, and the coordinate system of that affine.

    Grids of equal shape may still differ, so compare them with `matches`.
    """

    shape: tuple[int, ...]
    affine: NDArray[np.float64]  #: from voxel indices to millimetres
    world: int  #: one of the `*_WORLD` codes
    header: Any = None  #: a NIfTI header with the file's own geometry, for outputs on this grid
    unit: str = "mm"  #: the unit of length in which the header's geometry was interpreted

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
        """The volume of one voxel, in cubic millimetres."""
        return abs(float(np.linalg.det(self.affine[:3, :3])))

    def centres(self, voxels: NDArray[np.intp] | int) -> NDArray[np.float64]:
        """Return the world coordinates of voxels, given their flat indices."""
        places = np.transpose(np.unravel_index(voxels, self.shape, order="F"))
        return np.asarray(apply_affine(self.affine, places))

    def matches(self, other: "Grid") -> bool:
        """Tell whether both grids have the same voxels in the same order."""
        return self.shape == other.shape and np.allclose(
            self.affine, other.affine, 0, _AFFINE_TOLERANCE
        )

    def shares_voxels(self, other: "Grid") -> bool:
        """Tell whether both grids differ at most by padding, cropping, flips and axis order."""
        if UNKNOWN_WORLD in (self.world, other.world):
            return self.matches(other)
        steps = np.linalg.solve(self.affine, other.affine)[:3]
        whole = np.rint(steps)
        drift = np.abs(steps - whole) @ [*other.shape, 1]
        return bool(drift.max() < _VOXEL_TOLERANCE and np.abs(whole[:, :3]).sum() == 3)

    def holds(self, other: "Grid") -> bool:
        """Tell whether each voxel of another grid is one of this grid's."""
        ends = np.array([[0, 0, 0, 1], [*np.subtract(other.shape, 1), 1]]).T
        ends = np.rint(np.linalg.solve(self.affine, other.affine @ ends)[:3].T)
        return self.shares_voxels(other) and bool(np.all((ends >= 0) & (ends < self.shape)))

    def canonical(self) -> tuple["Grid", NDArray[np.float64]]:
        """Return the grid with its axes nearest to RAS, and the orientation to apply to data."""
        orientation = io_orientation(self.affine)
        shape = tuple(self.shape[axis] for axis in np.argsort(orientation[:, 0]))
        affine = self.affine @ inv_ornt_aff(orientation, self.shape)
        return Grid(shape, affine, self.world), orientation
