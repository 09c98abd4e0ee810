"""--permutations in both commands and in GroupTest: its files, its reruns and its page."""

import json
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from bids_mixmod.interfaces import GroupTest

from support import (
    MNI,
    assert_links_hold,
    changed_settings,
    func,
    lines_with,
    load,
    one,
    save,
    save_mesh,
    save_vertices,
    sheet,
    sidecar,
    table,
    written_by_test,
)

WARM, COLD = np.s_[1:4, 1:4, 1:4], np.s_[6:9, 6:9, 5:9]
MEAN = "--test", "mean", "--permutations"


def with_effects(values, sizes=2.5):
    for each, size in zip(values, np.broadcast_to(sizes, len(values)), strict=True):
        each[WARM] += size
        each[COLD] -= size
    return values


def stack(small, values):
    return save(small.root / "all.nii", np.moveaxis(values, 0, -1))


def p_file(out, word=""):
    return written_by_test(out, word, "p")


def corrected_clusters(out):
    return table(one(out, "*tfce*_clusters.tsv"))


def scores_by_definition(values):
    """Return the TFCE scores of a one-sample test, by SciPy and the definition."""
    z = stats.norm.isf(stats.ttest_1samp(values, 0).pvalue / 2) * np.sign(values.mean(axis=0))
    z[abs(z) < 1] = 0
    scores = np.zeros(z.shape)
    for sign, height in product((1, -1), np.arange(0.025, abs(z).max(), 0.05)):
        labels = ndimage.label(sign * z > height)[0]
        scores += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 * 0.05
    return scores


@pytest.mark.slow
def test_p_values_are_those_of_all_sign_flips(fit_files, small, out):
    values = with_effects(small.values(7))
    values[:, 0] = 0
    said = fit_files(stack(small, values), "-o", out, *MEAN, 5000, "--no-reports")
    flips = (np.reshape(signs, (7, 1, 1, 1)) for signs in product([1], *[[1, -1]] * 6))
    maxima = np.array([scores_by_definition(signs * values[:, 1:]).max() for signs in flips])
    expected = (maxima >= scores_by_definition(values[:, 1:])[..., None]).mean(axis=-1)
    p, z = load(p_file(out)), load(written_by_test(out, "", "z"))
    assert (p[0] == 1).all() and p.min() == 1 / 64
    assert abs(p[1:] - expected).mean() < 0.002 and abs(p[1:] - expected).max() < 0.15
    assert np.mean((p[1:] <= 0.05) != (expected <= 0.05)) < 0.005
    np.testing.assert_array_equal(load(one(out, "*tfce*.nii.gz")), z * (p <= 0.05))

    about = sidecar(p_file(out))
    assert (about["Permutations"], about["SignFlips"], about["AllSignFlips"]) == (5000, 63, True)
    assert about["VoxelsPositive"][0] + about["VoxelsNegative"][0] == np.sum(p <= 0.05)
    assert lines_with(said, "[63/63]") and "Warning" not in said
    assert not (out / "problems").exists()


