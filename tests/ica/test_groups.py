"""--ica at the group level."""

import json
import re
import shutil
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import resample_img

from bids_mixmod.steps import group_ica

from studies import matched
from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    assert_valid,
    changed_settings,
    counts,
    group_table,
    ica_counts,
    left_out,
    lines_with,
    load,
    one,
    results,
    reused_reductions,
    save,
    sidecar,
)

GROUP = "group", "--resolution", "native", "--ica"
NAME = f"group/task-a_{MNI}_desc-ica_components.nii.gz"


@pytest.mark.slow
def test_the_whole_pipeline(app, study, out):
    assert ica_counts(app(study.root, out, *GROUP, "auto")) == (3, 3)
    assert np.diag(np.corrcoef(load(out / NAME)[BRAIN].T, study.networks)[:3, 3:]).min() > 0.94
    mixing = np.loadtxt(one(out, "*_mixing.tsv"), skiprows=1)
    truth = np.vstack([courses - courses.mean(axis=0) for courses in study.courses.values()])
    assert np.diag(np.corrcoef(mixing.T, truth.T)[:3, 3:]).min() > 0.99
    variances = truth.var(axis=0) * study.networks.var(axis=1)
    shares = variances / (variances.sum() + 1)
    assert sidecar(out / NAME)["ExplainedVariance"] == pytest.approx(shares, rel=0.2)
    positive = load(one(out / "group", "*_desc-ica+bgim_dseg.nii.gz"))[BRAIN].T == 2
    assert np.mean(positive == (study.networks > 0)) > 0.995
    assert lines_with((out / "group_ica.html").read_text(), "3 runs", "concatenated")

    app(study.root, out, *NATIVE, "--group-maps", out / NAME)
    app(study.root, out, "group")
    assert len(group_table(out)) == 9
    assert counts(app(study.root, out, *GROUP, "auto")).finished == 1
    (out / "group_ica.html").unlink()
    app(study.root, out, *GROUP, "auto", "--reports-only")
    assert (out / "group_ica.html").exists()
    assert_valid(out)


@pytest.mark.slow
def test_the_number_of_processes_changes_nothing(app, study, tmp_path):
    for count in (1, 2):
        app(study.root, tmp_path / f"{count}", *GROUP, 10, "--nprocs", count, "--no-reports")
    assert results(tmp_path / "1") == results(tmp_path / "2")


@pytest.mark.slow
def test_takes_up_where_it_stopped(app, study, out, tmp_path, monkeypatch):
    reduce_run = group_ica.reduce_run

    def stopping(run, *rest):
        if run.image.path == study.runs[2]:
            raise MemoryError
        reduce_run(run, *rest)

    monkeypatch.setattr(group_ica, "reduce_run", stopping)
    assert lines_with(app(study.root, out, *GROUP, 3, expect=1), "sub-03", "memory")
    assert not (out / NAME).exists()
    monkeypatch.undo()
    damaged = one(out, "sub-02*.npz")
    damaged.write_bytes(damaged.read_bytes()[:5000] + bytes(8) + damaged.read_bytes()[5008:])
    assert reused_reductions(app(study.root, out, *GROUP, 3)) == 1
    app(study.root, tmp_path / "fresh", *GROUP, 3)
    assert results(out) == results(tmp_path / "fresh")


@pytest.mark.slow
def test_running_again(app, study, out, tmp_path):
    command = study.root, out, *GROUP
    app(*command, 3)
    assert changed_settings(app(*command, 4, expect=2)) == {"ICA": (3, 4)}
    assert "not selected" in app(*command, 3, "--participant-label", "01", "02", expect=2)
    study.add("04")
    said = app(*command, 3)
    assert (reused_reductions(said), ica_counts(said).runs) == (3, 4)
    study.add("04", volumes=30)
    assert reused_reductions(app(*command, 3)) == 3
    assert len(np.loadtxt(one(out, "*_mixing.tsv"), skiprows=1)) == 150
    assert reused_reductions(app(*command, 4, "--overwrite")) == 4
    assert not reused_reductions(app(*command, 4, "--overwrite", "--smooth", 6))

    shutil.rmtree(out / "group/reductions")
    moved = study.root.rename(tmp_path / "a"), out.rename(tmp_path / "b")
    said = app(*moved, *GROUP, 4, "--smooth", 6)
    assert "reduced" not in said
    assert counts(said).finished == 1


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["truncated", "empty", "short", "constant", "half a brain"])
def test_a_bad_run_is_named_and_left_out(app, study, out, fault):
    app(study.root, out, *GROUP, 3)
    clean = results(out)
    brain = BRAIN & (np.indices(BRAIN.shape)[2] > 10) if fault == "half a brain" else BRAIN
    bad = study.add("00", volumes=5 if fault == "short" else 40, brain=brain)
    if fault == "constant":
        save(bad, np.ones_like(load(bad)))
    if fault in ("truncated", "empty"):
        bad.write_bytes(bad.read_bytes()[: 200_000 if fault == "truncated" else 0])
    for _ in range(2):
        said = app(study.root, out, *GROUP, 3, expect=1)
        (line,) = left_out(said)
        assert f"sub-00/func/{bad.name}" in line
    assert results(out) == clean
    assert bad.name in (out / "group_ica.html").read_text()
    study.add("00")
    assert ica_counts(app(study.root, out, *GROUP, 3)).runs == 4


