"""The interfaces in someone else's workflow."""

import json

import nibabel as nib
import numpy as np
import pytest
from nipype import MapNode, Node, Workflow

from bids_mixmod import fit_mixture
from bids_mixmod.interfaces import (
    BGGM,
    BGIM,
    GGM,
    GIM,
    DerivativesSink,
    MELODICMixture,
    ResampleToMNI,
)
from bids_mixmod.workflows import init_mixmod_wf

from support import (
    AFFINE,
    BRAIN,
    MNI,
    assert_valid,
    brain_map,
    func,
    group_counts,
    load,
    one,
    save,
    table,
    z_map,
)

FIELDS = [f"{r}_file" for r in ("positive", "negative", "thresholded", "labels", "metrics", "fits")]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("interface", [BGIM, BGGM, GIM, GGM, MELODICMixture])
def test_gives_what_the_library_gives(tmp_path, interface):
    data = brain_map()
    data[12, 14, 11] = np.nan
    used = BRAIN & np.isfinite(data) & (np.indices(BRAIN.shape)[2] > 3)
    mask = save(tmp_path / "mask.nii", np.indices(BRAIN.shape)[2] > 3)
    inputs = {"in_file": save(tmp_path / "map.nii", data), "mask_file": mask}
    outputs = interface(**inputs, threshold=0.8, null_z=True, exact=True).run().outputs

    fit = fit_mixture(data[used], interface.model, exact=True)
    p = fit.predict_proba(data[used])
    labels = np.zeros(data.shape)
    labels[used] = 1 + (p[:, 1] > 0.8) + 2 * (p[:, 2] > 0.8)
    np.testing.assert_allclose(load(outputs.positive_file)[used], p[:, 1], atol=1e-6)
    np.testing.assert_allclose(load(outputs.negative_file)[used], p[:, 2], atol=1e-6)
    assert np.array_equal(load(outputs.labels_file), labels)
    assert np.array_equal(load(outputs.thresholded_file), np.where(labels > 1, data, 0))
    z = ((data[used] - fit.center) / fit.scale - fit.noise.mean) / fit.noise.sd
    np.testing.assert_allclose(load(outputs.null_z_file)[used], z, atol=1e-5)
    (row,) = table(tmp_path / outputs.metrics_file)
    assert int(row["n_positive"]) == np.sum(labels == 2)
    assert float(row["cutoff_negative"]) == pytest.approx(fit.cutoffs(0.8)[0])
    assert float(row["estimated_fdr"]) == pytest.approx(p[p[:, 0] < 0.2, 0].mean())


def test_fdr_keeps_exactly_the_largest_set(tmp_path):
    outputs = BGIM(in_file=save(tmp_path / "map.nii"), fdr=0.1).run().outputs
    values = brain_map()[BRAIN]
    noise = np.sort(fit_mixture(values).predict_proba(values)[:, 0])
    largest = np.sum(np.cumsum(noise) / np.arange(1, noise.size + 1) <= 0.1)
    assert np.sum(load(outputs.labels_file) > 1) == largest


def test_flags_reach_the_table_and_the_log(tmp_path, caplog):
    outputs = BGIM(in_file=save(tmp_path / "map.nii"), max_iter=1).run().outputs
    (row,) = table(tmp_path / outputs.metrics_file)
    assert (row["converged"], row["flags"]) == ("false", "not_converged")
    assert "not_converged" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_map_nodes_and_sink(dataset, out, tmp_path, plugin):
    files = [str(func(dataset, subject)) for subject in ("01", "02")]
    resample = MapNode(ResampleToMNI(space="MNI152NLin6Asym", resolution=4), "in_file", "resample")
    fit = MapNode(GIM(), "in_file", "fit")
    sink = MapNode(DerivativesSink(base_directory=out), ["source_file", *FIELDS], "sink")
    resample.inputs.in_file = sink.inputs.source_file = files
    workflow = Workflow("theirs", base_dir=tmp_path)
    workflow.config["execution"]["poll_sleep_duration"] = 0.05
    workflow.connect(resample, "out_file", fit, "in_file")
    workflow.connect([(fit, sink, [(field, field) for field in FIELDS])])
    workflow.run(plugin, {"n_procs": 2})
    labels = func(out, "02", f"task-rest_{MNI}_res-4mm_desc-melodic+gim_dseg.nii.gz")
    assert load(labels).shape == (46, 55, 46, 2)
    assert_valid(out)