@pytest.mark.slow
def test_the_app_writes_clusters_with_p_values_names_and_a_page(app, small, out, tmp_path):
    is_patient = np.arange(20) % 2
    values = with_effects(small.values(20), 4 * is_patient)
    values[:5, 2] = 0  # Some participants lack a slice through the positive effect.
    small.effects(values)
    small.table(group=np.where(is_patient, "patient", "control"), age=np.arange(20) ** 2 % 31)
    command = small.root, out, "group", "--test", "group", "--covariates", "age", *small.options[:2]
    assert "--permutations" not in app(*command, "--no-reports")
    before = {path: path.stat().st_mtime_ns for path in (out / "group").iterdir()}
    app(*command, "--permutations", 199)
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert_links_hold(out)

    p, kept = load(p_file(out)), load(one(out, "*tfce*.nii.gz"))
    assert (kept[WARM] > 0).all() and (kept[COLD] < 0).all() and np.count_nonzero(kept) < 75
    cold, warm = corrected_clusters(out)
    assert (cold["sign"], int(cold["n_voxels"])) == ("negative", np.sum(kept < 0))
    assert float(warm["p_corrected"]) == pytest.approx(p[kept > 0].min())
    assert float(warm["mean_effect"]) == pytest.approx(4, abs=0.7) and "mean_posterior" not in warm
    assert float(table(one(out, "*tfce*_values.tsv"))[0]["sub-20"]) == pytest.approx(
        values[19][kept < 0].mean()
    )
    page = (out / "group_tests.html").read_text("utf-8")
    for text in ("TFCE: corrected p ≤ 0.05", "bgim:", "199 random sign flips (seed 0)", "Nichols"):
        assert text in page
    assert 'id="claims"' in page and 'class="problems"' not in page

    labels = np.zeros((10, 10, 10), "i2")
    labels[WARM], labels[COLD] = 1, 2
    atlas = save(tmp_path / f"{MNI}_atlas.nii", labels)
    atlas.with_suffix(".tsv").write_text("index\tname\n1\tWarm\n2\tCold\n")
    said = app(small.root, out, "participant", "--reports-only", "--atlas", atlas)
    assert [row["region"] for row in corrected_clusters(out)] == ["Cold", "Warm"]
    said += app(*command, "--permutations", 199)
    assert [row["region"] for row in corrected_clusters(out)] == ["Cold", "Warm"]
    assert "Permutations of" not in said


def test_the_correction_covers_all_maps(small, tmp_path):
    values = with_effects(small.values(10), 0.9), *small.values(3, 10)
    smooth = ndimage.gaussian_filter(np.stack(values[1:], -1), (0, 1, 1, 1, 0))
    maps = np.concatenate([values[0][..., None], smooth, np.zeros((10,) * 4 + (1,), "f4")], -1)

    def p_values(name, chosen):
        files = [
            save(tmp_path / name / f"sub-{k}_x.nii", m[..., chosen]) for k, m in enumerate(maps)
        ]
        return load(GroupTest(in_files=files, permutations=99).run(cwd=tmp_path).outputs.p_file)

    alone, together = p_values("alone", 0), p_values("together", slice(None))
    assert together.shape[-1] == 5 and (together[..., 4] == 1).all()
    assert (together[..., 0] >= alone).all() and together[..., 0].min() > alone.min()


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws(fit_files, small, tmp_path):
    path = stack(small, with_effects(small.values(14), 0.8))

    def p_values(name, *options):
        fit_files(path, "-o", tmp_path / name, *MEAN, 99, "--no-reports", *options)
        return load(p_file(tmp_path / name))

    first = p_values("one", "--seed", 4)
    np.testing.assert_array_equal(p_values("three", "--seed", 4, "--nprocs", 3), first)
    assert not np.array_equal(p_values("other"), first)
    outputs = (
        GroupTest(in_files=path, permutations=99, seed=4, num_threads=2).run(cwd=tmp_path).outputs
    )
    np.testing.assert_array_equal(load(outputs.p_file), first)
    assert table(Path(outputs.clusters_file)) == corrected_clusters(tmp_path / "one")
    assert json.loads(Path(outputs.summary_file).read_text())["Seed"] == 4


def test_a_p_value_at_the_level_reads_as_reaching_it(small, tmp_path):
    test = GroupTest(in_files=stack(small, with_effects(small.values(12))), permutations=19)
    outputs = test.run(cwd=tmp_path).outputs
    p = nib.load(outputs.p_file).get_fdata()
    assert p.min() == pytest.approx(0.05)
    np.testing.assert_array_equal(p <= 0.05, load(outputs.thresholded_file) != 0)


@pytest.mark.slow
def test_reruns_keep_refuse_or_renew_it(fit_files, small, out):
    values = with_effects(small.values(10))
    command = stack(small, values), "-o", out, "--test", "mean"
    fit_files(*command, "--permutations", 39)
    assert "Permutations of" not in fit_files(*command, "--permutations", 39) + fit_files(*command)
    assert 'id="corrected"' in (out / "group_tests.html").read_text("utf-8")
    for options, key in (((59,), "Permutations"), ((39, "--seed", 1), "Seed")):
        assert key in changed_settings(fit_files(*command, "--permutations", *options, expect=2))
    fit_files(*command, "--permutations", 59, "--overwrite")
    assert float(corrected_clusters(out)[0]["p_corrected"]) == pytest.approx(1 / 60, abs=1e-6)

    stack(small, -values)
    assert lines_with(fit_files(*command), "outdated", "--permutations")
    assert "Outdated" in sidecar(p_file(out))
    assert 'id="corrected"' not in (out / "group_tests.html").read_text("utf-8")
    assert "Warning" not in fit_files(*command, "--permutations", 59)
    assert "Outdated" not in sidecar(p_file(out))
    assert corrected_clusters(out)[0]["sign"] == "positive"


