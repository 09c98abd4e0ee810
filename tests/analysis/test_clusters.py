"""Tables of clusters, against nilearn, SciPy and Workbench, and --min-cluster-size."""

import json
import shutil
import subprocess
import warnings
from collections import defaultdict

import nibabel as nib
import numpy as np
import pytest
from nilearn.datasets import load_sample_motor_activation_image
from nilearn.reporting import get_clusters_table
from nipype import Node
from scipy import ndimage

from bids_mixmod.analysis.adjacency import Voxels
from bids_mixmod.analysis.cluster_table import COLUMNS
from bids_mixmod.analysis.clusters import find_clusters
from bids_mixmod.images.grid import MNI_WORLD, Grid
from bids_mixmod.interfaces import BGIM, DerivativesSink

from support import (
    AFFINE,
    BRAIN,
    NATIVE,
    brain_map,
    clusters,
    counts,
    lines_with,
    load,
    one,
    peak,
    results,
    save,
    save_mesh,
    save_vertices,
    sheet,
    table,
    z_map,
)

POINTS, TRIANGLES = sheet(50)


def smooth_map(seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=BRAIN.shape), 0.8)
    return np.float32(noise / noise.std() + 0.7 * ndimage.gaussian_filter(brain_map(), 1)) * BRAIN


