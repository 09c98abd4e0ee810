"""Bringing runs together whose grids differ only by padding, cropping or the order of the axes."""

from collections.abc import Iterable, Sequence
from copy import copy
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ..images.alignment import align, surface_difference
from ..images.cifti import DenseMaps
from ..images.formats import open_dense
from ..images.grid import Grid
from ..images.maps import Maps, Values
from ..images.nifti import Volumes

Run = Volumes | DenseMaps
File = TypeVar("File", bound=Maps)


class Layouts(Generic[File]):
    """Runs, sorted by the voxels or greyordinates that they store."""

    def __init__(self, runs: Iterable[File]) -> None:
        self.kinds: list[File] = []  #: the first run of each layout
        self.of_run: list[int] = []  #: each run's place among those
        for run in runs:
            alike = (k for k, kind in enumerate(self.kinds) if _has_layout(run, kind))
            self.of_run.append(next(alike, len(self.kinds)))
            if self.of_run[-1] == len(self.kinds):
                self.kinds.append(run)

    @property
    def usual(self) -> File:
        """A run of the commonest layout."""
        return self.kinds[int(np.bincount(self.of_run).argmax())]

    def misfits(self) -> list[File]:
        """Return a run of each layout that would have to be interpolated to the usual one."""
        return [kind for kind in self.kinds if not _shares_places(kind, self.usual)]


class CommonGrid:
    """The usual layout of some runs, widened to hold the `brains` of all, which are flat indices.

    `image` has that layout, to write maps with.
    """

    def __init__(self, paths: Sequence[Path], brains: Iterable[Values]) -> None:
        self._layouts = layouts = Layouts(map(open_dense, paths))
        self.image = image = copy(layouts.usual)
        is_alone = len(layouts.kinds) == 1
        if isinstance(image, Volumes) and not is_alone:
            grids = [kind.grid for kind in layouts.kinds if kind.grid]
            image.grid = _widened(image.grid, [grids[k] for k in layouts.of_run], brains)
            image.size = image.grid.size
        self._resamplers = [None if is_alone else align(k, image).resampler for k in layouts.kinds]

    def numbered(self, run: int, voxels: Values) -> Values:
        """Return a flat image in which a run's `voxels` count from 1, and all others are 0."""
        kind = self._layouts.of_run[run]
        numbers = np.zeros(self._layouts.kinds[kind].size, np.int32)
        numbers[voxels] = np.arange(1, voxels.size + 1)
        resampler = self._resamplers[kind]
        return resampler.nearest(numbers) if resampler else numbers


def _has_layout(first: Maps, second: Maps) -> bool:
    if isinstance(first, DenseMaps) and isinstance(second, DenseMaps):
        return first.greyordinates == second.greyordinates
    if first.grid and second.grid:
        return first.grid.matches(second.grid)
    return not surface_difference(first, second)


def _shares_places(first: Maps, second: Maps) -> bool:
    if first.grid and second.grid:
        return first.grid.shares_voxels(second.grid)
    return not surface_difference(first, second)


def _widened(grid: Grid, grids: Sequence[Grid], brains: Iterable[Values]) -> Grid:
    """Return a grid with the planes added that it needs to hold each of the brains."""
    low, high = np.zeros(3, int), np.array(grid.shape) - 1
    for own, brain in zip(grids, brains, strict=True):
        indices = np.array(np.unravel_index(brain, own.shape, order="F"))
        ends = [indices.min(axis=1), indices.max(axis=1)]
        corners = np.rint(apply_affine(np.linalg.solve(grid.affine, own.affine), ends)).astype(int)
        low, high = np.min([low, *corners], axis=0), np.max([high, *corners], axis=0)
    if (shape := tuple((high - low + 1).tolist())) == grid.shape:
        return grid
    return Grid(shape, grid.affine @ from_matvec(np.eye(3), low), grid.world)
