"""--spatial on surfaces, and where their meshes come from."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from nilearn.datasets import load_fsaverage

from bids_mixmod.images.formats import open_maps

import support
from support import NATIVE, counts, describe, dice, func, lines_with, load, one, sheet, table

POINTS, TRIANGLES = sheet(80)
DISC = np.linalg.norm(POINTS[:, :2] - 60, axis=1) < 32


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty TemplateFlow cache."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def save_mesh(path, points=POINTS, triangles=TRIANGLES):
    return support.save_mesh(path, points, triangles)


def planted(truth):
    return np.float32(2.5 * truth + np.random.default_rng(0).normal(size=truth.size))


def save_map(path, truth=DISC):
    return support.save_vertices(path, planted(truth))


def positive(folder):
    return nib.load(one(folder, "*spatial_dseg.label.gii")).agg_data() == 2


def used(folder):
    sidecar = json.loads(one(folder, "*spatial_dseg.json").read_text())
    return {structure: mesh["Name"] for structure, mesh in sidecar["Meshes"].items()}


@pytest.mark.slow
def test_the_right_mesh_is_picked_and_another_one_makes_the_result_again(app, tmp_path, out):
    root = tmp_path / "data"
    save_map(func(root, rest="task-a_hemi-R_space-fsnative_contrast-c_stat-z_statmap.func.gii"))
    given = [save_mesh(tmp_path / f"hemi-{side}_white.surf.gii") for side in "LR"]
    given.append(save_mesh(tmp_path / "other_hemi-R_white.surf.gii", *sheet(20)))
    command = describe(root), out, *NATIVE, "--spatial", "--mesh", *given
    app(*command)
    assert dice(positive(out), DISC) > 0.93
    assert used(out) == {"CORTEX_RIGHT": "hemi-R_white.surf.gii"}
    assert "hemi-R_white.surf.gii" in (out / "sub-01.html").read_text()
    assert counts(app(*command)).finished == 1
    save_mesh(given[1], 1.2 * POINTS)
    assert counts(app(*command)).fitted == 1


def test_a_freesurfer_surface_serves_a_freesurfer_map(fit_files, tmp_path, out):
    nib.freesurfer.write_geometry(tmp_path / "lh.white", POINTS, TRIANGLES)
    nib.MGHImage(planted(DISC)[:, None, None], np.eye(4)).to_filename(tmp_path / "lh.z.mgh")
    fit_files(tmp_path / "lh.z.mgh", "-o", out, "--spatial", "--mesh", tmp_path / "lh.white")
    assert dice(load(one(out, "*_dseg.nii.gz")).ravel() == 2, DISC) > 0.93


def test_nilearn_supplies_fsaverage5_but_not_for_another_space(fit_files, tmp_path, out):
    points = load_fsaverage()["sphere"].parts["right"].coordinates
    truth = points[:, 2] > 75
    fit_files(save_map(tmp_path / "rh.map.func.gii", truth), "-o", out, "--spatial")
    assert dice(positive(out), truth) > 0.93
    assert used(out) == {"CORTEX_RIGHT": "white_right.gii.gz"}
    other = save_map(tmp_path / "space-onavg_map.func.gii", truth)
    assert lines_with(fit_files(other, "-o", out, "--spatial", expect=1), other, "mesh", "10,242")


@pytest.mark.slow
def test_the_cache_is_used_once_its_mesh_is_downloaded(fit_files, tmp_path, out, cache):
    points, triangles = sheet(203)
    points, triangles = points[:40_962], triangles[triangles.max(axis=1) < 40_962]
    truth = np.linalg.norm(points[:, :2] - 100, axis=1) < 50
    path = save_map(tmp_path / "hemi-L_map.func.gii", truth)
    cached = cache / "tpl-fsaverage/tpl-fsaverage_hemi-L_den-41k_white.surf.gii"
    cached.parent.mkdir(parents=True)
    cached.touch()
    text = fit_files(path, "-o", out, "--spatial", expect=1)
    assert lines_with(text, path, "--mesh", "get fsaverage --density 41k --suffix white")
    save_mesh(cached, points, triangles)
    fit_files(path, "-o", out, "--spatial")
    assert dice(positive(out), truth) > 0.95
    assert not list(out.glob("problems/*"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: [p / "gone.surf.gii"], ["gone.surf.gii"]),
        (lambda p: [save_map(p / "map.surf.gii")], ["map.surf.gii", "vertices", "triangles"]),
        (
            lambda p: [save_mesh(p / "a.surf.gii", triangles=TRIANGLES + 1)],
            ["a.surf.gii", "triangles", "name"],
        ),
        (lambda p: [save_mesh(p / "a.surf.gii", 0 * POINTS)], ["a.surf.gii", "size"]),
        (lambda p: [save_mesh(p / "a.surf.gii", *sheet(9))], ["6,400", "none"]),
        (lambda p: [save_mesh(p / "rh.surf.gii")], ["CORTEX_LEFT"]),
        (
            lambda p: [save_mesh(p / f"lh.{k}.surf.gii") for k in "ab"],
            ["lh.a.surf.gii", "lh.b.surf.gii"],
        ),
    ],
    ids=["missing", "map", "corners", "point", "size", "side", "two"],
)
def test_a_mesh_that_cannot_serve_is_named(fit_files, tmp_path, out, make, message):
    path = save_map(tmp_path / "lh.z.func.gii")
    text = fit_files(path, "-o", out, "--spatial", "--mesh", *make(tmp_path), expect=1)
    assert lines_with(text, *message)


@pytest.mark.slow
def test_cifti_follows_both_meshes_and_its_voxels(fit_files, tmp_path, out):
    rng = np.random.default_rng(1)
    vertices, voxels = (
        np.flatnonzero(POINTS[:, 1] > 10),
        rng.permutation(np.argwhere(np.ones((18,) * 3))),
    )
    axis = BrainModelAxis(
        "thalamus_left", voxels, affine=np.diag([2, 2, 2, 1]), volume_shape=(18,) * 3
    )
    for side in ("right", "left"):
        axis += BrainModelAxis.from_surface(vertices, len(POINTS), f"cortex_{side}")
    parts = np.linalg.norm(voxels - 8, axis=1) < 6, 0 * DISC[vertices], DISC[vertices]
    truth, path = np.concatenate(parts) > 0, tmp_path / "zstat.dscalar.nii"
    nib.Cifti2Image(planted(truth)[None], (ScalarAxis(["a"]), axis)).to_filename(path)
    given = [save_mesh(tmp_path / f"{side}h.surf.gii") for side in "lr"]
    fit_files(path, "-o", out, "--spatial", "--mesh", *given)
    found = load(one(out, "*.dlabel.nii"))[0] == 2
    inside, right, left = np.split(found, np.cumsum([part.size for part in parts[:2]]))
    assert min(dice(inside, parts[0]), dice(left, parts[2])) > 0.9
    assert right.mean() < 0.002


def test_real_greyordinates_on_their_real_meshes(fit_files, real, tmp_path, out):
    dense = open_maps(real / "cifti/melodic_oIC_d9.dscalar.nii")
    network = next(iter(dense))
    truth = network > np.quantile(network, 0.95)
    with dense.writer_for_new_maps(
        path := tmp_path / "zstat.dscalar.nii", dense.labels[:1]
    ) as append:
        append(planted(truth) - 0.5 * truth)
    fit_files(path, "-o", out, "--spatial", "--mesh", *sorted(real.glob("surfaces/*.gii")))
    assert dice(load(one(out, "*.dlabel.nii"))[0] == 2, truth) > 0.88
    assert float(table(one(out, "*_metrics.tsv"))[0]["effect_positive"]) == pytest.approx(
        2, abs=0.1
    )
