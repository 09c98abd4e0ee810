"""Dual regression: a run's own time courses and maps, from group maps."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..extensions import short_stem
from ..images.maps import Values
from ..mixture.families import Array
from ..mixture.scores import t_to_z
from .cleaning import CleanRun, write_courses
from .group_maps import GroupMaps, require_independent
from .quality_flags import NETWORK_NOTE
from .upstream import Upstream, with_upstream

MIN_DEGREES_OF_FREEDOM = 10
#: A key in the header note on each map of weights. Its value is the `mean` of the `CleanRun`.
RUN_MEAN_NOTE = "run_mean"
#: The number of values that are read, or multiplied, at a time.
_BLOCK = 2**22
#: The most weights to hold in double precision. More, as with an atlas of hundreds of labels, are
#: held in single precision.
_MOST_DOUBLES = 2**25


def dual_regression(
    run: CleanRun, maps: GroupMaps, out_dir: Path, upstream: Upstream = None
) -> dict[str, Path]:
    """Write one run's time courses, weights and z maps, and return the files by role."""
    n_maps, n_nuisance = len(maps.labels), run.nuisance.shape[1]
    if run.count < (needed := 1 + n_maps + n_nuisance + MIN_DEGREES_OF_FREEDOM):
        what = f"{n_maps} {'labels' if maps.codes else 'maps'} and {n_nuisance} confounds"
        raise InputError(
            f"{run.image.path} has too few volumes: {run.count}, where {what}"
            f"{' and drifts' if run.drifts.size else ''} need {needed}. "
            "Use fewer maps or confounds."
        )
    courses, present, extents = _time_courses(run, maps)
    estimates = _subject_maps(run, courses, np.flatnonzero(present) + 1)

    stem, image = short_stem(run.image.path), run.image
    files = {
        "timeseries": out_dir / f"{stem}_timeseries.tsv",
        "weights": out_dir / f"{stem}_weights{image.extension}",
        "maps": out_dir / f"{stem}_z{image.extension}",
    }
    effects = [label._replace(is_effect=True) for label in maps.labels]
    notes = [{NETWORK_NOTE: round(extent, 6)} for extent in extents.tolist()]
    scale_notes = [{RUN_MEAN_NOTE: run.mean}] * n_maps
    with (
        image.writer_for_new_maps(files["weights"], effects, scale_notes) as append_weights,
        image.writer_for_new_maps(
            files["maps"], maps.labels, with_upstream(notes, {**(upstream or {}), **run.gaps})
        ) as append_z,
    ):
        for is_present in present:
            pair = np.zeros((2, image.size), dtype=np.float32)
            pair[:, run.voxels] = next(estimates) if is_present else 0
            append_weights(pair[0])
            append_z(pair[1])
    table = np.full((run.count, n_maps), np.nan)
    table[:, present] = _regress_out(run.nuisance, courses)
    write_courses(files["timeseries"], n_maps, [(run.used, table)])
    return files


def _regress_out(basis: Array, courses: Array) -> Array:
    """Return time courses less what the columns of an orthonormal basis explain of them."""
    return courses - basis @ (basis.T @ courses)


def _time_courses(run: CleanRun, maps: GroupMaps) -> tuple[Array, Values, Array]:
    """Stage 1: regress each volume on the maps and a constant.

    Returns the time courses without drifts, and the `present` and `extents` of the `Design`.
    """
    design = maps.design(run)
    products = np.concatenate([block @ design.matrix.T for block in run.blocks(_BLOCK)])
    courses = products @ design.unmixing.T
    # Filtering these equals filtering every voxel first.
    return _regress_out(run.drifts, courses), design.present, design.extents


def _subject_maps(run: CleanRun, courses: Array, numbers: Values) -> Iterator[tuple[Array, Array]]:
    """Stage 2: regress each voxel on the time courses, the nuisance and a constant.

    Yields each map's weights, for a time course of unit standard deviation, and their z.
    """
    centred = courses - courses.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    # The nuisance is taken out of the time courses, which leaves their weights as they are.
    design = _regress_out(run.nuisance, centred)
    subject = f"The time courses and confounds of {run.image.path}"
    require_independent(design.T @ design, numbers, subject, "Use fewer maps or confounds.")
    own, triangle = np.linalg.qr(design)
    basis = np.column_stack([own, run.nuisance, np.full(run.count, run.count**-0.5)])

    shape = basis.shape[1], run.voxels.size
    sums = np.zeros(shape, np.float32 if shape[0] * shape[1] > _MOST_DOUBLES else float)
    step = max(_BLOCK // shape[0], 1)
    parts = [slice(start, start + step) for start in range(0, shape[1], step)]
    squares, done, baseline = np.zeros(shape[1]), 0, None
    for block in run.blocks(_BLOCK):
        # Without its baseline a voxel's sum of squares loses no digits.
        baseline = block[0].copy() if baseline is None else baseline
        block -= baseline
        for part in parts:
            sums[:, part] += basis[done : done + len(block)].T @ block[:, part]
        squares += np.einsum("tv,tv->v", block, block)
        done += len(block)

    dof, inverse, residual = run.count - shape[0], np.linalg.inv(triangle), squares.copy()
    for part in parts:
        residual[part] -= np.square(sums[:, part], dtype=float).sum(axis=0)
        sums[: len(inverse), part] = inverse @ sums[: len(inverse), part]
    sd = np.sqrt(np.maximum(residual, 1e-14 * squares) / dof)
    for weights, scale in zip(sums, np.linalg.norm(inverse, axis=1), strict=False):
        yield weights / np.sqrt(run.count - 1), t_to_z(weights / (scale * sd), dof)
