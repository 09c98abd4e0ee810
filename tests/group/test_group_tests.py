"""Tests across participants, from the command line and from Nipype."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.ndimage import label

from bids_mixmod.analysis import participant_maps
from bids_mixmod.interfaces import GroupTest

from support import (
    BRAIN,
    MNI,
    assert_valid,
    clusters,
    describe,
    func,
    lines_with,
    load,
    one,
    results,
    save,
    sidecar,
    table,
    written_by_test,
)

PEOPLE = [f"{k:02}" for k in range(1, 17)]
IS_PATIENT = np.arange(16) % 2 == 0  # They come first in the table, and second in sorted order.
AGES = np.random.default_rng(0).integers(20, 70, 16)
BLOB = np.s_[4:10, 10:17, 8:14]
VALUES = np.random.default_rng(1).normal(size=(16, *BRAIN.shape)).astype("f4") * BRAIN
VALUES[IS_PATIENT, *BLOB] += 4
TEST = "group", "--resolution", "native", "--fdr", "0.05", "--test"
NO_PAGE = "--no-reports"


def effect_file(root, person, entities="task-a"):
    return func(root, person, f"{entities}_{MNI}_contrast-c_stat-effect_statmap.nii.gz")


def write_table(root, **columns):
    diagnosis = np.where(IS_PATIENT, "patient", "control")
    columns = {"diagnosis": diagnosis, "age": AGES} | columns
    rows = zip((f"sub-{person}" for person in PEOPLE), *columns.values(), strict=True)
    lines = ["\t".join(map(str, row)) for row in (["participant_id", *columns], *rows)]
    (root / "participants.tsv").write_text("\n".join(lines) + "\n")


@pytest.fixture
def study(tmp_path):
    root = tmp_path / "study"
    for person, values in zip(PEOPLE, VALUES, strict=True):
        save(effect_file(root, person), values)
    write_table(root)
    return describe(root)


def written(out, test, statistic="z"):
    """Return the test's own map, and not a fit of it."""
    return written_by_test(out, f"test-{test}_", statistic)


def z_of(test):
    return np.sign(test.statistic) * stats.norm.isf(test.pvalue / 2)


@pytest.mark.slow
def test_each_name_is_its_own_model(app, study, out):
    printed = app(study, out, *TEST, "mean", "diagnosis", "age", NO_PAGE)
    values = VALUES[:, BRAIN]
    mean = z_of(stats.ttest_1samp(values, 0))
    np.testing.assert_allclose(load(written(out, "mean"))[BRAIN], mean, atol=1e-3)
    pooled = z_of(stats.ttest_ind(values[IS_PATIENT], values[~IS_PATIENT]))  # Equal groups.
    np.testing.assert_allclose(load(written(out, "diagnosis"))[BRAIN], pooled, atol=1e-3)
    slopes = np.polyfit(AGES, values, 1)[0]
    np.testing.assert_allclose(load(written(out, "age", "effect"))[BRAIN], slopes, atol=1e-6)
    assert not load(written(out, "age"))[~BRAIN].any()
    assert "patientMinusControl" in written(out, "diagnosis").name
    assert lines_with(printed, "patient minus control", "8 control", "8 patient")
    assert sidecar(written(out, "diagnosis"))["ErrorDegreesOfFreedom"] == 14


