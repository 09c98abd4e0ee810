"""Tests of dual regression weights do not depend on the scanner's gain."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod.analysis import dual_regression
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.interfaces import DualRegression, GroupTest
from bids_mixmod.settings import Settings

from support import MNI, describe, func, lines_with, load, one, save, sidecar, table

SHAPE = (12, 12, 10)
NETWORKS = np.zeros((*SHAPE, 2), "f4")
NETWORKS[1:5, 1:6, 2:7, 0] = NETWORKS[7:11, 6:11, 2:7, 1] = 1
PEOPLE = [f"{k:02}" for k in range(1, 11)]
IS_PATIENT = np.arange(10) % 2 == 1
BRIGHT_PATIENTS, EVEN = np.where(IS_PATIENT, 1.5, 1), np.ones(10)
QUIET = "--resolution", "native", "--no-reports"
TEST = "group", "--resolution", "native", "--fdr", "0.05", "--test"


def bold(seed, mean=500):
    rng = np.random.default_rng(seed)
    signal = 10 * NETWORKS @ rng.normal(size=(2, 30)) + 5 * rng.normal(size=(*SHAPE, 30))
    return (mean + signal - signal.mean(axis=-1, keepdims=True)).astype("f4")


def write_study(root, gains, mean=500, session=""):
    for seed, (person, gain) in enumerate(zip(PEOPLE, gains, strict=True)):
        name = f"{session}task-rest_{MNI}_desc-preproc_bold.nii"
        save(func(root, person, name), np.float32(gain) * bold([seed, *session.encode()], mean))
    groups = np.where(IS_PATIENT, "patient", "control")
    rows = (f"sub-{p}\t{g}\t{20 + k}" for k, (p, g) in enumerate(zip(PEOPLE, groups, strict=True)))
    (root / "participants.tsv").write_text("\n".join(["participant_id\tgroup\tage", *rows]))
    return describe(root)


@pytest.fixture
def regress(app, tmp_path):
    maps = save(tmp_path / f"{MNI}_networks.nii", NETWORKS)
    return lambda root, out: app(root, out, "participant", "--group-maps", maps, *QUIET)


def z_file(out):
    return one(out / "group", "*_stat-z_*_statmap.nii.gz")


def page(out):
    return (out / "group_tests.html").read_text("utf-8")


def test_the_mean_ignores_background_and_knows_when_it_is_lost(tmp_path):
    def mean_of(data):
        return CleanRun(save(tmp_path / "bold.nii", data), Settings(smooth=8)).mean

    head = np.random.default_rng(0).rayleigh(8, (24, 24, 20, 30)).astype("f4")
    head[6:18, 6:18, 5:15] = bold(0)
    assert mean_of(head) == mean_of(bold(0)) == pytest.approx(500)
    assert mean_of(bold(0, mean=0)) is None
    assert mean_of(bold(0, mean=0)[..., 10:]) is None


@pytest.mark.slow
def test_gain_changes_the_stored_weights_and_not_the_test(app, regress, tmp_path, out):
    plain = tmp_path / "plain"
    for root, folder, gains in (("a", plain, EVEN), ("b", out, BRIGHT_PATIENTS)):
        regress(write_study(tmp_path / root, gains), folder)
        printed = app(tmp_path / root, folder, *TEST, "group")
    weights = [load(one(folder / "sub-02", "*stat-effect*.nii.gz")) for folder in (plain, out)]
    np.testing.assert_allclose(1.5 * weights[0], weights[1], atol=1e-3)
    np.testing.assert_allclose(load(z_file(out)), load(z_file(plain)), atol=1e-3)
    assert "Warning" not in printed and "circular" not in page(out)
    assert lines_with(page(out), "percentage", "mean")
    effect = one(out / "group", "*stat-effect*.nii.gz")
    assert "percent" in sidecar(effect)["EffectUnits"]


@pytest.mark.slow
def test_a_brighter_session(app, regress, tmp_path, out):
    write_study(tmp_path / "data", EVEN, session="ses-1_")
    regress(root := write_study(tmp_path / "data", 2 * EVEN, session="ses-2_"), out)
    app(root, out, *TEST, "session", "--no-reports")
    assert abs(load(z_file(out))[NETWORKS > 0].mean()) < 1.5
    assert sum(int(row["n_positive"]) for row in table(one(out / "group", "*metrics.tsv"))) < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gains", "test", "is_confounded"),
    [
        (BRIGHT_PATIENTS, "group", True),
        (EVEN, "group", False),
        (np.linspace(1, 2, 10), "age", True),
    ],
)
def test_runs_without_their_mean(app, regress, tmp_path, out, gains, test, is_confounded):
    regress(root := write_study(tmp_path / "data", gains, mean=0), out)
    first, again = app(root, out, *TEST, test), app(root, out, *TEST, test)
    for text in (first, again, page(out)):
        assert lines_with(text, "scale", "not known", "sub-01")
        assert bool(lines_with(text, "spread", test)) == is_confounded
    if is_confounded:
        assert sidecar(z_file(out))["SpreadRatio"] == pytest.approx(gains.max(), rel=0.1)


@pytest.mark.slow
def test_weights_of_an_earlier_release(app, regress, tmp_path, out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(dual_regression, "RUN_MEAN_NOTE", "unused")
        regress(root := write_study(tmp_path / "data", BRIGHT_PATIENTS), out)
    regress(root, fresh := tmp_path / "fresh")
    for folder in (out, fresh):
        assert "Warning" not in app(root, folder, *TEST, "group", "--no-reports")
    assert np.array_equal(load(z_file(out)), load(z_file(fresh)))

    for run in root.rglob("*_bold.nii"):
        run.unlink()
    printed = app(root, out, *TEST, "group", "--overwrite")
    assert lines_with(printed, "scale", "not known") and lines_with(printed, "spread", "group")
    assert "scale" not in app(root, fresh, *TEST, "group", "--overwrite", "--no-reports")


@pytest.mark.slow
def test_the_mean_is_called_circular_and_an_earlier_test_unscaled(app, regress, tmp_path, out):
    regress(root := write_study(tmp_path / "data", EVEN), out)
    assert "circular" in app(root, out, *TEST, "mean") and "circular" in page(out)
    record = z_file(out).with_name(z_file(out).name.replace(".nii.gz", ".json"))
    content = json.loads(record.read_text())
    del content["EffectUnits"]
    record.write_text(json.dumps(content))
    (out / "group_tests.html").unlink()
    for text in (app(root, out, *TEST, "mean"), page(out)):
        assert lines_with(text, "earlier release", "--overwrite")


def test_the_nodes_pass_the_scale_on(tmp_path, caplog):
    root, maps = write_study(tmp_path / "data", BRIGHT_PATIENTS), save(tmp_path / "m.nii", NETWORKS)
    nodes = (DualRegression(in_file=run, group_maps=maps) for run in sorted(root.rglob("*.nii")))
    files = [Path(node.run(cwd=tmp_path).outputs.weights_file) for node in nodes]
    outputs = GroupTest(in_files=files).run(cwd=tmp_path).outputs
    in_percent = [load(f) / (5 * gain) for f, gain in zip(files, BRIGHT_PATIENTS, strict=True)]
    np.testing.assert_allclose(load(outputs.effect_file), np.mean(in_percent, axis=0), atol=1e-5)
    assert "circular" in caplog.text and "not known" not in caplog.text

    image = nib.load(files[3])
    save(files[3], image.get_fdata(dtype="f4"))  # Without its header's note.
    outputs = GroupTest(in_files=files).run(cwd=tmp_path).outputs
    as_stored = np.mean([load(file) for file in files], axis=0)
    np.testing.assert_allclose(load(outputs.effect_file), as_stored, atol=1e-5)
    assert lines_with(caplog.text, "not known", files[3].name)
