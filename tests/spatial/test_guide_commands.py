"""--guide through the commands, the interfaces and the pages."""

import json
import re

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod import segment_img
from bids_mixmod.interfaces import BGIM, DerivativesSink
from bids_mixmod.workflows import init_mixmod_wf

from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    assert_valid,
    brain_map,
    brain_maps,
    counts,
    describe,
    func,
    group_table,
    lines_with,
    load,
    one,
    results,
    save,
    table,
    z_map,
)


@pytest.fixture
def guide(tmp_path):
    return save(tmp_path / "guides" / f"{MNI}_networks.nii.gz", brain_map(99))


@pytest.mark.slow
def test_a_guided_result_lies_beside_the_plain_one(app, runs, out):
    root, maps = runs
    regress = describe(root), out, *NATIVE, "--group-maps", maps
    assert app(*regress).count("--guide group") == 1
    plain = results(out)
    text = app(*regress, "--guide", "group")
    assert counts(text).fitted == 2 and "--guide" not in text
    assert plain.items() < results(out).items()
    assert counts(app(*regress, "--guide", "group")).finished == 2

    own = out / "sub-01"
    z = one(own, "*desc-dualreg_components.nii.gz")
    expected = segment_img(z, guide=maps).labels_img.get_fdata()
    assert np.array_equal(load(one(own, "*bgim+guided_dseg.nii.gz")), expected)
    (row,) = table(one(own, "*bgim+guided_metrics.tsv"))
    inside = load(z).squeeze()[BRAIN], load(maps)[BRAIN]
    assert float(row["guide_correlation"]) == pytest.approx(np.corrcoef(*inside)[0, 1], abs=0.02)
    assert row["model"] == "bgim+guided"
    assert maps.name in json.loads(one(own, "*bgim+guided_dseg.json").read_text())["Guide"]
    assert "Guide" not in json.loads(one(own, "*bgim_dseg.json").read_text())

    app(root, out, "group")
    assert {row["model"] for row in group_table(out)} == {"bgim", "bgim+guided"}
    names = [path.name for path in (out / "group").glob("*.nii.gz")]
    assert 2 * sum("guided" in name for name in names) == len(names) > 0
    for page in ("sub-01.html", "group.html"):
        assert lines_with((out / page).read_text(), "guided", "group differences")
    assert lines_with((out / "sub-01.html").read_text(), "guide", "network")
    assert_valid(out)


@pytest.mark.slow
def test_another_guide_is_refused_and_a_changed_one_outdates(app, dataset, guide, out, tmp_path):
    command = dataset, out, *NATIVE, "--no-reports", "--guide"
    app(*command, guide)
    other = save(tmp_path / "other.nii.gz", brain_map(98))
    text = app(*command, other, expect=2)
    assert lines_with(text, "Guide", guide.name, other.name) and "made again" not in text
    save(guide, brain_map(97))
    assert counts(app(*command, guide)).fitted == 2


@pytest.mark.slow
def test_results_of_different_guides_are_not_pooled(app, guide, out, tmp_path):
    root = tmp_path / "data"
    for who, own in (("01", guide), ("02", save(tmp_path / "other.nii.gz", brain_map(98)))):
        z_map(root, who)
        app(root, out, *NATIVE, "--no-reports", "--guide", own, "--participant-label", who)
    assert lines_with(app(root, out, "group", "--no-reports", expect=None), "guides")
    assert not list(out.glob("group/*.nii.gz"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "shift", "facts"),
    [
        (f"{MNI}_networks.nii", brain_maps(3), 0, (3, 2)),
        ("space-T1w_networks.nii", brain_map(), 0, ("space-T1w", MNI)),
        ("networks.nii", brain_map(), 2.5, ("grid",)),
        (f"{MNI}_networks.nii", brain_map(), 400, ("miss",)),
    ],
)
def test_a_guide_that_does_not_fit_is_refused(app, dataset, out, name, values, shift, facts):
    affine = AFFINE + nib.affines.from_matvec(np.eye(3), [shift, 0, 0]) - np.eye(4)
    wrong = save(out.parent / name, values, affine)
    assert lines_with(app(dataset, out, *NATIVE, "--guide", wrong, expect=1), name, *facts)
    assert not list(out.rglob("*.nii.gz"))


