"""--ica on single runs, in both commands and in Nipype."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis

from bids_mixmod import fit_ica
from bids_mixmod.ica import unmixing
from bids_mixmod.interfaces import BGIM, ICA, DerivativesSink

from studies import matched
from support import (
    BRAIN,
    MNI,
    NATIVE,
    assert_valid,
    changed_settings,
    counts,
    func,
    group_table,
    lines_with,
    load,
    one,
    results,
    save,
    sidecar,
    table,
)

FIRST = "--participant-label", "01"


@pytest.mark.slow
def test_writes_components_time_courses_and_their_fit(app, study, out):
    app(study.root, out, "participant", "--ica", "auto", "--resolution", 4, *FIRST)
    path = func(out, "01", f"task-a_{MNI}_desc-ica_components.nii.gz")
    maps, about = load(path), sidecar(path)
    assert not maps[~BRAIN].any()
    assert np.diag(np.corrcoef(maps[BRAIN].T, study.networks)[:3, 3:]).min() > 0.85
    mixing = np.loadtxt(one(out, "*_desc-ica_mixing.tsv"), skiprows=1)
    assert np.diag(np.corrcoef(mixing.T, study.courses["01"].T)[:3, 3:]).min() > 0.99
    assert (about["ICA"], about["Seed"], about["NumberOfComponents"]) == ("auto", 0, 3)
    assert about["Converged"] is True
    order = about["ModelOrder"]
    assert np.greater(order["Eigenvalues"], order["NoiseLimits"]).nonzero()[0].tolist() == [0, 1, 2]

    rows = table(one(out, "*_res-4mm_desc-ica+bgim_metrics.tsv"))
    assert [float(row["explained_variance"]) for row in rows] == about["ExplainedVariance"]
    assert [float(row["stability"]) for row in rows] == about["Stability"]
    page = (out / "sub-01.html").read_text()
    assert lines_with(page, "ICA", "3 components")
    assert "Hyvärinen" in page
    assert_valid(out)


@pytest.mark.slow
def test_commands_interface_and_function_agree(app, fit_files, study, out, tmp_path, monkeypatch):
    bold = study.runs[0]
    app(study.root, out, *NATIVE, "--ica", 5, "--seed", 3, "--nprocs", 2, "--no-reports")
    fit_files(
        shutil.copy(bold, tmp_path / "bold.nii.gz"), "-o", tmp_path / "o", "--ica", 5, "--seed", 3
    )
    monkeypatch.chdir(tmp_path)
    by_node = ICA(in_file=bold, n_components=5, seed=3).run().outputs
    expected = load(one(out / "sub-01", "*_components.nii.gz"))
    assert np.array_equal(load(tmp_path / "o/bold_desc-ica_components.nii.gz"), expected)
    assert np.array_equal(load(by_node.maps_file), expected)
    assert matched(fit_ica(load(bold)[BRAIN].T, 5).maps, expected[BRAIN].T)[:3].min() > 0.999

    fitted = BGIM(in_file=by_node.maps_file).run().outputs.get_traitsfree()
    DerivativesSink(base_directory=tmp_path / "own", source_file=bold, **fitted).run()
    name = "*_desc-ica+bgim_metrics.tsv"
    assert table(one(tmp_path / "own", name)) == table(one(out / "sub-01", name))


@pytest.mark.slow
def test_cleaning(app, fit_files, study, out, tmp_path):
    """A drift, a confound and a first bright volume would each be a component."""
    bold, rng = study.runs[0], np.random.default_rng(9)
    data, motion = load(bold).copy(), rng.normal(size=40)
    drift = np.cos(np.pi * (np.arange(40) - 0.5) / 39)
    for course in (motion, drift, 5 * (np.arange(40) == 0)):
        data[BRAIN] += np.outer(4 * (rng.random(BRAIN.sum()) < 0.1), course)
    save(bold, data)
    app(study.root, tmp_path / "dirty", *NATIVE, *FIRST, "--ica", "auto", "--no-reports")
    assert sidecar(one(tmp_path / "dirty", "*_components.nii.gz"))["NumberOfComponents"] == 6

    bold.with_name(bold.name.replace(".nii.gz", ".json")).write_text('{"RepetitionTime": 2}')
    columns = np.c_[motion, np.arange(40) == 0]
    path = func(study.root, "01", "task-a_desc-confounds_timeseries.tsv")
    np.savetxt(path, columns, delimiter="\t", header="x\tnon_steady_state_outlier00", comments="")
    options = "--ica", "auto", "--confounds", "x", "--high-pass", 100, "--smooth", 6
    app(study.root, out, *NATIVE, *FIRST, *options)
    maps = one(out, "*_components.nii.gz")
    assert sidecar(maps)["NumberOfComponents"] == 3
    assert sidecar(maps)["NonSteadyStateVolumes"] == [1]
    mixing = np.genfromtxt(one(out, "*_mixing.tsv"), skip_header=1)
    assert np.isnan(mixing[0]).all()
    assert np.c_[motion, drift][1:].T @ mixing[1:] == pytest.approx(0, abs=1e-3)
    assert lines_with((out / "sub-01.html").read_text(), "smoothed", "6 mm")
    fit_files(bold, "-o", tmp_path / "plain", *options)
    assert np.array_equal(load(one(tmp_path / "plain", "*_components.nii.gz")), load(maps))


@pytest.mark.slow
def test_running_again(app, study, out):
    command = study.root, out, *NATIVE, *FIRST, "--no-reports"
    app(*command, "--ica", 3, "--model", "bgim", "gim")
    before = results(out)
    assert counts(app(*command, "--ica", 3)).finished == 1
    assert changed_settings(app(*command, "--ica", 4, expect=2)) == {"ICA": (3, 4)}
    said = app(*command, "--ica", 3, "--seed", 1, expect=2)
    assert changed_settings(said) == {"Seed": (0, 1)}
    one(out, "*_mixing.tsv").unlink()
    assert counts(app(*command, "--ica", 3)).fitted == 1
    assert results(out) == before
    assert lines_with(app(*command, "--ica", 4, "--overwrite"), "ica+gim", "its ICA", "again")


@pytest.mark.slow
def test_stands_beside_dual_regression_and_is_never_pooled(app, study, out, tmp_path):
    maps = save(tmp_path / f"{MNI}_maps.nii.gz")
    for options in (("--group-maps", maps), ("--ica", 3)):
        app(study.root, out, *NATIVE, *options, "--no-reports")
    assert counts(app(study.root, out, *NATIVE, "--group-maps", maps)).finished == 3
    said = app(study.root, out, "group")
    assert lines_with(said, "ICA", "correspond")
    assert len(group_table(out)) == 3 * (1 + 3)
    assert all("dualreg" in path.name for path in out.glob("group/*fraction*"))


@pytest.mark.slow
def test_one_methods_success_does_not_hide_the_others_failure(app, study, out, tmp_path):
    app(study.root, out, *NATIVE, *FIRST, "--ica", 60, expect=1)
    said = app(study.root, out, *NATIVE, *FIRST, "--group-maps", save(tmp_path / f"{MNI}_m.nii"))
    assert lines_with(said, "failed", "earlier", "rank 39")


@pytest.mark.slow
def test_bad_runs_are_named_and_cost_no_other(app, study, out):
    short, constant = study.add("04", volumes=6), study.add("05")
    save(constant, np.ones_like(load(constant)))
    said = app(study.root, out, *NATIVE, "--ica", 3, "--no-reports", expect=1)
    assert lines_with(said, short, "few", "volumes", 6)
    assert lines_with(said, constant, "voxel", "changes")
    assert len(list(out.rglob("*_metrics.tsv"))) == 3


@pytest.mark.slow
def test_flags(fit_files, study, out, monkeypatch):
    monkeypatch.setattr(unmixing, "_MOST_ROUNDS", 1)
    fit_files(study.runs[0], "-o", out, "--ica", 18)
    rows = table(one(out, "*_metrics.tsv"))
    assert all("ica_not_converged" in row["flags"] for row in rows)
    unstable = ["unstable" in row["flags"] for row in rows]
    assert unstable == [float(row["stability"]) < 0.8 for row in rows]
    assert any(unstable[3:])
    assert not any(unstable[:3])
    assert lines_with((out / "report.html").read_text(), "18 components", "not", "converge")


def test_auto_says_when_there_is_only_noise(fit_files, out, tmp_path):
    noise = np.random.default_rng(0).normal(size=(*BRAIN.shape, 30)) * BRAIN[..., None]
    assert "only_noise" in fit_files(save(tmp_path / "bold.nii", noise), "-o", out, "--ica", "auto")
    assert len(table(one(out, "*_metrics.tsv"))) == 1


@pytest.mark.slow
def test_a_feat_folder_and_a_misleading_name(fit_files, study, out, tmp_path):
    save(tmp_path / "a.feat/mask.nii.gz", BRAIN)
    shutil.copy(study.runs[0], tmp_path / "a.feat/filtered_func_data.nii.gz")
    residuals = shutil.copy(study.runs[0], tmp_path / "res4d.nii.gz")
    fit_files(tmp_path / "a.feat", residuals, "-o", out, "--ica", 3, "--statistic", "z")
    for stem in ("a", "res4d"):
        rows = table(out / f"{stem}_desc-ica+bgim_metrics.tsv")
        assert {(row["statistic"], row["flags"]) for row in rows} == {("unknown", "n/a")}


@pytest.mark.slow
def test_cifti(app, study, out):
    brain = BrainModelAxis.from_surface(np.arange(BRAIN.sum()), BRAIN.sum(), "CortexLeft")
    for subject, bold in zip(("01", "02"), study.runs, strict=False):
        image = Cifti2Image(load(bold)[BRAIN].T, (SeriesAxis(0, 2, 40), brain))
        image.to_filename(func(study.root, subject, "task-a_space-fsLR_bold.dtseries.nii"))
    for level, unit in (("participant", "sub-01"), ("group", "group")):
        app(study.root, out, level, "--ica", 3, "--high-pass", 100, "--space", "fsLR")
        image = nib.load(one(out / unit, "*_space-fsLR_desc-ica_components.dscalar.nii"))
        assert image.header.get_axis(1) == brain
        assert matched(study.networks, image.get_fdata()).min() > 0.8
        assert one(out / unit, "*_desc-ica+bgim_dseg.dlabel.nii")


@pytest.mark.parametrize(
    "options, words",
    [
        (["--ica", "0"], ["--ica", "auto", "number"]),
        (["--ica", "3", "--seed", "x"], ["--seed", "number"]),
        (["--seed", "0"], ["--seed", "--ica"]),
        (["--ica", "3", "--group-maps", "m.nii"], ["--ica", "--group-maps"]),
        (["--ica", "3"], ["--ica", "*_desc-preproc_bold"]),
    ],
)
def test_wrong_usage(app, dataset, out, options, words):
    assert lines_with(app(dataset, out, "participant", *options, expect=2), *words)
    assert not out.exists()


@pytest.mark.slow
def test_the_advice_for_a_run_given_as_maps_works(fit_files, study, out):
    assert "--ica" in fit_files(study.runs[0], "-o", out, "--no-reports", expect=1)
    assert "Failed" not in fit_files(study.runs[0], "-o", out, "--no-reports", "--ica", 3)
    assert not (out / "problems").exists()
