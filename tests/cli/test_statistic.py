"""z and t maps through the commands and the interfaces."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_mixmod import fit_mixture
from bids_mixmod.interfaces import BGIM, ResampleToMNI

from studies import t_as_z
from support import (
    BRAIN,
    MNI,
    assert_valid,
    brain_map,
    changed_settings,
    counts,
    draw,
    func,
    group_counts,
    lines_with,
    load,
    one,
    results,
    save,
    table,
)

NATIVE = "participant", "--resolution", "native"


def statmap(root, statistic, data=None, subject="01"):
    return save(func(root, subject, f"task-a_{MNI}_contrast-c_stat-{statistic}_statmap.nii"), data)


def row_of(out, pattern="*"):
    return table(one(out, f"{pattern}_metrics.tsv"))[0]


@pytest.mark.slow
def test_a_t_map_stays_in_its_units_and_says_why(app, tmp_path, out):
    source = statmap(tmp_path / "data", "t")
    source.with_suffix(".json").write_text('{"DegreesOfFreedom": 9}')
    why = "name", "stat-t", "sidecar"
    dry = app(tmp_path / "data", out, "participant", "--dry-run")
    assert lines_with(dry, source, "statistic: t", 9, *why)
    app(tmp_path / "data", out, *NATIVE, "--null-z")

    row, t = row_of(out), brain_map()
    assert (row["statistic"], row["dof"], row["flags"]) == ("t", "9", "n/a")
    assert lines_with(row["statistic_reason"], *why)
    low, high = fit_mixture(t[BRAIN], statistic="t", dof=9).cutoffs()
    assert [float(row[f"cutoff_{s}"]) for s in ("negative", "positive")] == pytest.approx(
        [low, high]
    )
    kept = load(one(out, "*thresholded_statmap.nii.gz"))
    assert np.array_equal(kept, np.where((t < low) | (t > high), t, 0))
    z = (t_as_z(t[BRAIN].astype(float), 9) - float(row["noise_mean"])) / float(row["noise_sd"])
    np.testing.assert_allclose(load(one(out, "*nullz_statmap.nii.gz"))[BRAIN], z, atol=1e-5)
    assert float(row["evidence_positive"]) > float(row["evidence_negative"]) > 40
    assert (float(row["fwhm"]), int(row["n_independent"])) == (6, BRAIN.sum())
    sidecar = json.loads(one(out, "*_dseg.json").read_text())
    assert (sidecar["Statistic"], sidecar["AssumedStatistic"]) == ("auto", "t(9)")
    page = (out / "sub-01.html").read_text()
    assert lines_with(page, "Statistic", 9, *why)
    for facts in (("converted", "z", 9), ("6 mm", "FWHM"), ("Evidence", "positive", "negative")):
        assert lines_with(page, *facts)
    assert_valid(out)


@pytest.mark.slow
def test_the_remedies_for_missing_degrees_of_freedom_work(app, tmp_path, out):
    data = tmp_path / "data"
    source = statmap(data, "t")
    assert "--dof N --overwrite" in app(data, out, *NATIVE)
    assert row_of(out)["flags"] == "no_dof"
    text = app(data, out, *NATIVE, "--dof", "12", expect=2)
    assert changed_settings(text) == {"DegreesOfFreedom": (None, 12)}
    source.with_suffix(".json").write_text('{"DegreesOfFreedom": 8}')
    assert counts(app(data, out, *NATIVE)).fitted == 1
    assert row_of(out)["dof"] == "8"
    assert counts(app(data, out, *NATIVE, "--statistic", "t", "--dof", "8")).finished == 1
    app(data, out, *NATIVE, "--dof", "12", "--overwrite")
    assert (row_of(out)["dof"], row_of(out)["flags"]) == ("12", "n/a")
    assert changed_settings(app(data, out, *NATIVE, expect=2)) == {"DegreesOfFreedom": (12, None)}


def test_wrong_and_idle_options(app, dataset, out):
    for options in (("--dof", "0"), ("--dof", "nan"), ("--dof", "9", "--statistic", "z")):
        assert "--dof" in app(dataset, out, "participant", *options, expect=2)
    assert lines_with(app(dataset, out, *NATIVE, "--dof", "9", "--no-reports"), "Warning", "--dof")


@pytest.mark.slow
def test_components_melodic_and_unknown_keep_the_free_fit(app, fit_files, tmp_path, out):
    data, values = tmp_path / "data", 2 * brain_map()
    statmap(data, "z", values)
    components = save(func(data, "01", "task-b_desc-ICA_stat-z_components.nii"), values)
    text = app(data, out, *NATIVE, "--model", "bgim", "melodic", "--statistic", "z")
    assert lines_with(text, "Warning", "--statistic", "component")
    app(data, tmp_path / "free", *NATIVE, "--statistic", "unknown")
    for folder, pattern, model in (
        (out, "*task-b*bgim", "bgim"),
        (out, "*task-a*melodic", "melodic"),
        (tmp_path / "free", "*task-a*", "bgim"),
    ):
        row = row_of(folder, pattern)
        expected = pytest.approx(fit_mixture(values[BRAIN], model).cutoffs()[1])
        assert (row["statistic"], float(row["cutoff_positive"])) == ("unknown", expected)
    assert float(row_of(out, "*task-a*bgim")["noise_sd"]) == pytest.approx(1.15)
    fit_files(components, "-o", tmp_path / "named", "--statistic", "z")
    assert row_of(tmp_path / "named")["statistic"] == "z"


@pytest.mark.slow
@pytest.mark.parametrize("resolution", ["native", "4"])
@pytest.mark.parametrize("factor", [0.02, 50])
def test_what_is_not_z_gets_the_free_fit(app, tmp_path, out, factor, resolution):
    statmap(tmp_path / "data", "z", factor * brain_map())
    common = "participant", "--resolution", resolution, "--no-reports"
    assert "not_z" in app(tmp_path / "data", out, *common)
    assert lines_with(row_of(out)["statistic_reason"], "name", "stat-z", "cannot")
    app(tmp_path / "data", tmp_path / "free", *common, "--statistic", "unknown")
    images = [
        {k: v for k, v in results(f).items() if k.suffix == ".gz"} for f in (out, tmp_path / "free")
    ]
    assert images[0] == images[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "law", "flag"),
    [
        ("spmF_0001", lambda rng, n: rng.f(2, 98, n), "f_map"),
        ("a_stat-chi2_statmap", lambda rng, n: rng.chisquare(1, n), "chi_square_map"),
        ("a_stat-p_statmap", lambda rng, n: rng.random(n), "p_map"),
        ("a", lambda rng, n: rng.random(n), "p_map"),
        ("a", lambda rng, n: rng.f(1, 20, n), "unsigned"),
    ],
)
def test_unsigned_statistics_are_named(fit_files, tmp_path, out, name, law, flag):
    source = save(tmp_path / f"{name}.nii", law(np.random.default_rng(0), BRAIN.shape) * BRAIN)
    assert "thresholded" not in fit_files(source, "-o", out)
    assert row_of(out)["flags"].split(",")[0] == flag


@pytest.mark.slow
def test_weak_evidence_and_high_fdr(fit_files, tmp_path, out):
    smooth = gaussian_filter(np.random.default_rng(0).normal(size=BRAIN.shape), 2)
    smooth /= smooth.std()
    # One histogram, which many independent voxels would make certain.
    smooth = (smooth + 0.15 * np.maximum(smooth, 0) ** 3) * BRAIN
    shuffled = smooth.copy()
    shuffled[BRAIN] = np.random.default_rng(0).permutation(smooth[BRAIN])
    fit_files(save(tmp_path / "a.nii", smooth), save(tmp_path / "b.nii", shuffled), "-o", out)
    assert ["weak_evidence" in row_of(out, f"{name}_*")["flags"] for name in "ab"] == [True, False]
    loose, weak = tmp_path / "loose", draw(0, BRAIN.size, 2.5)[0].reshape(BRAIN.shape) * BRAIN
    assert "high_fdr" in fit_files(
        save(tmp_path / "c.nii", weak), "-o", loose, "--threshold", "0.2"
    )
    assert float(row_of(loose)["estimated_fdr"]) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--statistic", "t", "--dof", "9")])
def test_resampling_keeps_the_fit(fit_files, tmp_path, options):
    data = np.stack([brain_map(), np.zeros(BRAIN.shape, np.float32)], axis=-1)
    source, rows = save(tmp_path / ("a.nii" if options else "zstat1.nii"), data), []
    for size in ("native", "2", "5"):
        grid = "--resolution", size, "--space", "MNI152NLin6Asym", "--no-reports"
        fit_files(source, "-o", tmp_path / size, *grid, *options)
        rows.append(row_of(tmp_path / size))
    for row in rows[1:]:
        assert (row["flags"], row["n_independent"]) == ("n/a", rows[0]["n_independent"])
        for column in ("cutoff_positive", "cutoff_negative", "noise_sd"):
            assert float(row[column]) == pytest.approx(float(rows[0][column]), abs=0.01)


@pytest.mark.slow
def test_a_sidecars_degrees_of_freedom_survive_resampling(app, tmp_path, out):
    source = save(func(tmp_path / "data", "01", f"task-a_{MNI}_statmap.nii"))
    source.with_suffix(".json").write_text('{"DegreesOfFreedom": 9}')
    command = tmp_path / "data", out, "participant", "--statistic", "t", "--resolution", "4"
    app(*command)
    assert row_of(out)["dof"] == "9"
    assert counts(app(*command)).finished == 1


def test_interfaces_pass_the_header_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = nib.load(save(tmp_path / "first.nii"))
    image.header["descrip"] = "SPM{T_[9.0]}"
    nib.save(image, tmp_path / "a.nii")
    moved = tmp_path / "a.nii"
    for size in (3, 4):
        node = ResampleToMNI(in_file=moved, space="MNI152NLin6Asym", resolution=size)
        moved = node.run().outputs.out_file

    def fitted(path, **inputs):
        outputs = BGIM(in_file=path, **inputs).run().outputs
        fits = json.loads((tmp_path / outputs.fits_file).read_text())["Fits"]
        return table(tmp_path / outputs.metrics_file)[0]["dof"], fits[0]["n_voxels"]

    assert fitted(moved) == ("9", np.count_nonzero(load(moved)))
    assert fitted(moved, dof=20)[0] == "20"
    assert fitted(moved, statistic="unknown") == ("n/a", np.count_nonzero(load(moved)))


@pytest.mark.slow
def test_participants_may_differ_in_degrees_of_freedom(app, tmp_path, out):
    for dof, subject in enumerate(("01", "02"), start=20):
        statmap(tmp_path / "data", "t", subject=subject)
        app(tmp_path / "data", out, *NATIVE, "--participant-label", subject, "--dof", str(dof))
    assert group_counts(app(tmp_path / "data", out, "group")).maps == 2


def test_the_app_on_real_maps(app, real, tmp_path, out):
    for task, name in (
        ("course_stat-z", "task/single/fsl_course_zstat2"),
        (f"spm_{MNI}", "task/single/spm_auditory_t"),
        ("null_stat-z", "glm/fsl_near_null_z"),
    ):
        target = func(tmp_path / "data", "01", f"task-{task}_statmap.nii.gz")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(real / f"{name}.nii.gz", target)
    assert "Warning" not in app(tmp_path / "data", out, "participant", "--fdr", "0.05")
    # FSL keeps 5,284.
    assert int(row_of(out, "*course*")["n_positive"]) == pytest.approx(5284, rel=0.15)
    assert (row_of(out, "*spm*")["dof"], row_of(out, "*null*")["n_positive"]) == ("84", "0")
