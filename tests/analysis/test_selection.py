"""Under an FDR, a group's z or t map has Benjamini-Hochberg's discoveries at least."""

import re
import warnings

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from bids_mixmod import fit_mixture, segment_img
from bids_mixmod.analysis.benjamini_hochberg import BenjaminiHochberg
from bids_mixmod.analysis.component import segment_map
from bids_mixmod.flags import HIDDEN_BY_SHIFT
from bids_mixmod.images.map_statistic import MapStatistic
from bids_mixmod.interfaces import BGIM, ResampleToMNI
from bids_mixmod.settings import Settings

import real_effects
import studies
from support import (
    AFFINE,
    BRAIN,
    PAPER_MODELS,
    SHAPE,
    draw,
    lines_with,
    load,
    one,
    save,
    table,
    z_map,
)

BH, ADAPTIVE = "Benjamini-Hochberg", "adaptive Benjamini-Hochberg"


def scipys(values, q=0.05, dof=None):
    """Return which values SciPy's two-sided Benjamini-Hochberg procedure finds."""
    distribution = stats.t(dof) if dof else stats.norm
    return stats.false_discovery_control(2 * distribution.sf(abs(values))) <= q


def thresholded(values, q=0.05, dof=None, model="bgim"):
    """Return the sign of each discovery, and the row of metrics."""
    stat = MapStatistic("t" if dof else "z", dof)
    result = segment_map(values, Settings(fdr=q, models=(model,)), stat)
    return np.sign(result.images["thresholded"]), result.row


