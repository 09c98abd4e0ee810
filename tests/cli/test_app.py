"""The participant level, as a user runs it."""

import json
import os
import pty
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from bids_mixmod import MixtureFit

from support import (
    BRAIN,
    MNI,
    NATIVE,
    assert_valid,
    brain_maps,
    command,
    func,
    load,
    one,
    results,
    run,
    save,
    table,
)

FAST = "participant", "--resolution", "6", "--no-reports"


def test_writes_the_expected_files(app, dataset, out):
    arguments = "--participant-label", "sub-01", "--model", "bgim", "ggm", "--null-z"
    text = app(dataset, out, "participant", *arguments)
    assert "[1/1] sub-01" in text
    assert f"Reports: {out / 'sub-01.html'}" in text
    endings = [
        *(f"label-{t}_desc-D_probseg.{e}" for t in ("pos", "neg") for e in ("nii.gz", "json")),
        *(f"desc-D+{k}_statmap.{e}" for k in ("thresholded", "nullz") for e in ("nii.gz", "json")),
        *("desc-D_dseg.nii.gz", "desc-D_dseg.tsv", "desc-D_dseg.json"),
        *("desc-D_metrics.tsv", "desc-D_metrics.json", "desc-D_fits.json"),
        *("desc-D_clusters.tsv", "desc-D_clusters.json"),
    ]
    assert set(out.glob("sub-*/*/*")) == {
        func(out, "01", f"task-rest_{MNI}_res-2_" + ending.replace("D", f"melodic+{model}"))
        for ending in endings
        for model in ("bgim", "ggm")
    }
    rows, sidecar = (
        table(one(out, "*bgim_metrics.tsv")),
        json.loads(one(out, "*bgim_metrics.json").read_text()),
    )
    assert all(sidecar[column]["Description"] for column in rows[0])
    assert [uri.rpartition("_")[2] for uri in sidecar["Sources"]] == [
        "components.nii.gz",
        "mask.nii.gz",
    ]
    fit = MixtureFit.from_dict(json.loads(one(out, "*bgim_fits.json").read_text())["Fits"][1])
    assert fit.cutoffs()[1] == pytest.approx(float(rows[1]["cutoff_positive"]))
    image = nib.load(one(out, "*bgim_dseg.nii.gz"))
    x = nib.affines.apply_affine(image.affine, np.argwhere(image.dataobj[..., 0] == 2))[:, 0]
    assert np.median(x) == pytest.approx(-31, abs=3)
    assert_valid(out)


def test_real_maps(app, real, tmp_path, out):
    root, space = tmp_path / "melodic", "task-rest_space-MNI152NLin2009cAsym"
    maps = nib.concat_images(sorted((real / "group_ica").glob("component*")))
    save(func(root, "group"), maps.get_fdata(dtype=np.float32), maps.affine)
    func(root).parent.mkdir(parents=True)
    for source, target in {
        "group_ica/groupMask": func(root, "group", f"task-rest_{MNI}_desc-brain_mask.nii.gz"),
        "melodic_subject/melodic_IC": func(root, "01", f"{space}_desc-melodic_components.nii.gz"),
        "melodic_subject/mask": func(root, "01", f"{space}_desc-brain_mask.nii.gz"),
    }.items():
        shutil.copyfile(real / f"{source}.nii.gz", target)
    app(root, out, "participant")
    rows = [row for path in out.rglob("*_metrics.tsv") for row in table(path)]
    assert len(rows) == 23
    assert all(
        row["flags"] == "n/a" and 0.005 < float(row["fraction_positive"]) < 0.15 for row in rows
    )
    # FSL's grid is TemplateFlow's, mirrored: the values must come through untouched.
    kept = load(one(out / "sub-group", "*thresholded_statmap.nii.gz"))
    assert np.array_equal(kept[kept != 0], maps.get_fdata(dtype=np.float32)[::-1][kept != 0])
    assert_valid(out)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--participant-label", "07"], "Unknown participant 07. The data have: 01, 02"),
        (["--task-id", "nope"], "2 left: has task-rest, which --task-id excludes"),
        (["--threshold", "2"], "between 0 and 1"),
        (["--threshold", "nan"], "between 0 and 1"),
        (["--threshold", "0.5", "--fdr", "0.05"], "not allowed with"),
        (["--resolution", "0"], "--resolution"),
        (["--model", "best"], "invalid choice"),
        (["--nprocs", "0"], "--nprocs"),
        (["--confounds", "x"], "needs --group-maps"),
        (["-d", "absent"], "absent does not exist"),
        (["--bids-filter-file", "absent.json"], "absent.json does not exist"),
        (["--use-plugin", "absent.yml"], "absent.yml does not exist"),
        (["--reports-only"], "has no results"),
    ],
)
def test_wrong_usage(app, dataset, out, arguments, cause):
    text = app(dataset, out, "participant", *arguments, expect=2)
    assert cause in text
    assert len(text.splitlines()) < 8
    assert not out.exists()


