"""`min_true_share`, against closed testing by brute force and nilearn, and in renewed tables."""

import json
import shutil
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm import cluster_level_inference
from scipy import ndimage, stats

from bids_mixmod import segment_img
from bids_mixmod.analysis.cluster_table import read_largest
from bids_mixmod.analysis.guarantee import ALPHA, hommel_value, min_true_counts
from bids_mixmod.interfaces import BGIM, DerivativesSink

from support import (
    AFFINE,
    BRAIN,
    MNI,
    brain_map,
    clusters,
    lines_with,
    load,
    one,
    peak,
    save,
    save_mesh,
    save_vertices,
    sheet,
    table,
    z_map,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def weak_map():
    """Return a map whose clusters are guaranteed only in part."""
    data = np.random.default_rng(0).normal(size=BRAIN.shape)
    data[4:10, 10:17, 8:14] += 3.5
    data[15:19, 12:17, 8:13] -= 3.5
    return np.float32(data * BRAIN)


def shares(data, **options):
    rows = segment_img(nib.Nifti1Image(data, AFFINE), **options).clusters
    assert rows
    return [row["min_true_share"] for row in rows]


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_is_that_of_closed_testing(seed):
    rng, n = np.random.default_rng(seed), 8
    # With ties, as in a copied map.
    p, owners = rng.choice(rng.random(n) ** 2 * rng.choice([0.03, 0.1]), n), rng.permutation(n) % 3
    sets = [list(s) for size in range(1, n + 1) for s in combinations(range(n), size)]
    unrejected = [s for s in sets if all(np.sort(p[s]) * len(s) > ALPHA * np.arange(1, len(s) + 1))]
    most_null = np.max([np.bincount(owners[s], minlength=3) for s in [[], *unrejected]], axis=0)
    h = hommel_value(p, n)
    assert h == max(map(len, unrejected), default=0)
    assert np.array_equal(min_true_counts(h * p / ALPHA, owners), np.bincount(owners) - most_null)


def assert_agrees_with_nilearn(image):
    result, data = segment_img(image, statistic="z"), image.get_fdata()
    mask = nib.Nifti1Image(np.uint8(data != 0), image.affine)
    cutoffs = dict(zip((-1, 1), result.fits[0].cutoffs(), strict=True))
    theirs = sum(
        cluster_level_inference(
            nib.Nifti1Image(sign * data, image.affine), mask, sign * cutoff, 0.025
        ).get_fdata()
        for sign, cutoff in cutoffs.items()
        if np.isfinite(cutoff)
    )
    assert any(0 < row["min_true_share"] < 1 for row in result.clusters)
    for row in result.clusters:
        voxel = np.rint(np.linalg.solve(image.affine, [*peak(row), 1])[:3]).astype(int)
        assert -1e-12 < theirs[*voxel] - row["min_true_share"] < 1e-6


def test_agrees_with_nilearn():
    assert_agrees_with_nilearn(nib.Nifti1Image(weak_map(), AFFINE))


def test_agrees_with_nilearn_on_a_real_map(real):
    assert_agrees_with_nilearn(nib.load(real / "glm/fsl_zstat1.nii.gz"))


def test_t_values_count_as_their_z():
    t = np.sign(weak_map()) * stats.t.isf(stats.norm.sf(np.abs(weak_map(), dtype=float)), 8)
    assert shares(t, dof=8) == shares(weak_map(), statistic="z")


@pytest.mark.parametrize("options", [{"model": "melodic"}, {"spatial": True}, {"guide": True}])
def test_any_fit_of_a_z_map_has_it(options):
    guide = nib.Nifti1Image(ndimage.gaussian_filter(brain_map(), 1), AFFINE)
    options = {"guide": guide} if "guide" in options else options
    assert 0.2 < shares(weak_map(), statistic="z", **options)[0] < 1


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (brain_map(), {"statistic": "unknown"}),
        (brain_map(), {"statistic": "t"}),
        (50 * brain_map(), {"statistic": "z"}),
        (50 * brain_map(), {"statistic": "z", "model": "melodic"}),
        (brain_map() * (abs(brain_map()) > 2), {"statistic": "z"}),
    ],
)
def test_a_map_without_valid_p_values_has_none(data, options):
    assert set(shares(data, **options)) == {None}