@pytest.mark.slow
@pytest.mark.parametrize(("plugin", "space"), [("Linear", None), ("MultiProc", "MNI152NLin6Asym")])
def test_sub_workflow(dataset, out, tmp_path, plugin, space):
    def run(threshold):
        inner = init_mixmod_wf("bggm", space=space, resolution=4, threshold=threshold)
        inner.inputs.inputnode.in_file = func(dataset)
        sink = Node(DerivativesSink(base_directory=out, source_file=func(dataset)), "sink")
        workflow = Workflow("theirs", base_dir=tmp_path)
        workflow.config["execution"] |= {"poll_sleep_duration": 0.05, "crashdump_dir": tmp_path}
        workflow.connect([(inner, sink, [(f"outputnode.{field}", field) for field in FIELDS])])
        workflow.run(plugin, {"n_procs": 2})

    run(0.9)
    with pytest.raises(RuntimeError, match="overwrite=True"):
        run(0.6)
    sidecar = json.loads(one(out, "*_dseg.json").read_text())
    assert (sidecar["Model"], sidecar["Threshold"]) == ("bggm", 0.9)
    assert sidecar["VoxelSize"] == (4 if space else "native")


@pytest.mark.slow
def test_a_relative_output_folder(dataset, tmp_path):
    fit = Node(BGIM(in_file=func(dataset)), "fit")
    sink = Node(DerivativesSink(base_directory="here", source_file=func(dataset)), "sink")
    workflow = Workflow("theirs", base_dir=tmp_path / "work")
    workflow.connect([(fit, sink, [(field, field) for field in FIELDS])])
    workflow.run()
    assert_valid(tmp_path / "here")


@pytest.mark.parametrize("method", ["content", "timestamp"])
@pytest.mark.parametrize("mapped", [False, True])
def test_a_node_notices_all_that_it_reads(tmp_path, method, mapped):
    def run():
        inputs = {"mask_file": tmp_path / "mask.img"}
        node = MapNode(BGIM(**inputs), "in_file", "fit") if mapped else Node(BGIM(**inputs), "fit")
        node.inputs.in_file = [tmp_path / "tstat1.hdr"] if mapped else tmp_path / "tstat1.hdr"
        node.base_dir, node.config = tmp_path, {"execution": {"hash_method": method}}
        metrics = node.run().outputs.metrics_file
        return table(tmp_path / (metrics[0] if mapped else metrics))[0]

    def replace_half(name, data, affine=AFFINE):
        nib.Nifti1Pair(data, affine).to_filename(tmp_path / "new.hdr")
        (tmp_path / f"new{name[-4:]}").replace(tmp_path / name)

    for half in ("hdr", "img"):
        replace_half(f"tstat1.{half}", brain_map())
        replace_half(f"mask.{half}", BRAIN.astype(np.uint8))
    first = run()
    replace_half("tstat1.img", -brain_map())
    assert run()["n_positive"] == first["n_negative"]
    replace_half("mask.hdr", BRAIN.astype(np.uint8), AFFINE + 6 * np.eye(4, k=3))
    assert int(run()["n_voxels"]) < int(first["n_voxels"])
    (tmp_path / "dof").write_text("12")
    assert run()["dof"] == "12"


def test_the_sinks_results_are_current_for_the_group_level(app, tmp_path, out):
    source = z_map(tmp_path / "data")
    outputs = BGIM(in_file=save(tmp_path / "smoothed.nii")).run().outputs
    files = {field: getattr(outputs, field) for field in FIELDS}
    DerivativesSink(base_directory=out, source_file=source, **files).run()
    assert group_counts(app(tmp_path / "data", out, "group"))[:2] == (1, 1)
