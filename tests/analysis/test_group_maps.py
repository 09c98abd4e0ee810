"""Atlases and CIFTI files as group maps, and real runs."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis, SeriesAxis

from bids_mixmod.analysis import dual_regression as module
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.dual_regression import dual_regression
from bids_mixmod.analysis.group_maps import GroupMaps
from bids_mixmod.settings import Settings

from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    SHAPE,
    assert_valid,
    counts,
    func,
    group_counts,
    lines_with,
    load,
    one,
    save,
    table,
)

ATLAS = np.zeros(SHAPE, np.int16)
ATLAS[4:10, 10:17, 8:14], ATLAS[12:18, 12:17, 8:13], ATLAS[9:15, 4:9, 8:14] = 3, 17, 1001
ONE_HOT = np.stack([code == ATLAS for code in (3, 17, 1001)], -1).astype(np.float32)
RNG = np.random.default_rng(0)
BOLD = 500 + ONE_HOT @ RNG.normal(size=(3, 60)) + RNG.normal(size=(*SHAPE, 60))
BOLD = (BOLD * BRAIN[..., None]).astype(np.float32)
RUN = f"task-a_{MNI}_desc-preproc_bold.nii"


def regressed(folder, name, maps, affine=AFFINE):
    path = save(folder / name / f"{name}.nii", maps, affine)
    return dual_regression(
        CleanRun(save(folder / "bold.nii", BOLD), Settings()), GroupMaps(path), path.parent
    )


@pytest.mark.parametrize("most_doubles", [2**26, 0])
def test_an_atlas_equals_a_map_for_each_label(tmp_path, monkeypatch, most_doubles):
    expected = regressed(tmp_path, "maps", ONE_HOT)
    monkeypatch.setattr(module, "_MOST_DOUBLES", most_doubles)
    finer = np.kron(ATLAS, np.ones((3, 3, 3), np.int16))[::-1, ..., None]
    affine = nib.affines.from_matvec(np.diag([-2, 2, 2]), AFFINE[:3, 3] + [140, -2, -2])
    found = regressed(tmp_path, "networks", finer, affine)
    for role in ("maps", "weights"):
        np.testing.assert_allclose(load(found[role]), load(expected[role]), atol=1e-4)


def test_an_atlas_of_the_whole_brain_gives_the_labels_means(tmp_path):
    whole = np.where(ATLAS, ATLAS, 2000) * BRAIN
    courses = np.loadtxt(regressed(tmp_path, "a_dseg", whole)["timeseries"], skiprows=1)
    means = [BOLD[whole == code].mean(axis=0, dtype=float) for code in (3, 17, 1001, 2000)]
    np.testing.assert_allclose(courses.T, means)


def test_what_is_no_atlas(tmp_path):
    smooth = np.exp(-(((np.indices(SHAPE) - 12) / 7) ** 2).sum(axis=0))
    for data in (np.rint(100 * smooth), ATLAS > 0, np.rint(9 * smooth - 3), smooth):
        assert not GroupMaps(save(tmp_path / "map.nii", data)).codes
    with pytest.raises(ValueError, match="nearest neighbour"):
        GroupMaps(save(tmp_path / "a_dseg.nii", ATLAS * smooth))


@pytest.mark.slow
def test_labels_are_named_and_may_miss_the_brain(app, tmp_path, out):
    save(func(tmp_path / "data", rest=RUN), BOLD)
    atlas = ATLAS.copy()
    atlas[0, 0, 0] = 5
    path = save(tmp_path / f"atlas-a_{MNI}_dseg.nii.gz", atlas)
    (tmp_path / f"atlas-a_{MNI}_dseg.tsv").write_text("index\tname\n17\tVisual\n3\t<b>\n")
    app(tmp_path / "data", out, "participant", "--group-maps", path, "--resolution", 5)
    rows = table(one(out, "*_metrics.tsv"))
    assert [row["name"] for row in rows] == ["<b>", "label 5", "Visual", "label 1001"]
    assert [row["flags"] for row in rows] == ["n/a", "empty", "n/a", "n/a"]
    assert table(one(out, "*_timeseries.tsv"))[0]["component_2"] == "n/a"
    assert_valid(out)


def greyordinates(vertices, mesh):
    voxels = BrainModelAxis.from_mask(np.ones((5, 5, 4), bool), "ThalamusLeft", AFFINE)
    return BrainModelAxis.from_surface(vertices, mesh, "CortexLeft") + voxels


@pytest.fixture
def dense(tmp_path):
    """Two participants' runs on a mesh with a medial wall, at two densities."""
    size = BRAIN.sum()
    for subject in ("01", "02"):
        for den, mesh in (("91k", size), ("170k", 2 * size)):
            rest = f"task-a_space-fsLR_den-{den}_bold.dtseries.nii"
            (path := func(tmp_path / "data", subject, rest)).parent.mkdir(
                parents=True, exist_ok=True
            )
            axes = SeriesAxis(0, 2000, 60), greyordinates(np.arange(100, size), mesh)
            image = nib.Cifti2Image(BOLD[BRAIN].T, axes)
            image.header.get_index_map(0).series_exponent = -3
            image.to_filename(path)
        save(func(tmp_path / "data", subject, RUN), BOLD)
    return tmp_path / "data", greyordinates(np.arange(100, size), size)