@pytest.mark.slow
@pytest.mark.parametrize("n_partial", [1, 3])
def test_the_brain_is_what_most_runs_have(app, study, out, n_partial):
    brain = BRAIN & (np.indices(BRAIN.shape)[2] > 4)
    partial = [study.add(f"0{4 + k}", brain=brain) for k in range(n_partial)]
    said = app(study.root, out, *GROUP, "auto")
    maps, kept, lack = (
        load(out / NAME),
        brain if n_partial == 3 else BRAIN,
        1 - brain.sum() / BRAIN.sum(),
    )
    assert np.array_equal(maps.any(axis=-1), kept)
    assert maps.shape[3] == 3
    assert matched(study.networks[:, kept[BRAIN]], maps[kept].T).min() > 0.95
    about = sidecar(out / NAME)
    assert list(about["PartialRuns"].values()) == [round(lack, 3)] * n_partial
    assert about.get("BrainLeftOut") == (round(lack, 3) if n_partial == 3 else None)
    for text in (said, (out / "group_ica.html").read_text()):
        assert lines_with(text, f"{lack:.0%}", *(path.name for path in partial))


@pytest.mark.slow
def test_padding_cropping_and_axis_order_change_nothing(app, study, out, tmp_path):
    def analyse(folder):
        app(study.root, folder, *GROUP, 3, "--no-reports")
        app(study.root, folder, *NATIVE, "--group-maps", folder / NAME, "--no-reports")
        app(study.root, folder, "group", "--no-reports")
        images = map(nib.load, (folder / NAME, one(folder, "*label-pos*fraction*.nii.gz")))
        return [resample_img(own, AFFINE, BRAIN.shape, "nearest").get_fdata() for own in images]

    maps, fractions = analyse(tmp_path / "plain")
    first, second, third = (nib.load(path) for path in study.runs)
    padded = np.pad(second.dataobj, [(2, 3)] * 3 + [(0, 0)])
    changed = (
        first.slicer[1:-1, 1:-1, 1:-1],
        nib.Nifti1Image(padded, AFFINE @ nib.affines.from_matvec(np.eye(3), [-2] * 3)),
        third.as_reoriented([[2, -1], [0, 1], [1, -1]]),
    )
    for path, image in zip(study.runs, changed, strict=True):
        save(path, np.asarray(image.dataobj), image.affine)
    found = analyse(out)
    np.testing.assert_allclose(found[0], maps, atol=1e-3)
    assert np.array_equal(found[1], fractions)


@pytest.mark.slow
def test_a_run_in_two_datasets_counts_once(app, study, out):
    copy = shutil.copytree(study.root, study.root.with_name("copy"))
    command = study.root, out, *GROUP, 3, "--no-reports", "-d", study.root, copy
    assert lines_with(app(*command, "--dry-run"), "left", copy, study.runs[0], "twice")
    assert ica_counts(app(*command)).runs == 3


@pytest.mark.slow
def test_refusals(app, study, out):
    assert lines_with(
        app(study.root, out, *GROUP, 120, expect=1), "rank", "volumes", "120 components"
    )
    assert "rank 117" in app(study.root, out, *GROUP, 118, expect=1)
    odd = study.add("04", affine=AFFINE + np.eye(4, k=3))
    assert lines_with(
        app(study.root, out, *GROUP, 3, expect=2),
        "grid",
        re.compile(f"{odd.name}.*{study.runs[0].name}"),
    )
    assert not (out / NAME).exists()


@pytest.mark.slow
def test_each_template_and_resolution_gets_its_own(app, study, out):
    for subject in ("01", "02"):
        study.add(subject, rest="task-a_space-T1w")
        study.add(subject, rest=f"task-b_{MNI}_res-x", affine=AFFINE + np.eye(4, k=3))
    assert lines_with(
        app(study.root, out, *GROUP, 3, "--dry-run"), "space-T1w", "template", "--space"
    )
    assert not out.exists()
    app(study.root, out, *GROUP, 3, "--no-reports")
    assert sorted(path.name for path in out.glob("group/*_components.nii.gz")) == [
        f"task-a_{MNI}_desc-ica_components.nii.gz",
        f"task-b_{MNI}_res-x_desc-ica_components.nii.gz",
    ]
    assert "task-a_space-T1w_desc-ica" in app(study.root, out, *GROUP, 3, "--space", "T1w")


@pytest.mark.slow
def test_the_group_folder_gives_each_run_the_components_of_its_task_and_space(app, study, out):
    kinds = f"task-a_{MNI}", "task-a_space-MNI152NLin2009cAsym", f"task-b_{MNI}"
    for subject, kind in product(("01", "02", "03"), kinds[1:]):
        study.add(subject, rest=kind)
    options = "--resolution", "native", "--no-reports"
    regress = study.root, out, "participant", "--group-maps", out / "group", *options
    for task in "ab":
        app(study.root, out, "group", "--ica", 3, "--task-id", task, *options)
    study.add("01", rest=f"task-c_{MNI}")
    assert counts(app(*regress, "--guide", "group")).fitted == 9
    for kind in kinds:
        about = json.loads(one(out / "sub-02", f"*{kind}*guided_dseg.json").read_text())
        assert about["Guide"] == about["GroupMaps"] and kind in about["Guide"]
    assert counts(app(*regress, "--guide", "group")).finished == 9
    assert lines_with(app(*regress, "--dry-run"), "task-c", "no components")
    assert lines_with(app(*regress, "--group-maps", study.root, expect=2), "no group ICA")