def assert_agrees_with_nilearn(folder):
    image = nib.load(one(folder, "*thresholded_statmap.nii.gz"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = get_clusters_table(image, 1e-6, two_sided=True).to_numpy().tolist()
    theirs = []
    for _, *point, value, size in rows:
        theirs += [(size, [])] if size != "" else []
        theirs[-1][1].append([*point, value])
    ours = {round(float(row["peak_value"]), 5): row for row in clusters(folder)}
    assert len(clusters(folder)) == len(ours) == len(theirs) > 3
    for size, peaks in theirs:
        row = ours[min(ours, key=lambda value: abs(value - peaks[0][3]))]
        assert row["sign"] == ("positive" if peaks[0][3] > 0 else "negative")
        assert float(row["volume_mm3"]) == pytest.approx(size, abs=1, rel=1e-5)
        names = [f"subpeak{k}_" for k in (1, 2, 3) if row[f"subpeak{k}_x"] != "n/a"]
        found = [[*peak(row), row["peak_value"]]]
        found += [[*peak(row, name), row[f"{name}value"]] for name in names]
        # nilearn may list a sub-peak within 8 mm of a higher one, in place of the next.
        apart = []
        for point in np.array(peaks):
            apart += [point] * all(np.linalg.norm((point - p)[:3]) > 8 for p in apart)
        found = found if len(apart) == len(peaks) else found[: len(apart)]
        np.testing.assert_allclose(np.array(found, float), apart, atol=0.006)


def test_agrees_with_nilearn(fit_files, tmp_path, out):
    fit_files(save(tmp_path / "zstat1.nii", smooth_map()), "-o", out, "--no-reports")
    assert_agrees_with_nilearn(out)


@pytest.mark.parametrize(
    "name", ["glm/fsl_zstat1", "group_ica/component4", "task/single/spm_auditory_t"]
)
def test_agrees_with_nilearn_on_real_maps(fit_files, real, out, name):
    fit_files(real / f"{name}.nii.gz", "-o", out, "--no-reports")
    assert_agrees_with_nilearn(out)


@pytest.mark.parametrize("seed", range(8))
def test_finds_the_groups_that_scipy_finds(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 25, 3))
    labels = rng.choice(4, shape, p=rng.dirichlet([1, 2, 3, 2]))
    found = find_clusters(Voxels(Grid(shape, AFFINE, MNI_WORLD)), labels.ravel("F"))
    (positive, count), (negative, others) = (ndimage.label(labels == code) for code in (2, 3))
    truth = (positive + (negative + count) * (negative > 0)).ravel("F")[found.members]
    assert len(set(zip(truth, found.owners, strict=True))) == found.volumes.size == count + others


def test_the_table_sums_up_the_images(fit_files, tmp_path, out):
    data = np.stack([smooth_map(), 0 * smooth_map(), smooth_map(1)], axis=-1)
    fit_files(save(tmp_path / "map.nii", data), "-o", out, "--no-reports", "--statistic", "z")
    rows, labels = clusters(out), load(one(out, "*_dseg.nii.gz"))
    posterior = sum(load(path) for path in out.glob("*_probseg.nii.gz"))
    assert list(rows[0]) == list(COLUMNS)
    assert COLUMNS.keys() <= json.loads(one(out, "*_clusters.json").read_text()).keys()
    assert {row["component"] for row in rows} == {"1", "3"}
    for row in rows:
        voxel = tuple(np.rint(np.linalg.solve(AFFINE, [*peak(row), 1])[:3]).astype(int))
        own = labels[..., int(row["component"]) - 1]
        groups = ndimage.label(own == own[voxel])[0]
        inside = posterior[..., int(row["component"]) - 1][groups == groups[voxel]]
        assert (int(row["n_voxels"]), float(row["volume_mm3"])) == (inside.size, 216 * inside.size)
        assert float(row["mean_posterior"]) == pytest.approx(inside.mean(), abs=2e-6)
        assert float(row["expected_false_share"]) == pytest.approx(1 - inside.mean(), abs=2e-6)
    sizes = [int(row["n_voxels"]) for row in rows if row["component"] == "3"]
    assert sizes == sorted(sizes, reverse=True)


def test_a_clipped_map_gives_one_table_however_it_is_stored(fit_files, tmp_path):
    image = nib.load(load_sample_motor_activation_image())
    image.to_filename(tmp_path / "a.nii")
    image.as_reoriented([[2, 1], [0, -1], [1, -1]]).to_filename(tmp_path / "b.nii")
    for name in "ab":
        fit_files(tmp_path / f"{name}.nii", "-o", tmp_path / name, "--no-reports")
    assert clusters(tmp_path / "a") == clusters(tmp_path / "b")
    # The left hand's area is a plateau, whose middle nilearn puts at (39, -22, 55).
    assert np.linalg.norm(np.subtract(peak(clusters(tmp_path / "a")[0]), (39, -22, 55))) < 4


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--spatial",), ("--fdr", "0.2")], ids=str)
def test_small_clusters_are_dropped(fit_files, tmp_path, options):
    speck = 6 * (brain_map(5) == brain_map(5)[12, 3, 10])
    path = save(tmp_path / "sub-01" / "zstat1.nii", smooth_map() + speck)
    whole, kept = tmp_path / "whole", tmp_path / "kept"
    fit_files(path, "-o", whole, *options, "--no-reports")
    sizes = sorted({float(row["volume_mm3"]) for row in clusters(whole)})
    fit_files(path, "-o", kept, *options, "--min-cluster-size", sizes[1])
    assert clusters(kept) == [r for r in clusters(whole) if float(r["volume_mm3"]) >= sizes[1]]

    before, after = (load(one(folder, "*_dseg.nii.gz")) for folder in (whole, kept))
    assert set(after[before != after]) == {1}
    assert np.array_equal(load(one(kept, "*thresholded*.nii.gz")) != 0, after > 1)
    assert np.array_equal(*(load(one(f, "*label-pos*.nii.gz")) for f in (whole, kept)))
    (row,) = table(one(kept, "*_metrics.tsv"))
    noise = 1 - sum(load(path) for path in kept.glob("*_probseg.nii.gz"))
    assert (int(row["n_positive"]), int(row["n_negative"])) == (
        np.sum(after == 2),
        np.sum(after == 3),
    )
    assert float(row["estimated_fdr"]) == pytest.approx(noise[after > 1].mean(), abs=1e-6)
    for sidecar in (path for path in kept.glob("zstat1*.json") if "fits" not in path.name):
        assert json.loads(sidecar.read_text())["MinClusterSize"] == sizes[1]
    assert lines_with((kept / "report.html").read_text("utf-8"), f"{sizes[1]:g} mm³", "removed")
    assert "ignores" in fit_files(path, "-o", kept, "--reports-only", "--min-cluster-size", 9)
    assert "MinClusterSize" in fit_files(path, "-o", kept, *options, expect=2)


@pytest.mark.parametrize("size", ["-1", "nan", "inf", "ten"])
def test_a_size_must_be_a_volume(fit_files, out, size):
    assert "cubic millimetres" in fit_files("a", "-o", out, f"--min-cluster-size={size}", expect=2)


@pytest.fixture
def surface(tmp_path):
    """A z map with squares of 10 and of 3 vertices a side, and its mesh."""
    values = np.random.default_rng(0).normal(size=(50, 50)).clip(-2, 2)
    values[5:15, 20:30] += 12
    values[30:33, 10:13] -= 12
    values[8, 24] = 20
    mesh = save_mesh(tmp_path / "lh.mid.surf.gii", POINTS, TRIANGLES)
    return save_vertices(tmp_path / "lh.z.func.gii", values.ravel()), mesh


@pytest.mark.slow
def test_clusters_follow_a_mesh(fit_files, surface, tmp_path, out):
    path, mesh = surface
    assert lines_with(fit_files(path, "-o", out), "clusters", "--mesh")
    assert lines_with((out / "report.html").read_text(), "no mesh")
    assert clusters(out) == []
    assert counts(fit_files(path, "-o", out, "--mesh", mesh)).finished == 1
    large, small = clusters(out)
    assert (large["area_mm2"], small["area_mm2"], large["volume_mm3"]) == ("400", "36", "n/a")
    assert (peak(large), large["vertex"], large["structure"]) == ((16, 48, 0), "424", "CORTEX_LEFT")

    # The small square is 90 mm³ of cortex.
    for size, count in (("90", 2), ("91", 1)):
        fit_files(path, "-o", tmp_path / size, "--mesh", mesh, "--min-cluster-size", size)
        assert len(clusters(tmp_path / size)) == count
    assert "--mesh" in fit_files(path, "-o", tmp_path / "no", "--min-cluster-size", "9", expect=1)


def test_an_unknown_hemisphere_gives_no_coordinates(fit_files, surface, tmp_path, out):
    fit_files(surface[0].rename(tmp_path / "z.func.gii"), "-o", out, "--mesh", surface[1])
    assert [clusters(out)[0][column] for column in ("x", "vertex")] == ["n/a", "424"]


def test_cifti_agrees_with_workbench(fit_files, real, tmp_path, out):
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    left, right = (real / f"surfaces/conte69_32k_{side}h.surf.gii" for side in "lr")
    fit_files(real / "cifti/melodic_oIC_d9.dscalar.nii", "-o", out, "--mesh", left, right)
    assert "conte69_32k_lh" in (out / "report.html").read_text("utf-8")
    found = tmp_path / "found.dscalar.nii"
    command = [
        "-cifti-find-clusters",
        one(out, "*thresholded*.nii"),
        *["0", "0", "0", "0", "COLUMN"],
        found,
    ]
    subprocess.run(
        ["wb_command", *command, "-left-surface", left, "-right-surface", right], check=True
    )
    image, sizes = nib.load(found), defaultdict(list)
    for row in clusters(out):
        sizes[row["sign"], int(row["component"]), row["structure"]].append(int(row["n_voxels"]))
    for name, places, model in image.header.get_axis(1).iter_structures():
        for number, groups in enumerate(image.get_fdata()[:, places], 1):
            if "CORTEX" not in name:  # Workbench parts a few voxels that share a face.
                volume = np.zeros(model.volume_shape, bool)
                volume[tuple(model.voxel[groups > 0].T)] = True
                groups = ndimage.label(volume)[0]
            theirs = sorted(np.unique(groups[groups > 0], return_counts=True)[1])
            assert sorted(sizes["positive", number, name[len("CIFTI_STRUCTURE_") :]]) == theirs


@pytest.mark.slow
def test_a_lost_table_comes_back_without_a_new_fit(app, tmp_path, out):
    z_map(tmp_path / "data", data=smooth_map())
    app(tmp_path / "data", out, *NATIVE)
    before, path = results(out), one(out, "*_clusters.tsv")
    for damage in (path.unlink, lambda: path.write_text("component\n")):
        damage()
        assert counts(app(tmp_path / "data", out, *NATIVE)).finished == 1
        assert results(out) == before


def test_the_sink_lists_the_clusters_if_it_is_not_given_them(tmp_path, out):
    source = z_map(tmp_path / "data", data=smooth_map())
    fit = Node(BGIM(in_file=source, min_cluster_size=400), "fit", base_dir=tmp_path).run().outputs
    roles = ("positive", "negative", "thresholded", "labels", "metrics", "fits")
    files = {f"{role}_file": getattr(fit, f"{role}_file") for role in roles}
    DerivativesSink(base_directory=out, source_file=source, **files).run(cwd=tmp_path)
    assert clusters(out) == table(tmp_path / fit.clusters_file)
    assert min(float(row["volume_mm3"]) for row in clusters(out)) >= 432
