"""Grids, masks and interpolation."""

import itertools

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from bids_mixmod.errors import InputError
from bids_mixmod.images.formats import open_maps
from bids_mixmod.images.masking import masked
from bids_mixmod.images.resample import resample_file
from bids_mixmod.images.templates import template_grid, underlay_file

from support import AFFINE, BRAIN, brain_map, load, refusal, save

SPACE = "MNI152NLin6Asym"


def resampled(path, resolution=4, space=SPACE, mask=None):
    out = path.with_name("resampled.nii.gz")
    resample_file(path, mask, template_grid(space, resolution), out)
    image = nib.load(out)
    return image.get_fdata(), image.affine


@pytest.mark.parametrize(
    ("space", "mm"), [(SPACE, 2), *(("MNI152NLin2009cAsym", k) for k in (1, 2))]
)
def test_outputs_are_on_templateflows_grids(real, tmp_path, space, mm):
    template = nib.load(real / f"templates/tpl-{space}_res-0{mm}_desc-brain_mask.nii.gz")
    data, affine = resampled(save(tmp_path / "map.nii"), mm, space)
    assert data.shape == template.shape
    assert np.array_equal(affine, template.affine)


@pytest.mark.parametrize(
    ("space", "mm", "shape", "origin"),
    [
        (SPACE, 1, (182, 218, 182), (-91, -126, -72)),
        (SPACE, 3, (61, 73, 61), (-90, -126, -72)),
        (SPACE, 4, (46, 55, 46), (-90, -126, -72)),
        ("MNI152NLin2009cAsym", 3, (65, 77, 65), (-97, -133, -79)),
        ("MNI152NLin2009cAsym", 1.5, (129, 153, 129), (-96, -132, -78)),
    ],
)
def test_resolution_is_millimetres_and_not_an_index(space, mm, shape, origin):
    grid = template_grid(space, mm)
    assert grid.shape == shape
    assert np.array_equal(grid.affine, nib.affines.from_matvec(mm * np.eye(3), origin))


@pytest.mark.parametrize("mm", [2, 3])
def test_left_stays_left_in_fsls_grid(tmp_path, mm):
    las = nib.affines.from_matvec(np.diag([-2, 2, 2]), [90, -126, -72])
    data = np.zeros((91, 109, 91), np.float32)
    data[62:69, 50:57, 50:57] = 5
    moved, affine = resampled(save(tmp_path / "las.nii", data, las), mm)
    centre = nib.affines.apply_affine(affine, np.argwhere(moved).mean(axis=0))
    assert centre == pytest.approx([-40, -20, 34], abs=mm / 2)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_axis_order_and_flips_are_copied_exactly(tmp_path, order):
    grid = template_grid(SPACE, 4)
    data = np.random.default_rng(0).normal(size=grid.shape).astype(np.float32)
    turned = nib.Nifti1Image(data, grid.affine).as_reoriented(np.array([order, [-1, 1, -1]]).T)
    turned.to_filename(tmp_path / "turned.nii")
    assert np.array_equal(resampled(tmp_path / "turned.nii")[0], data)


@pytest.mark.parametrize("angle", [0, 0.2])
def test_interpolation_is_linear_and_renormalised_in_the_mask(tmp_path, angle):
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(angle), [0.3] * 3) @ AFFINE
    data = brain_map()
    moved, target = resampled(save(tmp_path / "map.nii", np.where(BRAIN, data, np.nan), affine))
    voxels = np.indices(moved.shape).reshape(3, -1).T
    at = nib.affines.apply_affine(np.linalg.solve(affine, target), voxels).T

    def sample(volume, order):
        return map_coordinates(volume.astype(float), at, order=order, mode="grid-constant")

    expected = sample(BRAIN, 0) * sample(data, 1) / np.maximum(sample(BRAIN, 1), 1e-9)
    assert np.mean(np.abs(moved.ravel() - expected) > 1e-3) < 1e-4
    assert np.count_nonzero(moved) * 4**3 == pytest.approx(BRAIN.sum() * 6**3, rel=0.02)


def test_mask_on_another_grid(tmp_path):
    left = BRAIN & (np.indices(BRAIN.shape)[0] < 12)
    finer = np.kron(left, np.ones((3, 3, 3), np.uint8))[::-1]
    affine = nib.affines.from_matvec(np.diag([-2, 2, 2]), AFFINE[:3, 3] + [140, -2, -2])
    mask = save(tmp_path / "mask.nii", finer, affine)
    ((_, support),) = masked(open_maps(save(tmp_path / "map.nii")), mask)
    assert np.array_equal(support, left.ravel("F"))


def test_refuses_what_cannot_be_placed(tmp_path):
    away = AFFINE + np.outer(np.eye(4)[0], np.eye(4)[3]) * 400
    with refusal(InputError, "away.nii", "template", "inside"):
        resampled(save(tmp_path / "away.nii", affine=away))
    with refusal(InputError, "mask.nii", "map.nii", "overlap"):
        resampled(save(tmp_path / "map.nii"), mask=save(tmp_path / "mask.nii", BRAIN, away))
    with refusal(InputError, "bare.nii", "orientation"):
        resampled(save(tmp_path / "bare.nii", affine=None))
    assert not list(tmp_path.glob("*resampled*"))


def test_underlay_is_templateflows_only_once_downloaded(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    cached = save(tmp_path / f"tpl-{SPACE}/tpl-{SPACE}_res-01_T1w.nii.gz")
    assert underlay_file(SPACE) == cached
    cached.write_bytes(b"")
    assert load(underlay_file(SPACE)).shape == (197, 233, 189)