@pytest.mark.slow
def test_the_planted_difference_with_its_values_and_page(app, study, out):
    write_table(study, diagnosis=np.where(IS_PATIENT, "z<b>", "control"))
    app(study, out, *TEST, "diagnosis", "mean", "--covariates", "age")
    kept = load(one(out, "*test-diagnosis*thresholded_statmap.nii.gz"))
    assert (kept[BLOB] > 0).all()
    first = table(one(out, "*test-diagnosis*_clusters.tsv"))[0]
    assert first["sign"] == "positive" and 0.8 < float(first["min_true_share"]) <= 1
    groups = label(kept > 0)[0]
    inside = groups == np.bincount(groups[groups > 0]).argmax()
    assert inside.sum() < 1.05 * kept[BLOB].size
    row = table(one(out, "*test-diagnosis*_values.tsv"))[0]
    found = [float(row[f"sub-{person}"]) for person in PEOPLE]
    np.testing.assert_allclose(found, VALUES[:, inside].mean(axis=1), atol=1e-5)
    page = (out / "group_tests.html").read_text()
    assert lines_with(page, "2 maps", "--fdr 0.025") and "do not meet" in page
    assert "z&lt;b&gt; minus control" in page and "z<b>" not in page
    assert page.count("HC2") == 1 and "sub-16" in page
    assert_valid(out)


def test_covariates_of_numbers_and_of_text(app, study, out):
    sites = np.array(list("aabbcc") * 3)[:16]
    write_table(study, site=sites)
    app(study, out, *TEST, "diagnosis", "--covariates", "age", "site", NO_PAGE)
    matrix = np.column_stack([IS_PATIENT, np.ones(16), AGES, sites == "b", sites == "c"])
    z, effect = (load(written(out, "diagnosis", statistic)) for statistic in ("z", "effect"))
    dof = sidecar(written(out, "diagnosis"))["ErrorDegreesOfFreedom"]
    for voxel in map(tuple, np.argwhere(BRAIN)[::500]):
        truth = sm.OLS(VALUES[:, *voxel], matrix).fit(cov_type="HC2")
        assert effect[voxel] == pytest.approx(truth.params[0], abs=1e-5)
        assert z[voxel] == pytest.approx(
            stats.norm.ppf(stats.t.cdf(truth.tvalues[0], dof)), abs=1e-3
        )


