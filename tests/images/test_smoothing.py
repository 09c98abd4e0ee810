"""Smoothing on grids and along meshes, and what is recorded of the meshes."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from cifti_smoothing import compare
from nibabel.cifti2 import BrainModelAxis, ScalarAxis, SeriesAxis
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull, Delaunay

from bids_mixmod.errors import InputError
from bids_mixmod.images.formats import open_dense
from bids_mixmod.images.smoothing import Smoother
from bids_mixmod.interfaces import BGIM, ICA, DerivativesSink, DualRegression
from bids_mixmod.spatial.vertices import diffusion

from support import (
    counts,
    func,
    lines_with,
    load,
    one,
    refusal,
    reused_reductions,
    save,
    save_mesh,
    sheet,
)

FWHM_PER_SD = np.sqrt(8 * np.log(2))
POINTS, TRIANGLES = sheet(24)
#: One row of the left sheet is missing, as a medial wall is.
LEFT = np.flatnonzero(POINTS[:, 0] != 20)
AFFINE = np.diag([2.0, 3, 4, 1])
UPPER = np.indices((8, 6, 5))[0] > 3
BRAIN = (
    BrainModelAxis.from_surface(LEFT, len(POINTS), "CortexLeft")
    + BrainModelAxis.from_mask(UPPER, "ThalamusLeft", AFFINE)
    + BrainModelAxis.from_surface(np.arange(len(POINTS)), len(POINTS), "CortexRight")
    + BrainModelAxis.from_mask(~UPPER, "ThalamusRight", AFFINE)
)
MAPS = np.random.default_rng(0).laplace(size=(2, len(BRAIN))) ** 3


def save_cifti(path, values, axis):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(np.float32(values), (axis, BRAIN)).to_filename(path)
    return path


def save_run(root, subject="01"):
    rng = np.random.default_rng(int(subject))
    values = rng.normal(size=(30, 2)) @ MAPS + rng.normal(900, 3, (30, len(BRAIN)))
    path = func(root, subject, "task-a_space-fsLR_bold.dtseries.nii")
    return save_cifti(path, values, SeriesAxis(0, 2, 30))


def scipys(values, mask, sds):
    whole = np.zeros(mask.shape)
    whole[mask] = values
    sums, weights = (gaussian_filter(1.0 * v, sds, mode="constant")[mask] for v in (whole, mask))
    return sums / weights


@pytest.fixture
def mesh(tmp_path):
    return save_mesh(tmp_path / "sheet.surf.gii", POINTS, TRIANGLES)


@pytest.fixture
def maps(tmp_path):
    return save_cifti(tmp_path / "maps/networks.dscalar.nii", MAPS, ScalarAxis(["a", "b"]))


@pytest.mark.parametrize("fwhm", [0.01, 2, 6, 50])
def test_a_volume_equals_scipys(tmp_path, fwhm):
    rng = np.random.default_rng(0)
    mask = rng.random((9, 20, 37)) < 0.6
    image = open_dense(save(tmp_path / "mask.nii", mask, AFFINE))
    voxels, values = np.flatnonzero(mask.T), rng.normal(size=mask.sum())
    expected = scipys(values, mask.T, fwhm / FWHM_PER_SD / np.array([4, 3, 2]))
    np.testing.assert_allclose(Smoother(image, voxels, fwhm)(values[None])[0], expected, atol=2e-6)


@pytest.mark.parametrize(("spacing", "fwhm"), [(0.5, 3), (2, 1), (2, 6), (2, 15), (4, 20)])
def test_the_width_is_right_on_a_stretched_irregular_bent_mesh(spacing, fwhm):
    flat = np.argwhere(np.ones((41, 41))) - 20.0
    flat += np.random.default_rng(0).uniform(-0.25, 0.25, flat.shape)
    triangles, flat = Delaunay(flat).simplices, flat * [spacing, 1.8 * spacing]
    # Rolled up, which changes no distance along it.
    angles = flat[:, 0] / (radius := 7 * spacing)
    points = np.c_[radius * np.cos(angles), radius * np.sin(angles), flat[:, 1]]
    walk, steps = diffusion(points, triangles, sd := fwhm / FWHM_PER_SD)
    kernel = np.eye(1, len(flat), centre := len(flat) // 2)[0]
    for _ in range(steps):
        kernel = kernel @ walk
    offsets = (flat - flat[centre]) / sd
    assert kernel.sum() == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(kernel @ offsets, 0, atol=0.01)
    widths = np.sqrt(np.linalg.eigvalsh((kernel * offsets.T) @ offsets))
    # A kernel that is narrower than an edge depends on the few triangles around its vertex.
    np.testing.assert_allclose(widths, 1, atol=0.05 if fwhm > spacing else 0.12)


def test_triangles_without_area_do_no_harm():
    points = POINTS.copy()
    points[100], points[300] = points[101], points[301] + 1e-7
    walk, steps = diffusion(points, TRIANGLES, 3)
    assert steps < 2 * diffusion(POINTS, TRIANGLES, 3)[1]
    assert np.abs(np.linalg.eigvals(walk.toarray())).max() < 1 + 1e-5


def test_nothing_leaks_between_structures_or_across_a_wall(maps, mesh):
    pieces = np.unique(BRAIN.name, return_inverse=True)[1] + 1.0
    pieces[: LEFT.size][POINTS[LEFT, 0] > 20] = 7
    # The right sheet's wall is in the file, and outside the mask.
    right = np.flatnonzero(BRAIN.name == "CIFTI_STRUCTURE_CORTEX_RIGHT")
    pieces[right[POINTS[:, 1] > 10]] = 9
    voxels = np.setdiff1d(np.arange(len(BRAIN)), right[POINTS[:, 1] == 10])
    values = np.array([pieces, MAPS[0]])[:, voxels]
    smoothed = Smoother(open_dense(maps), voxels, 12, [mesh])(values)
    np.testing.assert_allclose(smoothed[0], values[0], rtol=1e-5)
    thalamus = slice(LEFT.size, LEFT.size + UPPER.sum())
    expected = scipys(values[1, thalamus], UPPER, 12 / FWHM_PER_SD / np.diag(AFFINE)[:3])
    np.testing.assert_allclose(smoothed[1, thalamus], expected, atol=1e-5)


@pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Connectome Workbench")
def test_agrees_with_workbench(real, tmp_path):
    found = list(compare(real / "cifti/melodic_oIC_d9.dscalar.nii", 6, tmp_path, n_noise=30))
    assert len(found) == 3
    for on_maps, on_noise, fwhm, workbenchs in found:
        assert on_maps > 0.999 and on_noise > 0.99
        assert fwhm == pytest.approx(workbenchs, rel=0.02) and fwhm == pytest.approx(6, rel=0.06)


def test_a_sphere_is_no_mesh_to_smooth_along(maps, tmp_path):
    points = np.random.default_rng(0).normal(size=POINTS.shape)
    points *= 100 / np.linalg.norm(points, axis=1, keepdims=True)
    sphere = save_mesh(tmp_path / "ball.surf.gii", points, ConvexHull(points).simplices)
    for given in ([], [sphere]):
        with refusal(InputError, maps, len(POINTS), "--smooth", "sphere", "--mesh"):
            Smoother(open_dense(maps), np.arange(len(BRAIN)), 6, given)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["regression", "ica", "group"])
def test_results_follow_the_mesh(app, tmp_path, out, maps, mesh, job):
    bold = save_run(root := tmp_path / "data")
    method = ("--group-maps", maps) if job == "regression" else ("--ica", 2)
    run = root, out, "group" if job == "group" else "participant", *method, "--smooth", 6
    assert lines_with(app(*run, expect=1), bold.name, "--smooth", "--mesh")
    app(*run, "--mesh", mesh)
    before = load(made := one(out, "*_components.dscalar.nii")).copy()
    assert mesh.name in one(out, "*_components.json").read_text()
    page = one(out, "group_ica.html" if job == "group" else "sub-01.html").read_text("utf-8")
    assert lines_with(page, "smoothed", "cortical mesh", "6 mm")
    run = *run, "--mesh", mesh, "--no-reports"
    assert counts(app(*run)).finished == 1
    save_mesh(mesh, 2 * POINTS, TRIANGLES)
    assert counts(text := app(*run)).fitted == 1 and not reused_reductions(text)
    assert not np.allclose(load(made), before, atol=0.1)


@pytest.mark.parametrize("node", [DualRegression, ICA])
def test_the_sink_records_a_nodes_mesh(tmp_path, out, maps, mesh, monkeypatch, node):
    monkeypatch.chdir(tmp_path)
    bold = save_run(tmp_path / "data")
    own = {"n_components": 2} if node is ICA else {"group_maps": maps}
    made = node(in_file=bold, smooth=6, mesh_files=[mesh], **own).run().outputs.maps_file
    fitted = BGIM(in_file=made).run().outputs.get_traitsfree()
    DerivativesSink(base_directory=out, source_file=bold, **fitted).run()
    meshes = json.loads(one(out, "*_metrics.json").read_text())["SmoothingMeshes"]
    assert [own["Name"] for own in meshes.values()] == [mesh.name] * 2
