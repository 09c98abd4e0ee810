"""Against a direct least-squares solution, and on networks planted in noise."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import integrate, special, stats

from bids_mixmod.analysis import dual_regression as module
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.confounds import read_confounds
from bids_mixmod.analysis.dual_regression import dual_regression
from bids_mixmod.analysis.group_maps import GroupMaps
from bids_mixmod.errors import InputError
from bids_mixmod.mixture.scores import t_to_z
from bids_mixmod.settings import Settings

from support import (
    AFFINE,
    BRAIN,
    MNI,
    SHAPE,
    assert_valid,
    changed_settings,
    counts,
    func,
    load,
    one,
    refusal,
    save,
    table,
)

MAPS = np.zeros((*SHAPE, 3), np.float32)
MAPS[4:10, 10:17, 8:14, 0] = MAPS[8:18, 12:17, 8:13, 1] = MAPS[9:15, 4:9, 8:14, 2] = 1
BOLD = f"task-rest_{MNI}_desc-preproc_bold.nii.gz"


def simulate(maps=MAPS, brain=BRAIN, volumes=60, seed=0):
    rng = np.random.default_rng(seed)
    motion = rng.normal(size=(volumes, 2))
    signal = (
        maps @ rng.normal(size=(maps.shape[3], volumes))
        + rng.normal(size=(*brain.shape, 2)) @ motion.T / 9
    )
    bold = (
        1e4 + 100 * rng.normal(size=(*brain.shape, 1)) + 2 * signal + rng.normal(size=signal.shape)
    )
    return (bold * brain[..., None]).astype(np.float32), motion


def write_confounds(path, motion):
    lines = [f"{a}\t{b if k else 'n/a'}\t1" for k, (a, b) in enumerate(motion)]
    path.write_text("\n".join(["trans_x\tfd\tflat", *lines]) + "\n")
    return path


@pytest.mark.parametrize("columns", [[], ["trans_x", "fd", "flat", "trans_x"]])
def test_equals_direct_least_squares(tmp_path, monkeypatch, columns):
    monkeypatch.setattr(module, "_BLOCK", 7 * BRAIN.sum() // 2)
    bold, motion = simulate()
    confounds = write_confounds(tmp_path / "c.tsv", motion) if columns else None
    paths = save(tmp_path / "bold.nii", bold), save(tmp_path / "maps.nii", MAPS)
    run = CleanRun(paths[0], Settings(confounds=columns), None, confounds)
    files = dual_regression(run, GroupMaps(paths[1]), tmp_path)

    y = bold[BRAIN].astype(float)
    courses = np.linalg.lstsq(np.c_[MAPS[BRAIN], np.ones(len(y))], y, rcond=None)[0][:3].T
    motion[0, 1] = motion[1:, 1].mean()
    nuisance = np.c_[np.ones(60), motion[:, : len(columns)]]
    clean = courses - nuisance @ np.linalg.lstsq(nuisance, courses, rcond=None)[0]
    written = np.loadtxt(files["timeseries"], skiprows=1)
    np.testing.assert_allclose(written, clean + courses.mean(axis=0), atol=1e-6)
    design = np.c_[stats.zscore(courses), nuisance]
    betas, squares = np.linalg.lstsq(design, y.T, rcond=None)[:2]
    dof = 60 - design.shape[1]
    t = betas / np.sqrt(np.diag(np.linalg.inv(design.T @ design))[:, None] * squares / dof)
    z = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof))
    np.testing.assert_allclose(load(files["maps"])[BRAIN], z[:3].T, atol=1e-4)
    assert not load(files["maps"])[~BRAIN].any()


@pytest.mark.parametrize("t", [3, 45, 80, 1e4])
def test_z_stays_finite_where_p_underflows(t):
    peak = stats.t.logpdf(t, 1000)
    area = integrate.quad(
        lambda x: np.exp(stats.t.logpdf(x, 1000) - peak), t, 2 * t + 30, points=[1.02 * t]
    )[0]
    z = -special.ndtri_exp(peak + np.log(area))
    assert t_to_z(np.array([t, -t, 0.0]), 1000) == pytest.approx([z, -z, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("maps", "shift", "volumes", "cause"),
    [
        (MAPS, 0, 12, ["few", "volumes", 12]),
        (
            np.concatenate([MAPS, MAPS[..., :1] - MAPS[..., 2:]], 3),
            0,
            30,
            ["collinear", "1, 3, 4"],
        ),
        (MAPS, 400, 30, ["maps.nii", "overlap"]),
        (MAPS * np.float32([1, 0, 1]), 0, 30, ["map 2", "constant"]),
    ],
)
def test_clear_errors(tmp_path, maps, shift, volumes, cause):
    bold = save(tmp_path / "bold.nii", simulate(volumes=volumes)[0])
    affine = nib.affines.from_matvec(np.eye(3), [shift, 0, 0]) @ AFFINE
    with refusal(InputError, *cause):
        dual_regression(
            CleanRun(bold, Settings()),
            GroupMaps(save(tmp_path / "maps.nii", maps, affine)),
            tmp_path,
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fd\n1\n2\n", ["2 rows", "3 volumes"]),
        ("fdx\n1\n2\n3\n", ["column", "fd", "fdx"]),
        ("fd\n1\nn/a\n3\n", ["line 3"]),
        ("fd\nn/a\nn/a\nn/a\n", ["line 2"]),
        ("fd\n1,500\n2\n3\n", ["'1,500'"]),
    ],
)
def test_bad_confounds(tmp_path, text, cause):
    (tmp_path / "c.tsv").write_text(text)
    with refusal(InputError, *cause):
        read_confounds(tmp_path / "c.tsv", ["fd"], [True] * 3)


@pytest.mark.parametrize("missing", ["n/a", "", "NaN", "NA"])
def test_leading_missing_values_have_no_effect(tmp_path, missing):
    path = tmp_path / "confounds.tsv"
    path.write_text(f"a\tb\n{missing}\t0\n1\t0\n3\t0\n")
    assert read_confounds(path, ["a"], [True] * 3).ravel().tolist() == [0, -1, 1]


@pytest.mark.slow
def test_app_from_bold_to_group(app, tmp_path, out):
    root, maps = tmp_path / "fmriprep", save(tmp_path / f"{MNI}_maps.nii.gz", MAPS)
    for seed, subject in enumerate(("01", "02")):
        bold, motion = simulate(seed=seed)
        save(func(root, subject, BOLD), bold)
        save(func(root, subject, BOLD.replace(MNI, "space-T1w")), bold[..., :2])
        save(func(root, subject, f"task-rest_{MNI}_desc-brain_mask.nii.gz"), BRAIN)
        write_confounds(func(root, subject, "task-rest_desc-confounds_timeseries.tsv"), motion)
    assert "--group-maps" in app(root, out, "participant", expect=2)
    arguments = root, out, "participant", "--group-maps", maps, "--resolution", "4"
    assert counts(app(*arguments, "--confounds", "fd")).fitted == 2
    assert list(table(one(out / "sub-01", "*_desc-dualreg_timeseries.tsv"))[59]) == [
        f"component_{k}" for k in (1, 2, 3)
    ]
    assert json.loads(one(out / "sub-01", "*dualreg+bgim_dseg.json").read_text())["Confounds"] == [
        "fd"
    ]
    assert changed_settings(app(*arguments, expect=2))["Confounds"][0] == "['fd']"

    regressed = one(out / "sub-01", "*_components.nii.gz").stat().st_mtime_ns
    assert counts(app(*arguments, "--confounds", "fd", "--model", "gim")).fitted == 2
    assert one(out / "sub-01", "*_components.nii.gz").stat().st_mtime_ns == regressed
    app(root, out, "group")
    fractions = load(one(out / "group", "*label-pos_desc-dualreg+bgim+fraction*.nii.gz"))
    assert fractions.max(axis=(0, 1, 2)).tolist() == [1, 1, 1]
    assert_valid(out)


def test_doubt_about_the_space_needs_the_option(app, tmp_path, out):
    for space in (MNI, "space-MNI152NLin2009cAsym"):
        save(func(tmp_path / "data", rest=BOLD.replace(MNI, space)), simulate(volumes=20)[0])
    arguments = (
        tmp_path / "data",
        out,
        "participant",
        "--group-maps",
        save(tmp_path / "m.nii", MAPS),
    )
    assert "--space" in app(*arguments, expect=2)
    assert app(*arguments, "--space", MNI, "--dry-run").count("taken ") == 1


def test_real_networks_planted_in_noise(app, real, tmp_path, out):
    images = nib.concat_images([real / f"group_ica/component{k}.nii.gz" for k in (1, 2, 3, 5)])
    images.to_filename(tmp_path / "networks.nii")
    coarse = images.slicer[::2, ::2, ::2]
    brain, truth = coarse.get_fdata()[..., 0] != 0, coarse.get_fdata() > 4
    save(func(tmp_path / "data", rest=BOLD), simulate(truth / 2, brain, 120)[0], coarse.affine)
    maps = "--group-maps", tmp_path / "networks.nii"
    app(tmp_path / "data", out, "participant", *maps, "--resolution", "native", "--no-reports")
    found = load(one(out, "*_dseg.nii.gz")) == 2
    dice = (
        2
        * (found & truth).sum(axis=(0, 1, 2))
        / (found.sum(axis=(0, 1, 2)) + truth.sum(axis=(0, 1, 2)))
    )
    assert dice.min() >= 0.9