def test_a_participant_counts_once_and_missing_ones_are_named(app, study, out):
    effect_file(study, "01").unlink()
    for run, shift in enumerate((-1, 3, -2), 1):
        save(effect_file(study, "01", f"task-a_run-{run}"), (VALUES[0] + shift) * BRAIN)
    effect_file(study, "02").unlink()
    write_table(study, age=[*AGES[:-1], "n/a"])
    printed = app(study, out, *TEST, "mean", "--covariates", "age", NO_PAGE)
    assert lines_with(printed, "sub-16", "left out", "age") and lines_with(printed, "sub-02", "map")
    assert list(sidecar(written(out, "mean"))["LeftOut"]) == ["sub-02", "sub-16"]
    mean = np.delete(VALUES, [1, 15], axis=0).mean(axis=0)
    np.testing.assert_allclose(load(written(out, "mean", "effect")), mean, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("block", [2**19, 1])
def test_voxels_that_some_participants_lack(app, study, out, monkeypatch, block):
    monkeypatch.setattr(participant_maps, "_BLOCK", block)
    values = VALUES.copy()
    values[:8, :, :, :5], values[:7, :, :, 17:] = 0, np.nan
    for person, own in zip(PEOPLE, values, strict=True):
        save(effect_file(study, person), own)
    app(study, out, *TEST, "mean", NO_PAGE, "--nprocs", "1")
    z, top = load(written(out, "mean")), BRAIN & (np.arange(22) >= 17)
    assert not z[:, :, :5].any()
    np.testing.assert_allclose(z[top], z_of(stats.ttest_1samp(VALUES[7:, top], 0)), atol=1e-3)
    assert sidecar(written(out, "mean"))["VoxelsThatSomeLack"] == [top.sum()]


@pytest.mark.slow
def test_a_participant_who_lacks_a_whole_cluster_has_no_value_in_it(app, study, out):
    save(effect_file(study, "01"), VALUES[0] * (np.arange(22) >= 17))
    app(study, out, *TEST, "mean")
    row = table(one(out, "*_values.tsv"))[0]
    assert row["sub-01"] == "n/a" and np.isfinite(float(row["sub-02"]))
    points = re.findall(r"<title>(sub-\d+)", (out / "group_tests.html").read_text())
    assert set(points[:15]) == {f"sub-{person}" for person in PEOPLE[1:]}


def test_sessions_are_paired(app, tmp_path, out):
    root = tmp_path / "study"
    for person, first, second in zip(PEOPLE, VALUES[1::2], VALUES[::2], strict=False):
        save(effect_file(root, person, "ses-2_task-a"), first)
        save(effect_file(root, person, "ses-10_task-a"), second)
    save(effect_file(root, "20", "ses-2_task-a"), VALUES[0])
    printed = app(root, out, *TEST, "session", NO_PAGE)
    assert lines_with(printed, "session 10 minus session 2") and lines_with(printed, "sub-20", 10)
    assert "session10MinusSession2" in written(out, "session").name
    paired = z_of(stats.ttest_rel(VALUES[::2, BRAIN], VALUES[1::2, BRAIN]))
    np.testing.assert_allclose(load(written(out, "session"))[BRAIN], paired, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "columns", "facts"),
    [
        (["diagnosys"], {}, ["diagnosys", "participants.tsv", "diagnosis"]),
        (["diagnosis", "--covariates", "agee"], {}, ["agee", "participants.tsv"]),
        (["site:age"], {"site": list("abca") * 4}, ["site", 3, "levels"]),
        (["diagnosis:ill"], {"ill": IS_PATIENT * 1}, ["combination", 0, "ill"]),
        (["diagnosis:session"], {}, ["--difference session"]),
        (["age:age"], {}, ["two columns"]),
        (["mean", "--difference", "run", "1", "2"], {}, ["--difference", "session", "run 1 2"]),
        (["mean", "--difference", "task", "a", "b"], {}, ["no map", "task b"]),
        (["session", "--difference", "task", "a", "b"], {}, ["--difference", "mean"]),
        (["site"], {"site": ["a"] * 16}, ["site", 1, "level"]),
        (["site"], {"site": ["a"] * 14 + ["b"] * 2}, ["too few", "group b", 2]),
        (["mean", "--participant-label", "01", "02"], {}, ["too few", 2]),
        (["age", "--covariates", "age"], {}, ["age", "repeats"]),
        (["diagnosis", "--covariates", "ill"], {"ill": IS_PATIENT * 1}, ["ill", "repeats"]),
        (["age", "--covariates", "born"], {"born": 2020 - AGES}, ["born", "repeats"]),
        (["age"], {"age": [*AGES[:-1], "4o"]}, ["age", "4o", "participants.tsv"]),
        (["session"], {}, ["two sessions"]),
    ],
)
def test_designs_that_are_refused(app, study, out, options, columns, facts):
    write_table(study, **columns)
    assert lines_with(app(study, out, *TEST, *options, expect=2), *facts)
    assert not list(out.rglob("*.nii.gz"))


def test_a_damaged_map_is_named(app, study, out):
    path = effect_file(study, "05")
    path.write_bytes(path.read_bytes()[:9000])
    assert lines_with(app(study, out, *TEST, "mean", expect=1), path.name)
    assert not list(out.rglob("*.nii.gz"))


@pytest.mark.slow
def test_running_again(app, study, out, tmp_path):
    command = *TEST, "diagnosis", NO_PAGE
    app(study, out, *command)
    path, before = written(out, "diagnosis"), results(out)
    stamp = path.stat().st_mtime_ns
    write_table(study, notes=PEOPLE)
    app(study, out, *command)
    assert path.stat().st_mtime_ns == stamp

    assert lines_with(app(study, out, *command, "--covariates", "age", expect=2), "--overwrite")
    fewer = "--participant-label", *PEOPLE[:10]
    assert lines_with(app(study, out, *command, *fewer, expect=2), "--overwrite")
    assert results(out) == before

    write_table(study, diagnosis=np.where(IS_PATIENT, "control", "patient"))
    save(effect_file(study, "03"), 2 * VALUES[2])
    app(study, out, *command)
    app(study, tmp_path / "fresh", *command)
    assert results(out) == results(tmp_path / "fresh") and clusters(out)[0]["sign"] == "negative"


