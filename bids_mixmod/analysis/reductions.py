"""Group ICA: each run is reduced to its leading maps on disk, and those are merged in turn."""

import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic, discard_leftovers
from ..ica.fitting import separate
from ..ica.noise import equalise_noise
from ..ica.order import EXAMINED
from ..ica.pca import Rows, RunningPCA, principal, project
from ..ica.threads import one_thread
from ..ica.whitening import Whitened, whiten
from ..images.maps import Values
from ..mixture import UnfittableError
from ..mixture.families import Array
from ..settings import Count
from .cleaning import CleanRun
from .common_grid import CommonGrid
from .decomposition import read_run, unfittable_as_input_error, write_components

#: What the group lacks is measured against the voxels that this share of the runs have.
_SHARE_FOR_WHOLE = 0.25


def maps_kept(count: Count) -> int:
    """Return how many maps a run is reduced to. The group keeps twice as many."""
    return max(EXAMINED // 2, 0 if count == "auto" else 2 * count)


def is_intact(file: Path) -> bool:
    """Tell whether a file written by `reduce_run` exists and is undamaged.

    Those of earlier releases do not count, since they hold any blank volumes.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.testzip() is None and "gaps.npy" in archive.namelist()
    except (OSError, EOFError, NotImplementedError, zipfile.BadZipFile):
        return False


@one_thread()
def reduce_run(run: CleanRun, kept: int, file: Path) -> None:
    """Write a run's leading principal components, in units of its noise."""
    rows = read_run(run)
    with unfittable_as_input_error(run.image.path):
        dimensions = equalise_noise(rows, run.nuisance)
        variances, courses = principal(rows)
        if not variances.size:
            raise UnfittableError("All its voxels have one time course. Check the run.")
    arrays: dict[str, Any] = {
        "maps": project(rows, courses[:, :kept]),
        "courses": courses[:, :kept],
        "voxels": run.voxels,
        "used": run.used,
        "gaps": json.dumps(run.gaps),
        "variance": variances.sum(),
        "dimensions": min(dimensions, kept),
    }
    discard_leftovers(file)
    with atomic(file) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)


class Group:
    """Reduced runs, each in one of `files`, brought together on one grid. `paths` are the runs'.

    The group's brain is the voxels that most of the runs have.
    """

    def __init__(self, files: Sequence[Path], paths: Sequence[Path]) -> None:
        self._files = files
        self._grid = CommonGrid(paths, (_read(file, "voxels")[0] for file in files))
        self._counts = np.zeros(self._grid.image.size, int)
        for index in range(len(files)):
            self._counts += self._rows(index) > 0
        self.voxels = np.flatnonzero(2 * self._counts > len(files))

    def coverage(self) -> list[float]:
        """Return for each run the share that it has of the group's brain."""
        return self._shares(self.voxels)

    def lacking(self) -> tuple[float, list[float]]:
        """Return the share of the whole brain that the group lacks, and that each run lacks."""
        whole = np.flatnonzero(self._counts >= _SHARE_FOR_WHOLE * len(self._files))
        return 1 - self.voxels.size / max(whole.size, 1), [1 - own for own in self._shares(whole)]

    def gaps(self) -> list[dict[str, Any]]:
        """Return each run's `CleanRun.gaps`."""
        return [json.loads(str(_read(file, "gaps")[0])) for file in self._files]

    @one_thread()
    def decompose(
        self, count: Count, seed: int, out_dir: Path, more: Mapping[str, Any]
    ) -> dict[str, Path]:
        """Write the components of the runs, concatenated in time, and return the files by role."""
        with unfittable_as_input_error(f"the {len(self._files)} runs of the group"):
            if not self.voxels.size:
                raise UnfittableError("They have no voxel in common. Check their masks and space.")
            fit = separate(self._merged(count), seed)
        courses = self._courses(fit.maps)
        return write_components(fit, self._grid.image, self.voxels, courses, out_dir, more=more)

    def _merged(self, count: Count) -> Whitened:
        """Merge the reduced runs by incremental PCA, and whiten the result."""
        running = RunningPCA(2 * maps_kept(count), maps_kept(count), self.voxels.size)
        for index in range(len(self._files)):
            running.add(self._maps(index))
        sums = np.sum([_read(file, "dimensions", "variance") for file in self._files], axis=0)
        return whiten(running.rows, int(sums[0]), count, sums[1])

    def _courses(self, maps: Array) -> Iterator[tuple[Values, Array]]:
        """Yield each run's used volumes and time courses, by regression on maps and a constant."""
        centred = maps - maps.mean(axis=1, keepdims=True)
        unmixing = np.linalg.solve(centred @ centred.T, centred).astype(np.float32)
        for index, file in enumerate(self._files):
            used, courses = _read(file, "used", "courses")
            yield used, courses @ (self._maps(index) @ unmixing.T)

    def _maps(self, index: int) -> Rows:
        """Return a run's maps at the group's voxels, with 0 where it has none."""
        rows = self._rows(index)[self.voxels]
        chosen = _read(self._files[index], "maps")[0].take(rows - 1, axis=1)
        chosen[:, rows == 0] = 0
        return np.asarray(chosen)

    def _rows(self, index: int) -> Values:
        """Return for each voxel of the grid its number among a run's own, from 1, or else 0."""
        return self._grid.numbered(index, _read(self._files[index], "voxels")[0])

    def _shares(self, voxels: Values) -> list[float]:
        counts = (np.count_nonzero(self._rows(k)[voxels]) for k in range(len(self._files)))
        return [float(count / max(voxels.size, 1)) for count in counts]


def _read(file: Path, *names: str) -> list[Any]:
    with np.load(file) as arrays:
        return [arrays[name] for name in names]
