"""Plain files and FSL folders."""

import numpy as np
import pytest

from support import (
    BRAIN,
    assert_valid,
    brain_maps,
    changed_settings,
    failure_lines,
    lines_with,
    load,
    one,
    results,
    save,
    table,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (["melodic_IC", "melodic_oIC", "stats/thresh_zstat1"], ["run_melodic_IC"]),
        (
            ["stats/zstat1", "stats/zstat2", "stats/zfstat1", "stats/cope1"],
            ["run_zstat1", "run_zstat2"],
        ),
        (["cope1.feat/stats/zstat1"], ["run_cope1_zstat1"]),
        (["filtered_func_data.ica/melodic_IC"], ["run_filtered_func_data_melodic_IC"]),
        (
            ["dr_stage2_subject00000", "dr_stage2_subject00000_Z", "dr_stage2_ic0000"],
            ["run_dr_stage2_subject00000_Z"],
        ),
    ],
)
def test_fsl_folders(fit_files, tmp_path, out, files, expected):
    for name in files:
        save(tmp_path / "run.fsl" / f"{name}.nii.gz")
    upper = BRAIN & (np.indices(BRAIN.shape)[2] > 5)
    save(tmp_path / "run.fsl/mask.nii.gz", upper)
    fit_files(tmp_path / "run.fsl", "-o", out, "--no-reports")
    for stem, path in zip(expected, sorted(out.glob("*_dseg.nii.gz")), strict=True):
        assert path.name == f"{stem}_desc-bgim_dseg.nii.gz"
        assert np.array_equal(load(path) > 0, upper)


@pytest.mark.slow
def test_gives_what_the_app_gives(app, fit_files, dataset, tmp_path, out):
    app(dataset, out, "participant", "--participant-label", "01", "--resolution", "4")
    plain = save(tmp_path / "my map é_components.nii", brain_maps(2))
    assert "--space" in fit_files(plain, "-o", tmp_path / "plain", "--resolution", "4", expect=2)
    fit_files(plain, "-o", tmp_path / "plain", "--resolution", "4", "--space", "MNI152NLin6Asym")
    assert sorted(results(tmp_path / "plain").values()) == sorted(results(out).values())
    assert_valid(tmp_path / "plain")


def test_equal_names_and_other_masks(fit_files, tmp_path, out):
    maps = [save(tmp_path / f"{name}.feat/stats/zstat1.nii.gz") for name in "ab"]
    fit_files(*maps, "-o", out, "--no-reports")
    assert {p.name for p in out.glob("*_dseg.tsv")} == {
        f"zstat1_desc-{n}feat+bgim_dseg.tsv" for n in "ab"
    }
    mask = save(tmp_path / "mask.nii", BRAIN)
    text = fit_files(maps[0], "-o", out, "--mask", mask, expect=2)
    assert changed_settings(text)["Mask"][0] is None
    assert lines_with(fit_files(tmp_path, "-o", out, expect=2), tmp_path, "melodic", "FEAT")
    assert lines_with(
        fit_files(tmp_path / "absent.nii", "-o", out, expect=2), "absent.nii", "exist"
    )


def test_every_real_file(fit_files, real, out):
    files = [*real.glob("glm/*"), *real.glob("cifti/*.nii"), *real.glob("melodic_subject/fsl*")]
    text = fit_files(*files, "-o", out, expect=1)
    (failed,) = failure_lines(text)
    assert "fsl_mask" in failed
    assert "constant" in failed
    assert not lines_with(text, "drawn")
    tables = {path.name.split("_desc-")[0]: table(path) for path in out.glob("*_metrics.tsv")}

    def flagged(flag):
        return {name for name, rows in tables.items() if all(flag in row["flags"] for row in rows)}

    assert flagged("thresholded") == {"fsl_thresh_zstat1", "fsl_thresholded"}
    assert flagged("no_background") == {"motor_lips_nan"}
    assert flagged("raw_effect") == {"spm_con_0001", "melodic_oIC_d9"}
    bricks = [(row["name"], row["flags"]) for row in tables["afni_saccade_5d"]]
    assert bricks == [("SetA_mean", "raw_effect"), ("SetA_Tstat", "n/a")]
    assert "fsl_zfstat1" in flagged("off_center")
    assert [len(tables[name]) for name in ("afni_saccade_5d", "melodic_oIC_d9")] == [2, 9]
    assert load(one(out, "melodic_oIC_d9*_dseg.dlabel.nii")).shape == (9, 91282)
    assert float(tables["fsl_near_null_z"][0]["fraction_positive"]) < 0.001