def test_wrong_folders(app, dataset, tmp_path, out):
    assert "does not exist" in app(tmp_path / "absent", out, "participant", expect=2)
    assert "is an input" in app(dataset, dataset, "participant", expect=2)
    assert "participant level first" in app(dataset, out, "group", expect=2)
    assert "is a file" in app(dataset, func(dataset), "participant", expect=2)
    save(func(out))
    assert "belongs to another pipeline" in app(dataset, out, "participant", expect=2)
    (out / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    assert "belongs to fMRIPrep" in app(dataset, out, "participant", expect=2)
    (tmp_path / "empty").mkdir()
    assert "No image was found" in app(
        tmp_path / "empty", tmp_path / "new", "participant", expect=2
    )


@pytest.mark.parametrize("nprocs", ["1", "2"])
def test_a_bad_input_fails_alone(app, dataset, out, nprocs):
    for subject in ("cut", "empty", "annex", "masked"):
        save(func(dataset, subject))
    func(dataset, "cut").write_bytes(func(dataset).read_bytes()[:9000])
    func(dataset, "empty").write_bytes(b"")
    func(dataset, "annex").unlink()
    func(dataset, "annex").symlink_to("../../.git/annex/objects/gone")
    save(func(dataset, "masked", f"task-rest_{MNI}_desc-brain_mask.nii.gz"), ~BRAIN)
    text = app(dataset, out, "participant", "--resolution", "6", "--nprocs", nprocs, expect=1)
    failed = [line for line in text.splitlines() if line.startswith("Failed:")]
    causes = {
        "cut": "truncated",
        "empty": "is empty",
        "annex": "datalad get",
        "masked": "misses the map",
    }
    for subject, cause in causes.items():
        assert sum(str(func(dataset, subject)) in line and cause in line for line in failed) == 1
        assert cause in (out / f"sub-{subject}.html").read_text()
    assert {path.name[:6] for path in results(out)} == {"sub-01", "sub-02"}
    assert "Traceback" in one(out, "*.log").read_text()


def test_unfittable_components_keep_their_place(app, dataset, out):
    maps = brain_maps(4)
    maps[..., 0], maps[..., 2] = 0, BRAIN
    save(func(dataset), maps)
    text = app(dataset, out, "participant", "--participant-label", "01", "--resolution", "native")
    assert "component 1: empty" in text
    assert [row["flags"] for row in table(one(out, "*_metrics.tsv"))] == [
        "empty",
        "n/a",
        "constant",
        "n/a",
    ]
    for path in out.rglob("*.nii.gz"):
        assert load(path).any(axis=(0, 1, 2)).tolist() == [False, True, False, True]


def test_reruns(app, dataset, out):
    inputs = results(dataset)
    app(dataset, out, *FAST)
    first, times = results(out), {p: p.stat().st_mtime_ns for p in out.glob("sub-*/*/*")}
    assert "0 fitted with bgim, 2 already finished" in app(dataset, out, *FAST)
    assert {path: path.stat().st_mtime_ns for path in times} == times
    for pattern in ("*label-neg*.nii.gz", "*_dseg.json", "*_metrics.json"):
        one(out / "sub-01", pattern).unlink()
        assert "Threshold was 0.5 and is now 0.9" in app(
            dataset, out, *FAST, "--threshold", "0.9", "--participant-label", "01", expect=2
        )
        assert "1 fitted" in app(dataset, out, *FAST)
        assert results(out) == first
    assert "2 fitted" in app(dataset, out, *FAST, "--null-z")
    assert "2 fitted" in app(dataset, out, *FAST, "--fdr", "0.01", "--overwrite")
    assert results(out).keys() == first.keys()
    assert results(out) != first
    assert results(dataset) == inputs


def test_a_change_of_equal_size_and_time_is_noticed(app, tmp_path, out):
    path = save(func(tmp_path / "data", rest="task-a_components.nii"))
    app(tmp_path / "data", out, "participant", "--model", "bgim", "gim")
    before, stat = load(one(out, "*bgim_dseg.nii.gz")), path.stat()
    save(path, -load(path))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert "1 fitted" in app(tmp_path / "data", out, "participant")
    assert np.array_equal(load(one(out, "*bgim_dseg.nii.gz")) == 2, before == 3)
    assert "gim_metrics is not shown: its input has changed" in (out / "sub-01.html").read_text()


def test_a_moved_dataset_is_still_the_same(app, dataset, tmp_path, out):
    app(dataset, out, *FAST)
    (tmp_path / "elsewhere").mkdir()
    moved = dataset.rename(tmp_path / "elsewhere" / dataset.name)
    assert "2 already finished" in app(moved, out, *FAST)
    assert_valid(out)


def test_a_terminal_gets_a_bar(dataset, out):
    reader, writer = pty.openpty()
    termios = pytest.importorskip("termios")
    termios.tcsetwinsize(writer, (24, 100))
    subprocess.run(command("bids-mixmod", dataset, out, *FAST), stderr=writer, check=True)
    shown = os.read(reader, 65536).decode()
    assert "Fitting:" in shown
    assert "[1/2]" not in shown


def test_the_example(app, tmp_path, out):
    example = tmp_path / "example"
    assert run("bids-mixmod-example", example).returncode == 0
    assert run("bids-mixmod-example", tmp_path).returncode == 2
    text = app(example, out, "participant", "--resolution", "4", "--no-reports")
    assert "7 fitted" in text
    assert "Warning" not in text
    maps = "--group-maps", one(example, "*_networks.nii.gz"), "--confounds", "trans_x"
    assert "3 fitted" in app(example, out, *FAST, *maps)
    assert_valid(out)


def test_every_kind_of_space_is_valid(app, tmp_path, out):
    root = tmp_path / "my data é"
    for space in ("_space-T1w", "_space-Custom_res-hi", f"_{MNI}_res-2", ""):
        save(func(root, rest=f"task-a{space}_contrast-c d_stat-z_statmap.nii.gz"))
    reference = {"SpatialReference": "https://example.org/custom.nii.gz"}
    func(root, rest="space-Custom_statmap.json").write_text(json.dumps(reference))
    app(root, out, *NATIVE, "--no-reports")
    assert json.loads(one(out, "*Custom*_dseg.json").read_text()).items() >= reference.items()
    assert_valid(out)
