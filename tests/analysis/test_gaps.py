"""Runs with blank volumes, or with voxels that leave the field of view."""

import json

import numpy as np
import pytest

from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.settings import Settings

from support import BRAIN, MNI, NATIVE, brain_map, func, lines_with, load, one, save, table

RNG = np.random.default_rng(0)
CHANGES = brain_map()[..., None] * RNG.normal(size=30) + RNG.normal(size=(*BRAIN.shape, 30))
BOLD = np.float32((500 + CHANGES) * BRAIN[..., None])
SCRUBBED = [0, 11, 12, 29]


def cleaned(folder, data, mask=None):
    return CleanRun(save(folder / "bold.nii", data), Settings(), mask)


def brain_of(run):
    return np.isin(np.arange(BRAIN.size), run.voxels).reshape(BRAIN.shape, order="F")


@pytest.mark.parametrize(
    "blank",
    [0, np.nan, 500, 500 * BRAIN, BOLD[..., 5] * (np.indices(BRAIN.shape)[2] < 10), -BOLD.mean(3)],
    ids=["zero", "NaN", "constant", "constant brain", "half", "less the mean"],
)
@pytest.mark.parametrize("has_mask", [False, True])
def test_blank_volumes_are_as_good_as_cut_out(tmp_path, blank, has_mask):
    data = BOLD.copy()
    data[..., SCRUBBED] = np.expand_dims(blank, -1)
    run = cleaned(tmp_path, data, save(tmp_path / "mask.nii", BRAIN) if has_mask else None)
    assert run.gaps == {"BlankVolumes": [1, 12, 13, 30]}
    expected = np.delete(BOLD, SCRUBBED, axis=-1).T[:, BRAIN.T]
    assert np.array_equal(np.concatenate(list(run.blocks(10**6))), expected)


@pytest.mark.parametrize("filling", [0, np.nan, 1e-3, -20])
@pytest.mark.parametrize("volumes", [np.s_[:4], np.s_[20:23], np.s_[2:]])
def test_voxels_out_of_view_are_left_out_with_those_that_dim(tmp_path, filling, volumes):
    data = BOLD.copy()
    data[:, :, 19:, volumes] = np.where(BRAIN[:, :, 19:, None], filling, 0)
    data[:, :, 18, volumes] *= 0.6
    kept = (data == BOLD).all(axis=-1) & BRAIN
    run = cleaned(tmp_path, data)
    assert np.array_equal(brain_of(run), kept)
    assert run.gaps == {"VoxelsOutOfView": BRAIN.sum() - kept.sum()}


@pytest.mark.parametrize(
    "data",
    [np.int16(4 * CHANGES), CHANGES + 5, BOLD + RNG.normal(size=BOLD.shape)],
    ids=["no mean", "low mean", "noisy background"],
)
def test_noise_that_reaches_zero_is_kept(tmp_path, data):
    assert cleaned(tmp_path, data).gaps == {}


def test_real_runs_lose_none_of_the_brain(real):
    assert CleanRun(real / "retest/run-4_bold.nii.gz", Settings()).gaps == {}
    run = CleanRun(path := real / "rest/sub-007_bold.nii.gz", Settings())
    mean = load(path).mean(axis=-1).ravel(order="F")
    assert np.isin(np.flatnonzero(mean > mean.mean()), run.voxels).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ica", "dualreg"])
def test_gaps_reach_the_sidecars_and_the_page(app, tmp_path, out, method):
    data, motion = BOLD.copy(), RNG.normal(size=(30, 1))
    data[..., SCRUBBED], data[12, 14, 11, 5] = 0, 0
    cut = np.delete(data, SCRUBBED, axis=-1), np.delete(motion, SCRUBBED, axis=0)
    motion[SCRUBBED] = np.nan
    for subject, (series, column) in {"01": (data, motion), "02": cut}.items():
        save(func(tmp_path / "data", subject, f"task-a_{MNI}_desc-preproc_bold.nii"), series)
        path = func(tmp_path / "data", subject, "task-a_desc-confounds_timeseries.tsv")
        np.savetxt(path, column, header="fd", comments="")
    maps = ("--ica", 1) if method == "ica" else ("--group-maps", save(tmp_path / f"{MNI}_a.nii"))
    said = app(tmp_path / "data", out, *NATIVE, *maps, "--confounds", "fd")
    first, second = (load(one(out / who, "*_components.nii.gz")) for who in ("sub-01", "sub-02"))
    assert np.array_equal(first, second)
    for text in (said, (out / "sub-01.html").read_text("utf-8")):
        assert lines_with(text, "blank", "1, 12, 13, 30")
    for pattern in ("*_components.json", "*_dseg.json"):
        about = json.loads(one(out / "sub-01", pattern).read_text())
        assert (about["BlankVolumes"], about["VoxelsOutOfView"]) == ([1, 12, 13, 30], 1)
    rows = table(one(out / "sub-01", "*_mixing.tsv" if method == "ica" else "*_timeseries.tsv"))
    assert [k for k, row in enumerate(rows) if row["component_1"] == "n/a"] == SCRUBBED
