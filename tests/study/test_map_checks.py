"""Each participant's map is checked against the others', and no real study gets a false alarm."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from bids_mixmod.interfaces import DualRegression, GroupTest

import resting
from support import AFFINE, lines_with, load, one, save, sidecar, table, written_by_test


def summary(files, folder, **inputs):
    outputs = GroupTest(in_files=files, **inputs).run(cwd=folder).outputs
    return json.loads(Path(outputs.summary_file).read_text())


@pytest.mark.parametrize(
    ("change", "facts"),
    [
        (lambda v: 100 * v[2], ["sub-03", "scale"]),
        (lambda v: v[2] / 10, ["sub-03", "scale"]),
        (lambda v: v[2] + 50, ["sub-03", "scale"]),
        (lambda v: np.ones_like(v[2]), ["sub-03", "one value"]),
        (lambda v: v[2] * (v[2] > 1), ["sub-03", "voxels"]),
        (lambda v: v[6], ["sub-03 and sub-07", "same map"]),
        (lambda v: np.round(0.5 - 2 * v[6], 2), ["sub-03 and sub-07", "same map"]),
    ],
)
def test_an_odd_map_is_named_and_no_other(small, tmp_path, change, facts):
    values = small.values(8)
    values[2] = change(values)
    (doubt,) = summary(small.effects(values), tmp_path)["Doubts"]
    assert lines_with(doubt, *facts) and "sub-01" not in doubt


def test_scale_and_likeness_are_as_numpy_has_them(small, tmp_path):
    values = (small.values(7) + 30 * small.values()) * np.float32([1, 1, 1, 1, 1, 2, 0.5]).reshape(
        -1, 1, 1, 1
    )
    values[0] = 30 * small.values()
    found = summary(small.effects(values), tmp_path)
    rows = values.reshape(7, -1)
    scales = np.sqrt(np.square(rows).mean(axis=1))
    standard = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    for k, check in enumerate(found["MapChecks"].values()):
        others = np.delete(standard, k, axis=0).mean(axis=0)
        assert check["Likeness"] == pytest.approx(np.corrcoef(rows[k], others)[0, 1], abs=0.006)
        assert check["Scale"] == pytest.approx(scales[k] / np.median(scales), rel=0.006)
    assert not found["Doubts"]  # Maps that share a strong effect are no copies.


def test_single_runs_are_checked_too(small, tmp_path):
    first, second = small.values(2, 8)
    second[0], second[1], second[2] = 0, first[5], second[2] / 100
    files = small.effects(first, entities="task-a_run-1")
    files += small.effects(second, entities="task-a_run-2")
    doubts = "\n".join(summary(files, tmp_path)["Doubts"])
    assert lines_with(doubts, "empty", "sub-01_task-a_run-2")
    assert lines_with(doubts, "sub-02 and sub-06") and lines_with(doubts, "sub-03", "scale")


@pytest.mark.slow
def test_empty_maps_are_left_out_and_said_so_each_time(app, small, out):
    values = small.values(10)
    values[1::2, 2:6, 2:6, 2:6] += 8
    values[2], values[5], values[7] = 0, np.nan, values[9]
    small.effects(values)
    small.table(group=["a", "b"] * 5)
    command = small.root, out, "group", "--test", "group", "--resolution", "native"
    for text in (app(*command), app(*command), (out / "group_tests.html").read_text("utf-8")):
        assert lines_with(text, "sub-06", "left out", "empty") and lines_with(
            text, "sub-08", "same"
        )
    truth = values[[1, 3, 7, 9]].mean(axis=0) - values[[0, 4, 6, 8]].mean(axis=0)
    np.testing.assert_allclose(load(written_by_test(out)), truth, atol=1e-5)
    for statistic in ("effect", "z"):
        assert sidecar(written_by_test(out, "", statistic))["Groups"] == {"a": 4, "b": 4}
    assert "sub-03" not in table(one(out, "*_values.tsv"))[0]


def test_a_background_and_unregistered_maps_are_said(small, tmp_path):
    wide = AFFINE @ np.diag([3, 3, 3, 1])
    files = [save(tmp_path / f"s{k}.nii", v, wide) for k, v in enumerate(small.values(4))]
    assert lines_with(*summary(files, tmp_path)["Doubts"], "background", "--mask", 5.8)
    mask = save(tmp_path / "mask.nii", small.values() > 0.5, wide)
    assert not summary(files, tmp_path, mask_file=mask)["Doubts"]
    wide[:3, 3] += 5
    save(files[0], small.values(), wide)
    assert lines_with(*summary(files, tmp_path, mask_file=mask)["Doubts"], "own space")


def test_no_real_study_gets_an_alarm(real, tmp_path):
    stacks = sorted(real.glob("task/*.nii.gz"))
    assert len(stacks) == 6
    assert [doubt for path in stacks for doubt in summary([path], tmp_path)["Doubts"]] == []


def test_nor_do_real_resting_weights(real, tmp_path):
    """One of these runs is under a fifth as large as the usual one."""
    root, maps = resting.write_dataset(tmp_path / "data"), tmp_path / "maps.nii"
    networks = np.linalg.svd(stats.zscore(resting.series("c02", 1)))[2][:4]
    resting.as_image(networks).to_filename(maps)
    runs = sorted(root.rglob("*.nii.gz"))
    nodes = (DualRegression(in_file=run, group_maps=maps) for run in runs)
    weights = [node.run(cwd=tmp_path).outputs.weights_file for node in nodes]
    inputs = {"participants_file": real / "rest_retest/participants.tsv", "test": "group"}
    found = summary(weights, tmp_path, difference=["session", "2", "1"], **inputs)
    assert not found["Doubts"] and found["MapChecks"]["sub-c01"]["Scale"] < 0.25


def test_one_real_map_in_other_units_gives_no_discoveries(fit_files, real, tmp_path, out):
    image = nib.load(real / "task/faces_effects.nii.gz")
    values = image.get_fdata(dtype="f4")
    values[..., 2] *= 100
    stack = save(tmp_path / "faces.nii", values, image.affine)
    said = fit_files(stack, "--test", "mean", "--fdr", "0.05", "-o", out, "--no-reports")
    assert lines_with(said, "volume 03", "scale")
    assert not load(one(out, "*thresholded_statmap.nii.gz")).any()
