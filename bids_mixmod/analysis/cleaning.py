"""Preparing a BOLD run for analysis: its steady volumes, brain voxels and nuisance regressors."""

import math
from collections.abc import Iterable, Iterator
from itertools import compress, islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import write_table
from ..images.formats import open_dense
from ..images.maps import Values
from ..images.masking import masked
from ..images.smoothing import Smoother
from ..mixture.families import Array
from ..settings import Settings
from .confounds import non_steady_volumes, read_confounds

NO_CIFTI_SMOOTHING = (
    "is CIFTI, and only volumes can be smoothed. Leave that option out, and smooth the runs "
    "beforehand with wb_command -cifti-smoothing."
)


class CleanRun:
    """A BOLD run, reduced to its steady volumes and brain voxels, and smoothed if asked.

    The data are streamed, and never held whole. Drifts and confounds are not removed from them:
    `drifts` and `nuisance` are there for the analysis to regress out. `table` is the run's
    confounds table. The `repetition_time`, in seconds, serves the high-pass filter.
    """

    def __init__(
        self,
        path: Path,
        settings: Settings,
        mask_file: Path | None = None,
        table: Path | None = None,
        repetition_time: float | None = None,
    ) -> None:
        self.image = image = open_dense(path)
        self.settings, smooth = settings, settings.smooth
        if smooth and image.grid is None:
            raise InputError(f"{path} {NO_CIFTI_SMOOTHING}")
        #: Whether each volume is used. The arrays below have rows only for those that are.
        self.steady = np.ones(image.count, dtype=bool)
        if table:
            self.steady[non_steady_volumes(table, image.count)] = False
        self.count = int(self.steady.sum())
        if self.count < 2:
            raise InputError(f"{path} has too few volumes: {self.count} steady. Give a whole run.")
        columns = np.empty((self.count, 0))
        if table and settings.confounds:
            columns = read_confounds(table, settings.confounds, image.count)
        cosines = _cosines(path, np.flatnonzero(self.steady), settings.high_pass, repetition_time)
        #: Orthonormal bases of zero mean: one of the drifts, one of drifts and confounds together.
        self.drifts, self.nuisance = _basis(cosines), _basis(np.c_[cosines, columns])
        self.voxels = self._brain_voxels(mask_file)
        self._smoother = None
        if smooth and image.grid is not None:
            self._smoother = Smoother(image.grid, self.voxels, smooth)

    def blocks(self, size: int) -> Iterator[Array]:
        """Yield the (volumes, voxels) data, about `size` values at a time."""
        steady = (values[self.voxels] for values in compress(self.image, self.steady))
        volumes = (self._smoother(inside) if self._smoother else inside for inside in steady)
        while block := list(islice(volumes, max(size // self.voxels.size, 1))):
            yield np.array(block, dtype=float)

    def _brain_voxels(self, mask_file: Path | None) -> Values:
        """Return the voxels in the mask that are finite throughout and not constant."""
        volumes = compress(masked(self.image, mask_file), self.steady)
        first, inside = next(volumes)
        finite, varies = np.isfinite(first), np.zeros(first.size, dtype=bool)
        for values, support in volumes:
            finite &= np.isfinite(values)
            varies |= values != first
            inside |= support
        voxels = np.flatnonzero(inside & finite & varies)
        if not voxels.size:
            raise InputError(
                f"No voxel of {self.image.path} changes over time in its mask. Check the run."
            )
        return voxels


def estimate_brain_voxels(size: int, is_surface: bool) -> int:
    """Estimate the number of brain voxels in a run: a third of a volume, or all of a CIFTI file."""
    return size if is_surface else size // 3


def course_columns(count: int, of: str = "component") -> dict[str, str]:
    """Return the columns of a table of time courses, with their descriptions."""
    return {f"component_{k}": f"Time course of {of} {k}." for k in range(1, count + 1)}


def write_courses(path: Path, count: int, runs: Iterable[tuple[Values, Array]]) -> None:
    """Write a table of `count` time courses, with the runs one after another.

    Each run is a pair: whether each volume is steady, and a row for each steady volume. The other
    volumes get n/a.
    """
    columns = list(course_columns(count))

    def rows() -> Iterator[dict[str, float]]:
        for steady, courses in runs:
            table = np.full((steady.size, count), np.nan)
            table[steady] = courses
            yield from (dict(zip(columns, row, strict=True)) for row in table.tolist())

    write_table(path, columns, rows())


def _cosines(path: Path, volumes: Values, cutoff: float | None, step: float | None) -> Array:
    """Return the discrete cosines whose periods are at least the cut-off, less their means."""
    if cutoff is None or step is None:
        return np.empty((volumes.size, 0))
    if cutoff <= 2 * step:
        raise InputError(
            f"A high-pass at {cutoff:g} s leaves nothing of {path}, whose repetition time is "
            f"{step:g} s. Give the longest period to keep, such as 100."
        )
    span = volumes[-1] - volumes[0] + 1
    orders = np.arange(1, math.floor(2 * span * step / cutoff + 1e-9) + 1)
    cosines = np.cos(np.pi * np.outer(volumes - volumes[0] + 0.5, orders) / span)
    return np.asarray(cosines - cosines.mean(axis=0))


def _basis(columns: Array) -> Array:
    """Return an orthonormal basis, so that constant and repeated confounds do no harm."""
    norms = np.linalg.norm(columns, axis=0)
    scaled = columns[:, norms > 0] / norms[norms > 0]
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-8])
