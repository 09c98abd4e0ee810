"""Preparing a BOLD run for analysis: its usable volumes, brain voxels and nuisance regressors."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..images.brain_volumes import BrainVolumes
from ..images.formats import open_dense
from ..images.maps import Values
from ..images.smoothing import Smoother
from ..images.spool import MOST_IN_MEMORY, Spool, takes_memory
from ..mixture.families import Array
from ..settings import Settings
from ..tables import write_table
from .confounds import non_steady_volumes, read_confounds

LOGGER = logging.getLogger(__name__)
#: The sidecar keys for what a run's own data lack, each with the sentence that tells of it.
GAPS = {
    "BlankVolumes": "Volumes left out as blank (zero, NaN, constant or repeated): {}.",
    "VoxelsOutOfView": "Voxels left out as zero, NaN or out of view in some volumes: {}.",
}
#: To lose over this share of its voxels earns a run a warning.
_MANY_VOXELS = 0.05
#: The number of values that are smoothed at a time.
_BLOCK = 2**21


class CleanRun:
    """A BOLD run, reduced to its brain and to its steady volumes with data, and smoothed if asked.

    The data are never held whole. They are read and smoothed once, and spooled in `folder` if that
    has room. Drifts and confounds are not removed from them: `drifts` and `nuisance` are there for
    the analysis to regress out. `table` is the run's confounds table. The `repetition_time`, in
    seconds, serves the high-pass filter.
    """

    def __init__(
        self,
        path: Path,
        settings: Settings,
        mask_file: Path | None = None,
        table: Path | None = None,
        repetition_time: float | None = None,
        folder: Path | None = None,
    ) -> None:
        self.image = image = open_dense(path)
        self.settings = settings
        steady = np.ones(image.count, dtype=bool)
        if table:
            steady[non_steady_volumes(table, image.count)] = False
        if steady.sum() < 2:
            raise InputError(
                f"{path} has too few volumes: {steady.sum()} steady. Give a whole run."
            )
        brain = BrainVolumes(image, steady, mask_file, folder)
        #: Whether each volume is used. The arrays below have rows only for those that are.
        self.used, self.count = brain.used, int(brain.used.sum())
        blank = (np.flatnonzero(steady & ~self.used) + 1).tolist()
        #: What sidecars say of the data that the run lacks; empty if it lacks none.
        self.gaps: dict[str, Any] = {
            key: gap for key, gap in zip(GAPS, (blank, brain.n_lost), strict=True) if gap
        }
        is_much = brain.n_lost > _MANY_VOXELS * brain.voxels.size
        for sentence in gap_sentences(self.gaps):
            LOGGER.log(logging.WARNING if is_much else logging.INFO, "%s: %s", path.name, sentence)
        columns = np.empty((self.count, 0))
        if table and settings.confounds:
            columns = read_confounds(table, settings.confounds, self.used.tolist())
        cosines = _cosines(path, np.flatnonzero(self.used), settings.high_pass, repetition_time)
        #: Orthonormal bases of zero mean: one of the drifts, one of drifts and confounds together.
        self.drifts, self.nuisance = _basis(cosines), _basis(np.c_[cosines, columns])
        self.voxels = brain.voxels
        #: Of the brain, before any smoothing; None if the run has lost its mean.
        self.mean = brain.mean
        self._volumes: Iterable[Values] = brain
        self._baseline: Values | None = None
        if settings.smooth:
            smoother = Smoother(image, self.voxels, settings.smooth, settings.meshes)
            # The first volume is smoothed apart, so that its size costs the changes no precision.
            self._baseline = smoother(brain.first[None])
            self._volumes = Spool(partial(_smoothed_changes, brain, smoother), folder)

    def blocks(self, size: int) -> Iterator[Array]:
        """Yield the (volumes, voxels) data, about `size` values at a time."""
        for volumes in _batches(self._volumes, size // self.voxels.size):
            block = np.array(volumes, dtype=float)
            if self._baseline is not None:
                block += self._baseline
            yield block


def gap_sentences(sidecar: Mapping[str, Any]) -> list[str]:
    """Return a sentence on each of the `GAPS` that a sidecar states."""
    texts = {key: ", ".join(map(str, np.ravel(sidecar[key]))) for key in GAPS if key in sidecar}
    return [GAPS[key].format(text) for key, text in texts.items()]


def spooled_megabytes(folder: Path) -> int:
    """Return the most memory that a `CleanRun`'s two spools, as read and smoothed, take there."""
    return 2 * MOST_IN_MEMORY // 2**20 if takes_memory(folder) else 0


def estimate_brain_voxels(size: int, is_surface: bool) -> int:
    """Estimate the number of brain voxels in a run: a third of a volume, or all of a CIFTI file."""
    return size if is_surface else size // 3


def course_columns(count: int, of: str = "component") -> dict[str, str]:
    """Return the columns of a table of time courses, with their descriptions."""
    return {f"component_{k}": f"Time course of {of} {k}." for k in range(1, count + 1)}


def write_courses(path: Path, count: int, runs: Iterable[tuple[Values, Array]]) -> None:
    """Write a table of `count` time courses, with the runs one after another.

    Each run is a pair: whether each volume is used, and a row for each that is. The others get n/a.
    """
    columns = list(course_columns(count))

    def rows() -> Iterator[dict[str, float]]:
        for used, courses in runs:
            table = np.full((used.size, count), np.nan)
            table[used] = courses
            yield from (dict(zip(columns, row, strict=True)) for row in table.tolist())

    write_table(path, columns, rows())


def _smoothed_changes(brain: BrainVolumes, smoother: Smoother) -> Iterator[Values]:
    """Yield each volume less the first, smoothed."""
    for volumes in _batches(brain, _BLOCK // brain.voxels.size):
        yield from smoother(np.array(volumes) - brain.first)


def _batches(volumes: Iterable[Values], count: int) -> Iterator[list[Values]]:
    """Yield lists of `count` volumes, or of one at least. The last may be shorter."""
    remaining = iter(volumes)
    while batch := list(islice(remaining, max(count, 1))):
        yield batch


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
