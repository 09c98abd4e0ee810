"""--spatial through the commands and the interfaces."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from bids_mixmod import MixtureFit, fit_spatial
from bids_mixmod.interfaces import BGIM, DerivativesSink, MELODICMixture, ResampleToMNI
from bids_mixmod.workflows import init_mixmod_wf

from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    PAPER_MODELS,
    SHAPE,
    assert_valid,
    changed_settings,
    counts,
    describe,
    dice,
    func,
    group_table,
    lines_with,
    load,
    one,
    refusal,
    results,
    save,
    summary_line,
    table,
    z_map,
)

REGION = np.zeros(SHAPE, bool)
REGION[5:14, 8:19, 6:15] = True
REGION &= BRAIN


def weak(seed=0):
    noise = np.random.default_rng(seed).normal(size=SHAPE)
    return ((2.5 * REGION + noise) * BRAIN).astype(np.float32)


def row(folder, name="bgim+spatial"):
    return table(one(folder, f"*{name}_metrics.tsv"))[0]


@pytest.mark.slow
def test_a_spatial_result_lies_beside_the_plain_one(app, tmp_path, out):
    root = tmp_path / "data"
    for seed, subject in enumerate(("01", "02")):
        z_map(root, subject, data=weak(seed))
    app(describe(root), out, *NATIVE)
    plain = results(out)
    text = app(root, out, *NATIVE, "--spatial", "--null-z")
    assert counts(text).fitted == 2
    assert "bgim+spatial" in summary_line(text)
    assert plain.items() < results(out).items()
    for options in ((), ("--spatial",)):
        assert counts(app(root, out, *NATIVE, *options)).finished == 2
    text = app(root, out, *NATIVE, "--spatial", "--fdr", "0.05", expect=2)
    assert changed_settings(text)["FDR"] == (None, 0.05)

    own = out / "sub-01"
    expected = fit_spatial(weak(), voxel_size=6, statistic="z")
    assert dice(load(one(own, "*bgim+spatial_dseg.nii.gz")) == 2, expected.active() > 0) > 0.99
    assert dice(expected.active() > 0, REGION) > 0.9
    sidecar = json.loads(one(own, "*bgim+spatial_dseg.json").read_text())
    assert (sidecar["Model"], sidecar["Spatial"]) == ("bgim", True)
    assert "Spatial" not in json.loads(one(own, "*bgim_dseg.json").read_text())
    cells = row(own)
    assert cells["model"] == "bgim+spatial"
    assert cells["cutoff_positive"] == cells["cutoff_negative"] == cells["effect_negative"] == "n/a"
    assert float(cells["effect_positive"]) == pytest.approx(2.5, abs=0.25)
    fits = json.loads(one(own, "*spatial_fits.json").read_text())
    assert MixtureFit.from_dict(fits["Fits"][0]).model == "bgim"

    (article,) = re.findall(r"<article.*?</article>", (out / "sub-01.html").read_text(), re.S)
    left, right = article.split("<h4>")[1:]
    assert (left[:5], right[:13]) == ("bgim:", "bgim+spatial:")
    assert 'class="cut' in left
    assert not re.search(r'class="cut| above | below ', right)

    app(root, out, "group")
    assert [r["model"] for r in group_table(out)].count("bgim+spatial") == 2
    pooled = load(one(out / "group", "*label-pos*bgim+spatial*.nii.gz"))
    assert dice(pooled.squeeze() > 0.75, REGION) > 0.85
    assert "bgim+spatial" in (out / "group.html").read_text()
    app(root, out, "group", "--spatial")
    assert {r["model"] for r in table(one(out, "*spatial-yes*.tsv"))} == {"bgim+spatial"}
    assert_valid(out)


@pytest.mark.slow
def test_all_four_models_control_the_rate(fit_files, tmp_path, out):
    path = save(tmp_path / "sub-01" / "zstat1.nii.gz", weak())  # So the mixture decides alone.
    fit_files(path, "-o", out, "--spatial", "--fdr", "0.05", "--model", *PAPER_MODELS)
    for model in PAPER_MODELS:
        found = load(one(out, f"*-{model}+spatial_dseg.nii.gz")) > 1
        posterior = sum(load(one(out, f"*{s}_desc-{model}+*.nii.gz")) for s in ("pos", "neg"))
        assert np.mean(1 - posterior[found]) == pytest.approx(0.05, abs=0.001)
        assert float(row(out, f"-{model}+spatial")["estimated_fdr"]) <= 0.05
        assert dice(found, REGION) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["contrast-c_stat-z_statmap", "desc-melodic_components"])
def test_the_target_resolution_changes_nothing_but_the_grid(app, tmp_path, out, kind):
    path = save(func(tmp_path / "data", rest=f"task-a_{MNI}_{kind}.nii.gz"), weak() + ~BRAIN)
    save(path.with_name(f"sub-01_task-a_{MNI}_desc-brain_mask.nii.gz"), BRAIN)
    posteriors, effects = [], []
    for size in ("native", "2", "3"):
        app(tmp_path / "data", out / size, "participant", "--spatial", "--resolution", size)
        posteriors.append(nib.load(one(out / size, "*label-pos*.nii.gz")))
        effects.append([float(row(out / size)[key]) for key in ("effect_positive", "noise_sd")])
        assert row(out / size)["flags"] == "n/a"
    assert np.ptp(effects, axis=0).max() < 0.001
    for other in posteriors[:2]:
        moved = resample_from_to(other, posteriors[2], order=1).get_fdata()
        assert dice(moved > 0.5, posteriors[2].get_fdata() > 0.5) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["z", "unknown"])
def test_a_shuffled_map_gets_the_plain_files(app, tmp_path, out, statistic):
    data = weak() + 2 * REGION
    data[BRAIN] = np.random.default_rng(0).permutation(data[BRAIN])
    z_map(tmp_path / "data", data=data)
    for options in ((), ("--spatial",)):
        app(
            tmp_path / "data",
            out,
            "participant",
            "--resolution",
            "4",
            "--fdr",
            "0.1",
            "--statistic",
            statistic,
            *options,
        )
    for name in ("*label-pos*bgim{}_probseg.nii.gz", "*bgim{}_dseg.nii.gz"):
        assert np.array_equal(*(load(one(out, name.format(end))) for end in ("", "+spatial")))
    assert int(row(out)["n_positive"]) > 0
    assert row(out)["cutoff_positive"] == row(out)["effect_positive"] == "n/a"
    assert lines_with((out / "sub-01.html").read_text(), "neighbours", "plain")


@pytest.mark.slow
def test_the_order_of_the_axes_does_not_matter(fit_files, tmp_path, out):
    image = nib.Nifti1Image(weak(), AFFINE @ np.diag([0.5, 1, 0.7, 1]))
    turned = image.as_reoriented([[2, -1], [0, 1], [1, -1]])
    found = []
    for name, own in (("a", image), ("b", turned)):
        own.to_filename(path := tmp_path / f"{name}_zstat.nii")
        fit_files(path, "-o", out, "--spatial", "--no-reports")
        found.append(
            nib.as_closest_canonical(nib.load(one(out, f"{name}*pos*.nii.gz"))).get_fdata()
        )
    assert found[0] == pytest.approx(found[1], abs=1e-3)


@pytest.mark.slow
def test_maps_of_one_file_keep_their_own_masks_and_faults(fit_files, tmp_path, out):
    half = weak(1) * (np.indices(SHAPE)[1] < 16)
    path = save(tmp_path / "zstat.nii.gz", np.stack([weak(), 0 * half, half], axis=-1))
    fit_files(path, "-o", out, "--spatial", "--space", "MNI152NLin6Asym", "--resolution", "4")
    rows = table(one(out, "*_metrics.tsv"))
    assert [r["flags"] for r in rows] == ["n/a", "empty", "n/a"]
    assert [float(rows[k]["effect_positive"]) for k in (0, 2)] == pytest.approx([2.5] * 2, abs=0.3)
    assert 'class="problems"' not in (out / "report.html").read_text()


@pytest.mark.slow
def test_dual_regression_maps_are_refined_now_or_later(app, runs, out):
    root, maps = runs
    common = "participant", "--group-maps", maps, "--resolution", "4", "--no-reports"
    app(root, out / "now", *common, "--spatial")
    app(root, out / "later", *common)
    app(root, out / "later", *common, "--spatial")
    assert results(out / "now").items() < results(out / "later").items()
    assert row(out / "now/sub-01", "dualreg+bgim+spatial")["effect_positive"] != "n/a"


def test_melodic_has_no_spatial_form(app, dataset, out):
    options = "--spatial", "--model", "melodic"
    assert "melodic" in app(dataset, out, "participant", *options, expect=2)
    assert not out.exists()


@pytest.mark.slow
def test_the_workflow_gives_what_the_app_gives(app, tmp_path, out, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = z_map(tmp_path / "data", data=weak())
    app(tmp_path / "data", out, "participant", "--spatial", "--resolution", "4", "--no-reports")
    workflow = init_mixmod_wf(space="MNI152NLin6Asym", resolution=4, spatial=True)
    workflow.base_dir, workflow.inputs.inputnode.in_file = tmp_path / "work", path
    (node,) = (node for node in workflow.run().nodes if node.name == "fit")
    files = {name: file for name, file in node.result.outputs.trait_get().items() if file}
    DerivativesSink(base_directory=tmp_path / "own", source_file=path, **files).run()
    assert results(tmp_path / "own") == results(out)
    assert "spatial" not in MELODICMixture().inputs.trait_names()


def test_a_resampled_map_needs_its_own_original(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, other = (save(tmp_path / f"zstat{k}.nii.gz", weak(k)) for k in (1, 2))
    moved = (
        ResampleToMNI(in_file=path, space="MNI152NLin6Asym", resolution=4).run().outputs.out_file
    )
    BGIM(in_file=moved, spatial=True).run()
    assert "interpolated" in row(tmp_path)["flags"]
    with refusal(Exception, other, "original_file"):
        BGIM(in_file=moved, spatial=True, original_file=other).run()