@pytest.mark.slow
def test_group_maps_on_the_runs_grid_guide_a_resampled_fit_without_a_space(app, runs, out):
    root, named = runs
    unnamed = save(named.with_name("networks.nii.gz"))
    options = "participant", "--resolution", 4, "--guide", "group", "--participant-label", "01"
    for maps in (named, unnamed):
        app(root, out / maps.stem, *options, "--no-reports", "--group-maps", maps)
    expected, got = (load(one(out / maps.stem, "*guided_dseg.nii.gz")) for maps in (named, unnamed))
    assert (expected == 2).any() and np.array_equal(got, expected)


def test_a_volume_is_not_guided_by_the_other_hemisphere(fit_files, tmp_path, out):
    left, right = (save(tmp_path / f"hemi-{side}_map.nii", brain_map()) for side in "LR")
    text = fit_files(left, "-o", out, "--guide", right, expect=1)
    assert lines_with(text, "named hemi-R", "of hemi-L")


def test_group_needs_group_maps(app, fit_files, dataset, out):
    assert lines_with(app(dataset, out, *NATIVE, "--guide", "group", expect=2), "--group-maps")
    assert lines_with(fit_files(func(dataset), "-o", out, "--guide", "group", expect=2), "file")
    assert lines_with(app(dataset, out, *NATIVE, "--guide", "absent.nii", expect=2), "absent.nii")


@pytest.mark.slow
def test_fsls_dual_regression_is_guided_by_its_melodic_maps(fit_files, tmp_path, out):
    maps = [save(tmp_path / f"dr_stage2_subject0000{k}_Z.nii", brain_maps(2, k)) for k in (0, 1)]
    assert fit_files(*maps, "-o", out, "--no-reports").count("--guide FILE") == 1
    guides = save(tmp_path / "melodic_IC.nii.gz", np.stack([brain_map(9), -brain_map(9)], -1))
    text = fit_files(*maps, "-o", out, "--guide", guides)
    assert "--guide" not in text
    # Each kind of flag is told once, with its count.
    assert len(lines_with(text, "warning", "unlike_guide")) == 1
    assert lines_with(text, "flagged", "2 unlike_guide")
    for metrics in out.glob("*guided_metrics.tsv"):
        assert ["unlike_guide" in row["flags"] for row in table(metrics)] == [False, True]
    assert lines_with((out / "report.html").read_text(), "guide", "plain result")


@pytest.mark.slow
def test_nipype_gives_what_the_app_gives(app, dataset, guide, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, mask = func(dataset), one(dataset / "sub-01", "*mask.nii.gz")
    options = "--guide", guide, "--participant-label", "01", "--no-reports"
    app(dataset, out, *NATIVE, *options)
    fitted = BGIM(in_file=source, mask_file=mask, guide_file=guide).run().outputs.get_traitsfree()
    DerivativesSink(base_directory=tmp_path / "own", source_file=source, **fitted).run()
    assert results(tmp_path / "own") == results(out)
    assert counts(app(dataset, tmp_path / "own", *NATIVE, *options)).finished == 1

    app(dataset, out, "participant", "--resolution", "4", *options)
    workflow = init_mixmod_wf(space=MNI[6:], resolution=4, guide_file=guide)
    workflow.base_dir = tmp_path / "work"
    workflow.inputs.inputnode.in_file, workflow.inputs.inputnode.mask_file = source, mask
    (fit,) = (node for node in workflow.run().nodes if node.name == "fit")
    (labels,) = (path for path in out.rglob("*_dseg.nii.gz") if re.search("res-4", path.name))
    assert np.array_equal(load(fit.result.outputs.labels_file), load(labels))