def test_a_surface_has_it_and_keeps_its_table_without_its_mesh(fit_files, tmp_path, out):
    values = np.random.default_rng(0).normal(size=(50, 50)).clip(-2, 2)
    values[5:15, 20:30] += 12
    path = save_vertices(tmp_path / "lh.z.func.gii", values.ravel())
    mesh = "--mesh", save_mesh(tmp_path / "lh.mid.surf.gii", *sheet(50))
    fit_files(path, "-o", out, *mesh, "--no-reports")
    assert [row["min_true_share"] for row in clusters(out)] == ["1"]
    sidecar = one(out, "*_clusters.json")
    sidecar.write_text(sidecar.read_text().replace("min_true_share", "another"))
    assert lines_with(fit_files(path, "-o", out, "--reports-only"), "--mesh", "lh.mid.surf.gii")
    assert [row["min_true_share"] for row in clusters(out)] == ["1"]
    fit_files(path, "-o", out, "--reports-only", *mesh)
    assert "min_true_share" in sidecar.read_text()
    assert [row["min_true_share"] for row in clusters(out)] == ["1"]


def test_the_sink_takes_none_from_another_map(tmp_path, out):
    fit = BGIM(in_file=save(tmp_path / "zstat1.nii", weak_map())).run(cwd=tmp_path)
    files = {k: v for k, v in fit.outputs.get_traitsfree().items() if k != "clusters_file"}
    DerivativesSink(base_directory=out, source_file=z_map(tmp_path / "data"), **files).run(tmp_path)
    assert {row["min_true_share"] for row in clusters(out)} == {"n/a"}


@pytest.mark.slow
def test_a_new_atlas_keeps_it_and_the_peaks_without_the_input(app, tmp_path, out):
    source = z_map(tmp_path / "data", data=weak_map())
    app(tmp_path / "data", out, "participant", "--resolution", "8", "--no-reports")
    before, regions = clusters(out), np.random.default_rng(0).integers(1, 9, (23, 28, 23), "i2")
    affine = nib.load(one(out, "*_dseg.nii.gz")).affine
    source.unlink()
    atlas = save(tmp_path / f"{MNI}_dseg.nii", regions, affine)
    app(tmp_path / "data", out, "participant", "--reports-only", "--atlas", atlas)
    assert float(before[0]["min_true_share"]) > 0
    for old, new in zip(before, clusters(out), strict=True):
        assert {name for name in old if old[name] != new[name]} == {"region", "regions"}
        voxel = np.floor(np.linalg.solve(affine, [*peak(new), 1])[:3] + 0.5).astype(int)
        assert new["region"] == f"label {regions[*voxel]}"


@pytest.mark.slow
def test_an_older_result_gains_it_once_its_input_is_there(app, tmp_path):
    root = shutil.copytree(Path(__file__).parents[1] / "results/format_2", tmp_path / "stored")
    data, out = root / "data", root / "out"
    path, source = one(out, "*task-a*res-10mm*_clusters.tsv"), one(data, "*stat-t*.nii.gz")
    before, atlas = table(path), json.loads(path.with_suffix(".json").read_text())["Atlas"]
    assert read_largest(path, 1)[1][0]["min_true_share"] is None
    images = {image: load(image) for image in out.rglob("*task-a*.nii.gz")}
    command = data, out, "participant", "--reports-only", "--participant-label", "01"
    source.rename(tmp_path / "away")
    app(*command)
    assert table(path) == [row | {"min_true_share": "n/a"} for row in before]
    (tmp_path / "away").rename(source)
    app(*command)
    assert float(table(path)[0]["min_true_share"]) > 0
    assert all(old.items() < new.items() for old, new in zip(before, table(path), strict=True))
    assert json.loads(path.with_suffix(".json").read_text())["Atlas"] == atlas
    assert all(np.array_equal(load(image), values) for image, values in images.items())