def test_a_dry_run_states_the_design_and_writes_nothing(app, study, out):
    printed = app(study, out, *TEST, "diagnosis", "--dry-run")
    assert lines_with(printed, "8 control") and len(lines_with(printed, "taken")) == 16
    assert not out.exists()


def test_the_resolution_applies(app, study, out):
    app(study, out, "group", "--test", "diagnosis", "--resolution", "4", NO_PAGE)
    assert nib.load(written(out, "diagnosis")).header.get_zooms() == (4, 4, 4)
    assert float(clusters(out)[0]["volume_mm3"]) == pytest.approx(252 * 6**3, rel=0.25)


@pytest.mark.slow
def test_cifti(app, tmp_path, out):
    root, values = tmp_path / "study", VALUES[:, BRAIN][:, :3000]
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(3000), 32492, "CortexLeft")
    for person, own in zip(PEOPLE, values, strict=True):
        path = func(root, person, "task-a_space-fsLR_contrast-c_stat-effect_statmap.dscalar.nii")
        path.parent.mkdir(parents=True)
        nib.Cifti2Image(own[None], (nib.cifti2.ScalarAxis(["c"]), models)).to_filename(path)
    app(root, out, "group", "--test", "mean", NO_PAGE)
    assert nib.load(written(out, "mean")).header.get_axis(1) == models
    truth = z_of(stats.ttest_1samp(values, 0))
    np.testing.assert_allclose(load(written(out, "mean"))[0], truth, atol=1e-3)
    assert len(table(one(out, "*_values.tsv"))) == len(clusters(out))


@pytest.mark.slow
def test_weights_come_before_the_inputs_effects(app, runs, out):
    root, maps = runs
    for person in ("03", "04"):
        bold = load(one(root / "sub-01", "*_bold.nii"))
        noise = np.random.default_rng(int(person)).normal(size=bold.shape).astype("f4")
        save(func(root, person, f"task-a_{MNI}_desc-preproc_bold.nii"), bold + noise * (bold != 0))
        save(effect_file(root, person), VALUES[0])
    app(root, out, "participant", "--group-maps", maps, "--resolution", "native", NO_PAGE)
    app(root, out, *TEST, "mean")
    weights = [load(path) for path in sorted(out.glob("sub-*/func/*stat-effect*.nii.gz"))]
    means = [load(path)[BRAIN].mean() for path in sorted(root.rglob("*_bold.nii"))]
    percent = np.mean([100 * each / mean for each, mean in zip(weights, means, strict=True)], 0)
    np.testing.assert_allclose(load(written(out, "mean", "effect")), percent, atol=1e-4)
    assert len(weights) == 4 and "dual regression" in (out / "group_tests.html").read_text()

    shutil.copy(one(root / "sub-02", "*_bold.nii"), one(root / "sub-04", "*_bold.nii"))
    assert lines_with(
        app(root, out, *TEST, "mean", "--overwrite", expect=None), "sub-04", "not used"
    )


def test_the_interface_gives_the_apps_maps(app, study, out, tmp_path):
    app(study, out, *TEST, "diagnosis", "--covariates", "age", NO_PAGE)
    node = GroupTest(in_files=sorted(study.rglob("*.nii.gz")), test="diagnosis")
    node.inputs.trait_set(participants_file=study / "participants.tsv", covariates=["age"])
    outputs = node.run(cwd=tmp_path).outputs
    assert np.array_equal(load(outputs.maps_file), load(written(out, "diagnosis")))
    assert json.loads(Path(outputs.summary_file).read_text())["Groups"] == {
        "control": 8,
        "patient": 8,
    }
