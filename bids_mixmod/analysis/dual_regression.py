"""Dual regression of a BOLD run that is streamed, never held whole."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..extensions import short_stem
from ..files import write_table
from ..images.formats import open_volumes
from ..images.maps import Values
from ..images.masking import MIN_OVERLAP, has_data, masked
from ..images.nifti import Volumes, write_volumes
from ..images.regrid import Regridder
from ..mixture.families import Array
from ..mixture.scores import t_to_z
from .confounds import read_confounds

MIN_DEGREES_OF_FREEDOM = 10
#: Regressors are collinear if others explain all but this share of one's variance.
_COLLINEAR = 1e-8
#: Values read, or multiplied, at a time.
_BLOCK = 2**22


def dual_regression(
    bold_file: Path,
    maps_file: Path,
    mask_file: Path | None,
    confounds: tuple[Path, Sequence[str]] | None,
    out_dir: Path,
) -> dict[str, Path]:
    """Write one run's time courses and z maps, and return the files by role."""
    bold, maps = open_volumes(bold_file), open_volumes(maps_file)
    nuisance = np.empty((bold.count, 0))
    if confounds is not None:
        nuisance = read_confounds(*confounds, bold.count)
    nuisance = _basis(nuisance)
    regressors = 1 + maps.count + nuisance.shape[1]
    if bold.count < regressors + MIN_DEGREES_OF_FREEDOM:
        raise InputError(
            f"{bold_file} has too few volumes: {bold.count}, where {maps.count} maps and "
            f"{nuisance.shape[1]} confounds need {regressors + MIN_DEGREES_OF_FREEDOM}. "
            "Use fewer maps or confounds."
        )
    voxels, covered = _brain(bold, mask_file)
    courses = _time_courses(bold, voxels, _spatial_design(maps, bold, voxels, covered))

    stem = short_stem(bold_file)
    files = {"timeseries": out_dir / f"{stem}_timeseries.tsv", "maps": out_dir / f"{stem}_z.nii.gz"}
    with write_volumes(files["maps"], bold.grid, maps.count, np.float32) as append:
        for z in _z_maps(bold, voxels, courses, nuisance):
            full = np.zeros(bold.size, dtype=np.float32)
            full[voxels] = z
            append(full)
    columns = [f"component_{number}" for number in range(1, maps.count + 1)]
    rows = (dict(zip(columns, row, strict=True)) for row in courses.tolist())
    write_table(files["timeseries"], columns, rows)
    return files


def _brain(bold: Volumes, mask_file: Path | None) -> tuple[Values, float]:
    """Return the voxels in the mask that are always finite and ever change, and their volume."""
    volumes = masked(bold, mask_file)
    first, inside = next(volumes)
    finite, varies = np.isfinite(first), np.zeros(bold.size, dtype=bool)
    for values, support in volumes:
        finite &= np.isfinite(values)
        varies |= values != first
        inside |= support
    voxels = np.flatnonzero(inside & finite & varies)
    if not voxels.size:
        raise InputError(f"No voxel of {bold.path} changes over time in its mask. Check the run.")
    return voxels, voxels.size * bold.grid.voxel_volume


def _spatial_design(maps: Volumes, bold: Volumes, voxels: Values, brain_volume: float) -> Values:
    """Return the (maps, voxels) group maps on the run's grid, each less its mean."""
    regridder = Regridder(maps.grid, bold.grid)
    design = np.empty((maps.count, voxels.size))
    in_any = np.zeros(maps.size, dtype=bool)
    for values in maps:
        in_any |= has_data(values)
    for row, values in zip(design, maps, strict=True):
        # Inside the others' support, the zeros of a thresholded map are values like any.
        row[:] = regridder.interpolate(np.where(np.isfinite(values), values, 0), in_any)[voxels]
    shared = np.count_nonzero(design.any(axis=0)) * bold.grid.voxel_volume
    own = np.count_nonzero(in_any) * maps.grid.voxel_volume
    flat = np.flatnonzero(np.ptp(design, axis=1) == 0) + 1
    if shared < MIN_OVERLAP * min(own, brain_volume) or flat.size:
        which = (
            f"map {flat[0]} is constant there" if shared and flat.size else "they hardly overlap"
        )
        raise InputError(
            f"The maps in {maps.path} miss the brain in {bold.path}: {which}. "
            "Check that both are in one space, and remove empty maps."
        )
    design -= design.mean(axis=1, keepdims=True)
    _require_independent(design @ design.T, f"The maps in {maps.path}", "Remove one of them.")
    return design


def _time_courses(bold: Volumes, voxels: Values, design: Array) -> Array:
    """Stage 1: regress each volume on the maps and a constant."""
    products = np.concatenate([block @ design.T for block in _blocks(bold, voxels)])
    return np.asarray(np.linalg.solve(design @ design.T, products.T).T)


def _z_maps(bold: Volumes, voxels: Values, courses: Array, nuisance: Array) -> Iterator[Array]:
    """Stage 2: regress each voxel on the normalised time courses, the confounds and a constant."""
    centred = courses - courses.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    # The confounds' share is taken out of the time courses, which leaves their weights as they are.
    design = centred - nuisance @ (nuisance.T @ centred)
    subject = f"The time courses and confounds of {bold.path}"
    _require_independent(design.T @ design, subject, "Use fewer maps or confounds.", np.ones(1))
    own, triangle = np.linalg.qr(design)
    basis = np.column_stack([own, nuisance, np.full(bold.count, bold.count**-0.5)])

    projections, squares = np.zeros((basis.shape[1], voxels.size)), np.zeros(voxels.size)
    done, baseline = 0, None
    for block in _blocks(bold, voxels):
        # Without its baseline a voxel's sum of squares loses no digits.
        baseline = block[0].copy() if baseline is None else baseline
        block -= baseline
        step = _BLOCK // basis.shape[1]
        for part in (slice(start, start + step) for start in range(0, voxels.size, step)):
            projections[:, part] += basis[done : done + len(block)].T @ block[:, part]
        squares += np.einsum("tv,tv->v", block, block)
        done += len(block)
    dof = bold.count - basis.shape[1]
    residual = squares - np.einsum("kv,kv->v", projections, projections)
    sd = np.sqrt(np.maximum(residual, 1e-14 * squares) / dof)
    for row in np.linalg.inv(triangle):
        yield t_to_z(row @ projections[: row.size] / (np.linalg.norm(row) * sd), dof)


def _blocks(bold: Volumes, voxels: Values) -> Iterator[Array]:
    volumes = (values[voxels] for values in bold)
    while block := list(islice(volumes, max(_BLOCK // voxels.size, 1))):
        yield np.array(block, dtype=float)


def _basis(columns: Array) -> Array:
    """Return an orthonormal basis, so that constant and repeated confounds do no harm."""
    norms = np.linalg.norm(columns, axis=0)
    scaled = columns[:, norms > 0] / norms[norms > 0]
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-8])


def _require_independent(
    gram: Array, subject: str, remedy: str, norms: Array | None = None
) -> None:
    norms = np.sqrt(np.diag(gram)) if norms is None else norms
    variances, directions = np.linalg.eigh(gram / np.outer(norms, norms))
    if variances[0] < _COLLINEAR:
        involved = ", ".join(map(str, np.flatnonzero(np.abs(directions[:, 0]) > 0.01) + 1))
        raise InputError(f"{subject} are collinear, in components {involved}. {remedy}")