@pytest.mark.slow
def test_cifti_equals_the_same_values_as_a_volume(app, dense, tmp_path, out):
    root, brain = dense
    maps = tmp_path / "melodic_IC.dscalar.nii"
    nib.Cifti2Image(ONE_HOT[BRAIN].T, (ScalarAxis(list("abc")), brain)).to_filename(maps)
    run = "participant", "--group-maps", maps, "--high-pass", 100
    assert counts(app(root, out, *run)).fitted == 2
    assert counts(app(root, out, *run, "--model", "gim")).fitted == 2
    (root / "bold.json").write_text('{"RepetitionTime": 2}')
    volume = "--group-maps", save(tmp_path / f"{MNI}_maps.nii", ONE_HOT), "--high-pass", 100
    app(root, tmp_path / "volume", *NATIVE, *volume, "--no-reports")
    for name in ("*_components", "*_stat-effect_*"):
        image = nib.load(path := one(out / "sub-01", f"{name}.dscalar.nii"))
        assert image.header.get_axis(1) == brain
        assert image.header.get_axis(0).name.tolist() == list("abc")
        expected = load(one(tmp_path / "volume/sub-01", f"{name}.nii.gz"))[BRAIN].T
        np.testing.assert_allclose(image.get_fdata(), expected, atol=1e-5)
        if shutil.which("wb_command"):
            subprocess.run(["wb_command", "-cifti-stats", path, "-reduce", "MAX"], check=True)
    assert group_counts(app(root, out, "group")).maps == 4
    assert_valid(out)


@pytest.mark.slow
def test_a_cortical_atlas_with_its_medial_wall(app, dense, tmp_path, out):
    (root, _), size = dense, BRAIN.sum()
    labels = np.r_[np.zeros(100), ATLAS[BRAIN][:-100]]
    names = {code: (f"n{code}", (1, 1, 1, 1)) for code in (0, 3, 17, 1001)}
    path = tmp_path / "atlas.dlabel.nii"
    for mesh, expected in ((size + 1, 2), (size, 0)):
        cortex = BrainModelAxis.from_surface(np.arange(size), mesh, "CortexLeft")
        nib.Cifti2Image(labels[None], (LabelAxis(["a"], names), cortex)).to_filename(path)
        text = app(root, out, "participant", "--group-maps", path, "--no-reports", expect=expected)
        assert bool(lines_with(text, "mesh", "vertices")) == bool(expected)
    assert [r["name"] for r in table(one(out / "sub-01", "*_metrics.tsv"))] == [
        "n3",
        "n17",
        "n1001",
    ]
    found = load(one(out / "sub-01", "*.dlabel.nii")) == 2
    assert np.mean(found == ONE_HOT[BRAIN].T) > 0.995


@pytest.mark.parametrize("resolution", ["native", "4"])
def test_empty_networks_of_short_real_runs_are_flagged(app, real, tmp_path, out, resolution):
    nib.concat_images(sorted(real.glob("group_ica/component*"))).to_filename(tmp_path / "maps.nii")
    mask = real / "templates/tpl-MNI152NLin6Asym_res-02_desc-brain_mask.nii.gz"
    for path in real.glob("rest/*_bold.nii.gz"):
        (bold := func(tmp_path / "data", path.name[4:7], f"{RUN}.gz")).parent.mkdir(parents=True)
        bold.symlink_to(path)
    (tmp_path / f"data/{MNI}_desc-brain_mask.nii.gz").symlink_to(mask)
    options = "--group-maps", tmp_path / "maps.nii", "--resolution", resolution, "--no-reports"
    app(tmp_path / "data", out, "participant", *options)
    rows = [row for path in out.rglob("*_metrics.tsv") for row in table(path)]
    flagged = np.array(["nearly_empty" in row["flags"] for row in rows])
    active = np.array([float(row["fraction_positive"]) for row in rows])
    assert (active < 0.005).sum() >= 5 and flagged[active < 0.005].all()
    assert (active > 0.01).sum() >= 5 and not flagged[active > 0.01].any()


def test_the_task_network_returns_in_real_runs(app, real, tmp_path, out):
    for run in (2, 3):
        bold = func(tmp_path / "data", rest=f"task-a_run-{run}_desc-preproc_bold.nii.gz")
        bold.parent.mkdir(parents=True, exist_ok=True)
        bold.symlink_to(real / f"retest/run-{run}_bold.nii.gz")
    maps = real / "retest/run-1_melodic_IC.nii.gz"
    cleaning = "--smooth", 6, "--high-pass", 100, "--space", "func", "--no-reports"
    app(tmp_path / "data", out, "participant", "--group-maps", maps, *cleaning)
    task = load(real / "retest/fwhm-6_zstat.nii.gz").sum(axis=3)
    network = np.argmax(np.corrcoef(task.ravel(), load(maps).reshape(-1, 30).T)[0, 1:])
    first, second = (load(path)[..., network] == 2 for path in out.rglob("*_dseg.nii.gz"))
    assert 2 * (first & second).sum() / (first.sum() + second.sum()) > 0.55
    assert np.median(task[first]) > np.percentile(task[task != 0], 90)
