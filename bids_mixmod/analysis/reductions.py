"""Group ICA: each run is reduced to its leading maps on disk, and those are merged in turn."""

import zipfile
from collections.abc import Iterator, Sequence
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
from ..images.formats import open_dense
from ..images.maps import Values
from ..mixture import UnfittableError
from ..mixture.families import Array
from ..settings import Count
from .cleaning import CleanRun
from .decomposition import read_run, unfittable_as_input_error, write_components

#: A voxel is in the group's mask if this share of the runs have it. The others count as 0 there.
_MIN_SHARE_OF_RUNS = 0.9


def maps_kept(count: Count) -> int:
    """Return how many maps a run is reduced to. The group keeps twice as many."""
    return max(EXAMINED // 2, 0 if count == "auto" else 2 * count)


def is_intact(file: Path) -> bool:
    """Tell whether a file written by `reduce_run` exists and is undamaged."""
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.testzip() is None
    except (OSError, EOFError, NotImplementedError, zipfile.BadZipFile):
        return False


@one_thread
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
        "steady": run.steady,
        "variance": variances.sum(),
        "dimensions": min(dimensions, kept),
    }
    discard_leftovers(file)
    with atomic(file) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)


def coverage(files: Sequence[Path], size: int) -> list[float]:
    """Return for each reduced run the share that it covers of the voxels that most runs have."""
    usual = _runs_per_voxel(files, size) > len(files) / 2
    return [usual[_read(file, "voxels")[0]].sum() / max(usual.sum(), 1) for file in files]


@one_thread
def decompose_group(
    files: Sequence[Path], first_run: Path, count: Count, seed: int, out_dir: Path
) -> dict[str, Path]:
    """Write the components of the reduced runs, concatenated in time. Return the files by role."""
    like = open_dense(first_run)
    voxels = np.flatnonzero(_runs_per_voxel(files, like.size) >= _MIN_SHARE_OF_RUNS * len(files))
    with unfittable_as_input_error(f"the {len(files)} runs of the group"):
        if not voxels.size:
            raise UnfittableError("They have no voxel in common. Check their masks and space.")
        fit = separate(_merged(files, voxels, count), seed)
    return write_components(fit, like, voxels, _courses(files, voxels, fit.maps), out_dir)


def _merged(files: Sequence[Path], voxels: Values, count: Count) -> Whitened:
    """Merge the reduced runs by incremental PCA, and whiten the result."""
    running = RunningPCA(2 * maps_kept(count), maps_kept(count), voxels.size)
    for file in files:
        running.add(_maps(file, voxels))
    dimensions, variance = np.sum([_read(f, "dimensions", "variance") for f in files], axis=0)
    return whiten(running.rows, int(dimensions), count, variance)


def _courses(files: Sequence[Path], voxels: Values, maps: Array) -> Iterator[tuple[Values, Array]]:
    """Yield each run's steady volumes and time courses, by regression on `maps` and a constant."""
    centred = maps - maps.mean(axis=1, keepdims=True)
    unmixing = np.linalg.solve(centred @ centred.T, centred).astype(np.float32)
    for file in files:
        steady, courses = _read(file, "steady", "courses")
        yield steady, courses @ (_maps(file, voxels) @ unmixing.T)


def _maps(file: Path, voxels: Values) -> Rows:
    """Return a run's maps at the group's voxels."""
    maps, own = _read(file, "maps", "voxels")
    places = np.searchsorted(own, voxels).clip(max=own.size - 1)
    chosen = maps.take(places, axis=1)
    chosen[:, own[places] != voxels] = 0
    return np.asarray(chosen)


def _runs_per_voxel(files: Sequence[Path], size: int) -> Values:
    """Return for each voxel the number of runs that have it."""
    counts = np.zeros(size, dtype=int)
    for file in files:
        counts[_read(file, "voxels")[0]] += 1
    return counts


def _read(file: Path, *names: str) -> list[Any]:
    with np.load(file) as arrays:
        return [arrays[name] for name in names]