def shifted_map(seed=0):
    """A broad, weak effect, as in the flanker study. The mixture takes it for noise."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=SHAPE), 2, mode="wrap")
    effect = np.clip(0.9 + 0.65 * field / field.std(), 0, None)
    return ((effect + rng.normal(size=SHAPE)) * BRAIN).astype("f4")


def random_map(seed):
    """Graded effects of any share, height and mix of signs, in shifted noise."""
    rng = np.random.default_rng(seed)
    signs = rng.choice([-1, 1], 5000, p=rng.dirichlet([1, 1]))
    effects = rng.uniform(0.5, 2) * rng.gamma(2, size=5000) * (rng.random(5000) < rng.random() ** 2)
    return signs * effects + rng.normal(rng.normal(0, 0.5), size=5000)


@pytest.mark.parametrize("seed", range(40))
def test_holds_scipys_discoveries_and_its_cutoffs_tell_the_truth(seed):
    values, q, dof = random_map(seed), (0.05, 0.002, 0.3)[seed % 3], (None, 9)[seed // 4 % 2]
    signs, row = thresholded(values, q, dof, PAPER_MODELS[seed % 4])
    theirs = scipys(values, q, dof)
    assert np.array_equal(signs[theirs], np.sign(values[theirs]))
    assert row["n_benjamini_hochberg"] == theirs.sum()
    assert np.array_equal(signs > 0, values > row["cutoff_positive"])
    assert np.array_equal(signs < 0, values < row["cutoff_negative"])
    for tail, sign in (("positive", 1), ("negative", -1)):
        adds_nothing = np.sum(signs == sign) == np.sum(theirs & (sign * values > 0))
        assert (row[f"rule_{tail}"] == BH) == adds_nothing
    assert (row["estimated_fdr"] or 0) <= q


@pytest.mark.parametrize(("shift", "share"), [(0, 1), (0.9, 1), (0, 0.6), (-0.5, 0.3)])
def test_the_share_of_noise_ignores_a_shift(shift, share):
    z = np.random.default_rng(0).normal(shift, size=100_000)
    z[round(share * z.size) :] += 8
    assert BenjaminiHochberg(z, None).noise_share() == pytest.approx(share, abs=0.01)


def test_the_adaptive_rule_is_scipys_at_a_higher_rate():
    values = draw(0, snr=2.5, weights=(0.4, 0.3, 0.3))[0]
    signs, row = thresholded(values)
    share = BenjaminiHochberg(values, None).noise_share()
    assert 0.4 < share < 0.6 and row["rule_positive"] == row["rule_negative"] == ADAPTIVE
    assert np.array_equal(signs != 0, scipys(values, 0.05 / share) & (abs(values) > 2))


def test_keeps_the_mixtures_gain():
    values = draw(0, snr=3.5, weights=(0.9, 0.1, 0))[0] - 0.4
    signs, row = thresholded(values)
    alone = values > fit_mixture(values, statistic="z").fdr_cutoffs(0.05)[1]
    assert row["rule_positive"] == "mixture" and signs[alone].all()
    assert np.sum(signs > 0) > 1.2 * np.sum(scipys(values) & (values > 0))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_shift_makes_no_discovery_on_its_far_side(sign):
    # The effect covers all but a patch of smooth noise, which happens to be low.
    rng = np.random.default_rng(0)
    values = sign * np.append(rng.normal(1.2, 0.8, 48_000), rng.normal(-2, 0.5, 2_000))
    far_cutoff = fit_mixture(values, statistic="z").fdr_cutoffs(0.05)[sign < 0]
    is_far = sign * values < 0
    assert np.sum(sign * values < sign * far_cutoff) > np.sum(scipys(values) & is_far)
    assert np.array_equal(thresholded(values)[0][is_far] != 0, scipys(values)[is_far])


def test_a_strong_effect_is_not_filled_up_with_noise():
    values, classes = draw(0, 100_000, snr=7, weights=(0.9, 0.1, 0))
    signs = thresholded(values)[0]
    assert signs[classes == 1].all() and np.mean(classes[signs != 0] == 0) < 0.055


@pytest.mark.slow
@pytest.mark.parametrize("spatial", [False, True])
def test_all_callers_agree(fit_files, tmp_path, out, spatial):
    data = shifted_map() + 5 * (ndimage.uniform_filter(shifted_map(1), 5) > 1.6)
    path = save(tmp_path / "zstat1.nii.gz", data.astype("f4") * BRAIN)
    fit_files(path, "-o", out, "--fdr", 0.05, *["--spatial"] * spatial, "--no-reports")
    labels = load(one(out, "*_dseg.nii.gz"))
    assert (labels[BRAIN] > 1)[scipys(data[BRAIN])].all()
    assert (table(one(out, "*_metrics.tsv"))[0]["effect_positive"] != "n/a") == spatial
    image = nib.Nifti1Image(load(path), AFFINE)
    in_python = segment_img(image, statistic="z", fdr=0.05, spatial=spatial)
    assert np.array_equal(in_python.labels_img.dataobj, labels)
    outputs = BGIM(in_file=path, fdr=0.05, spatial=spatial).run(cwd=tmp_path).outputs
    assert np.array_equal(load(outputs.labels_file), labels)


@pytest.mark.parametrize(
    ("name", "is_group"),
    [
        ("zstat1.nii", True),
        ("hub-sub_zstat1.nii", True),
        ("sub-01_zstat1.nii", False),
        ("zstat1_sub-01.nii", False),
        ("sub-01/run.feat/stats/zstat1.nii", False),
        ("sub-01_task-a_test-retest_stat-z_statmap.nii", False),
    ],
)
def test_the_name_says_whose_map_it_is_also_after_resampling(tmp_path, name, is_group):
    path, work = save(tmp_path / name, shifted_map()), tmp_path / "sub-02"
    work.mkdir()
    resample = ResampleToMNI(in_file=path, space="MNI152NLin6Asym", resolution=4)
    resampled = resample.run(cwd=work).outputs.out_file
    own, moved = (
        table(work / BGIM(fdr=0.05, **files).run(cwd=work).outputs.metrics_file)[0]
        for files in ({"in_file": path}, {"in_file": resampled, "original_file": path})
    )
    for row in (own, moved):
        assert (row["n_benjamini_hochberg"] != "n/a") == is_group
        assert (int(row["n_positive"]) > 30) == is_group
    assert not is_group or own["cutoff_positive"] == moved["cutoff_positive"]


def test_a_participants_map_is_left_to_the_mixture(app, tmp_path, out):
    data = draw(0, BRAIN.size, snr=3)[0].reshape(SHAPE).astype("f4") * BRAIN
    z_map(tmp_path / "data", data=data)
    app(tmp_path / "data", out, "participant", "--fdr", 0.05, "--resolution", "native")
    (row,) = table(one(out, "*_metrics.tsv"))
    expected = fit_mixture(data[BRAIN], statistic="z").fdr_cutoffs(0.05)[1]
    assert float(row["cutoff_positive"]) == pytest.approx(expected, abs=0.03)
    assert row["rule_positive"] == row["rule_negative"] == "mixture"
    assert "Benjamini" not in (out / "sub-01.html").read_text("utf-8")


def test_the_page_names_the_rule_and_no_figure_contradicts_it(fit_files, tmp_path, out):
    path = save(tmp_path / "zstat1.nii.gz", shifted_map())
    fit_files(path, "-o", out, "--fdr", 0.05)
    (row,) = table(one(out, "*_metrics.tsv"))
    assert row["rule_positive"] == ADAPTIVE and row["rule_negative"] == BH
    assert row["estimated_fdr"] == row["threshold"] == "n/a" and "high_fdr" not in row["flags"]
    page = (out / "report.html").read_text("utf-8")
    assert lines_with(page, "Positive", f"{float(row['cutoff_positive']):.3g}", ADAPTIVE)
    assert lines_with(page, "Hochberg, 1995", "Storey", ADAPTIVE)
    assert not re.search(r"Est(\.|imated) FDR|Evidence|Noise weight", page)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--spatial",), ("--threshold", 0.9)], ids=str)
def test_a_shift_that_hides_discoveries_is_flagged_and_the_remedy_helps(
    fit_files, tmp_path, out, options
):
    path = save(tmp_path / "zstat1.nii.gz", data := shifted_map())
    printed = fit_files(path, "-o", out, *options, "--no-reports")
    assert lines_with(printed, "hidden_by_shift", "fdr", "0.05")
    printed = fit_files(path, "-o", tmp_path / "again", "--fdr", 0.05, "--no-reports")
    assert "hidden_by_shift" not in printed
    assert np.sum(load(one(tmp_path / "again", "*_dseg.nii.gz")) == 2) >= scipys(data[BRAIN]).sum()


@pytest.mark.parametrize(("shift", "weights"), [(0.4, (1, 0, 0)), (0.3, (0.9, 0.1, 0))])
def test_a_shift_that_hides_nothing_is_not_flagged(shift, weights):
    values = draw(1, snr=6, weights=weights)[0] + shift
    assert HIDDEN_BY_SHIFT not in segment_map(values, Settings(), MapStatistic("z")).flags


@pytest.mark.parametrize("study", real_effects.STUDIES.values())
def test_real_effects(real, study):
    z = studies.one_sample(studies.participants(study))
    theirs = studies.benjamini_hochberg(z.values, 0.05)
    for spatial in (False, True):
        with warnings.catch_warnings(action="ignore"):
            ours = real_effects.ours(z, spatial)
        assert np.array_equal(ours[theirs != 0], theirs[theirs != 0])
        assert np.count_nonzero(ours) >= 1.1 * np.count_nonzero(theirs)


@pytest.mark.parametrize("effect", real_effects.EFFECTS, ids=str)
def test_effects_planted_in_real_studies(real, effect):
    ours, theirs = [], []
    for study in real_effects.STUDIES.values():
        for z, truth in studies.with_effect(study, *effect, count=30, seed=1):
            ours.append(studies.scored(thresholded(z.values)[0], truth))
            theirs.append(studies.scored(studies.benjamini_hochberg(z.values, 0.05), truth))
    (rate, power), (_, their_power) = np.mean(ours, axis=0), np.mean(theirs, axis=0)
    assert rate <= 0.06
    assert power >= 1.05 * their_power