@pytest.mark.slow
def test_each_pair_is_corrected_and_a_respelt_level_leaves_nothing_behind(app, small, out):
    small.effects(with_effects(small.values(18), np.repeat([0, 0, 5], 6)))
    command = small.root, out, "group", "--test", "group", "--permutations", 39, *small.options
    for last in ("c", "d"):
        small.table(group=np.repeat(["a", "b", last], 6))
        app(*command)
    assert len(list(out.glob("group/*stat-p*.nii.gz"))) == 3 and not list(out.rglob("*cMinus*"))
    assert load(p_file(out, "dMinusA"))[WARM].min() <= 0.05 < load(p_file(out, "bMinusA")).min()


@pytest.mark.parametrize(
    ("count", "permutations", "cause"), [(5, 1000, "5 participants"), (8, 10, "10 permutations")]
)
def test_says_if_no_p_value_can_reach_the_level(fit_files, small, out, count, permutations, cause):
    path = stack(small, with_effects(small.values(count)))
    said = fit_files(path, "-o", out, *MEAN, permutations, "--no-reports")
    assert lines_with(said, "Warning", cause, "0.05") and not corrected_clusters(out)


@pytest.mark.parametrize(
    ("options", "words"),
    [("--permutations 99", "needs --test"), ("--test mean --permutations 0", "whole number")],
)
def test_refusals(fit_files, small, out, options, words):
    assert words in fit_files(stack(small, small.values(6)), "-o", out, *options.split(), expect=2)


@pytest.mark.slow
def test_cifti_has_clusters_on_its_surface_and_in_its_voxels(app, small, out):
    axis = nib.cifti2.BrainModelAxis
    models = axis.from_surface(np.arange(2000), 32492, "CortexLeft")
    models += axis.from_mask(np.ones((5, 5, 5), bool), "ThalamusLeft", np.diag([2, 2, 2, 1]))
    values = np.random.default_rng(0).normal(size=(12, 2125)).astype("f4")
    values[:, 500:600] += 2
    values[:, 2000:2050] -= 2
    for k, each in enumerate(values):
        name = "task-a_space-fsLR_contrast-c_stat-effect_statmap.dscalar.nii"
        path = func(small.root, f"{k:02}", name)
        path.parent.mkdir(parents=True)
        nib.Cifti2Image(each[None], (nib.cifti2.ScalarAxis(["c"]), models)).to_filename(path)
    said = app(small.root, out, "group", *MEAN, 99)
    (p,) = load(p_file(out))
    assert nib.load(p_file(out)).header.get_axis(1) == models and "could not" not in said
    assert np.mean(p[500:600] <= 0.05) > 0.8 and (p[2000:2050] <= 0.05).all()
    found = {(row["structure"], row["sign"]) for row in corrected_clusters(out)}
    assert found == {("CORTEX_LEFT", "positive"), ("THALAMUS_LEFT", "negative")}


@pytest.mark.slow
def test_a_surface_without_a_mesh_fails_until_it_gets_one(fit_files, small, out):
    values = np.random.default_rng(0).normal(size=(10, 900)) + 3 * (np.arange(900) < 90)
    files = [
        save_vertices(small.root / f"sub-{k}_space-fsaverage_x.func.gii", v)
        for k, v in enumerate(values)
    ]
    command = *files, "-o", out, *MEAN, 39, "--no-reports"
    assert lines_with(fit_files(*command, expect=1), "--permutations", "--mesh")
    assert one(out, "*_metrics.tsv")
    fit_files(*command, "--mesh", save_mesh(small.root / "sheet.surf.gii", *sheet(30)))
    assert int(corrected_clusters(out)[0]["n_voxels"]) == pytest.approx(90, abs=8)
    assert not (out / "problems").exists()
