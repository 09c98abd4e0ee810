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
    changed_settings,
    command,
    counts,
    failure_lines,
    func,
    lines_with,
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
    assert lines_with(text, out / "sub-01.html")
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
        (["--participant-label", "07"], ["participant", "07", "01, 02"]),
        (["--task-id", "nope"], [2, "task-rest", "--task-id"]),
        (["--threshold", "2"], ["--threshold", 0, 1]),
        (["--threshold", "nan"], ["--threshold", 0, 1]),
        (["--threshold", "0.5", "--fdr", "0.05"], ["--threshold", "--fdr"]),
        (["--resolution", "0"], ["--resolution"]),
        (["--model", "best"], ["--model", "best", "bgim"]),
        (["--nprocs", "0"], ["--nprocs"]),
        (["--confounds", "x"], ["--confounds", "--group-maps"]),
        (["-d", "absent"], ["absent", "exist"]),
        (["--bids-filter-file", "absent.json"], ["absent.json", "exist"]),
        (["--use-plugin", "absent.yml"], ["absent.yml", "exist"]),
        (["--reports-only"], ["no results", "--reports-only"]),
    ],
)
def test_wrong_usage(app, dataset, out, arguments, cause):
    text = app(dataset, out, "participant", *arguments, expect=2)
    assert lines_with(text, *cause)
    assert len(text.splitlines()) < 8
    assert not out.exists()


def test_wrong_folders(app, dataset, tmp_path, out):
    assert lines_with(
        app(tmp_path / "absent", out, "participant", expect=2), tmp_path / "absent", "exist"
    )
    assert lines_with(app(dataset, dataset, "participant", expect=2), dataset, "output", "input")
    assert lines_with(app(dataset, out, "group", expect=2), out, "participant level")
    assert lines_with(
        app(dataset, func(dataset), "participant", expect=2), func(dataset), "output", "file"
    )
    save(func(out))
    assert lines_with(app(dataset, out, "participant", expect=2), out, "pipeline")
    (out / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    assert lines_with(app(dataset, out, "participant", expect=2), out, "fMRIPrep")
    (tmp_path / "empty").mkdir()
    assert lines_with(
        app(tmp_path / "empty", tmp_path / "new", "participant", expect=2), "no image"
    )


@pytest.mark.slow
@pytest.mark.parametrize("nprocs", ["1", "2"])
def test_a_bad_input_fails_alone(app, dataset, out, nprocs):
    for subject in ("cut", "blank", "annex", "masked"):
        save(func(dataset, subject))
    func(dataset, "cut").write_bytes(func(dataset).read_bytes()[:9000])
    func(dataset, "blank").write_bytes(b"")
    func(dataset, "annex").unlink()
    func(dataset, "annex").symlink_to("../../.git/annex/objects/gone")
    save(func(dataset, "masked", f"task-rest_{MNI}_desc-brain_mask.nii.gz"), ~BRAIN)
    text = app(dataset, out, "participant", "--resolution", "6", "--nprocs", nprocs, expect=1)
    failed = failure_lines(text)
    causes = {
        "cut": ["truncated"],
        "blank": ["empty"],
        "annex": ["datalad get"],
        "masked": ["mask", "overlap"],
    }
    for subject, cause in causes.items():
        assert len(lines_with("\n".join(failed), func(dataset, subject), *cause)) == 1
        assert lines_with((out / f"sub-{subject}.html").read_text(), f"sub-{subject}", *cause)
    assert {path.name[:6] for path in results(out)} == {"sub-01", "sub-02"}
    assert "Traceback" in one(out, "*.log").read_text()


def test_unfittable_components_keep_their_place(app, dataset, out):
    maps = brain_maps(4)
    maps[..., 0], maps[..., 2] = 0, BRAIN
    save(func(dataset), maps)
    text = app(dataset, out, "participant", "--participant-label", "01", "--resolution", "native")
    assert lines_with(text, "component 1", "empty")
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
    assert counts(app(dataset, out, *FAST)) == (0, 2, 0)
    assert {path: path.stat().st_mtime_ns for path in times} == times
    for pattern in ("*label-neg*.nii.gz", "*_dseg.json", "*_metrics.json"):
        one(out / "sub-01", pattern).unlink()
        text = app(dataset, out, *FAST, "--threshold", "0.9", "--participant-label", "01", expect=2)
        assert changed_settings(text) == {"Threshold": (0.5, 0.9)}
        assert counts(app(dataset, out, *FAST)).fitted == 1
        assert results(out) == first
    assert counts(app(dataset, out, *FAST, "--null-z")).fitted == 2
    assert counts(app(dataset, out, *FAST, "--fdr", "0.01", "--overwrite")).fitted == 2
    assert results(out).keys() == first.keys()
    assert results(out) != first
    assert results(dataset) == inputs


@pytest.mark.slow
def test_a_change_of_equal_size_and_time_is_noticed(app, tmp_path, out):
    path = save(func(tmp_path / "data", rest="task-a_components.nii"))
    app(tmp_path / "data", out, "participant", "--model", "bgim", "gim")
    before, stat = load(one(out, "*bgim_dseg.nii.gz")), path.stat()
    save(path, -load(path))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert counts(app(tmp_path / "data", out, "participant")).fitted == 1
    assert np.array_equal(load(one(out, "*bgim_dseg.nii.gz")) == 2, before == 3)
    assert lines_with((out / "sub-01.html").read_text(), "gim_metrics", "input", "changed")


@pytest.mark.slow
def test_a_moved_dataset_is_still_the_same(app, dataset, tmp_path, out):
    app(dataset, out, *FAST)
    (tmp_path / "elsewhere").mkdir()
    moved = dataset.rename(tmp_path / "elsewhere" / dataset.name)
    assert counts(app(moved, out, *FAST)).finished == 2
    assert_valid(out)


@pytest.mark.slow
def test_a_terminal_gets_a_bar(dataset, out):
    reader, writer = pty.openpty()
    termios = pytest.importorskip("termios")
    termios.tcsetwinsize(writer, (24, 100))
    subprocess.run(command("bids-mixmod", dataset, out, *FAST), stderr=writer, check=True)
    shown = os.read(reader, 65536).decode()
    assert "Fitting:" in shown
    assert "[1/2]" not in shown


@pytest.mark.slow
def test_the_example(app, tmp_path, out):
    example = tmp_path / "example"
    assert run("bids-mixmod-example", example).returncode == 0
    assert run("bids-mixmod-example", tmp_path).returncode == 2
    text = app(example, out, "participant", "--resolution", "4", "--no-reports")
    assert counts(text).fitted == 16
    assert "Warning" not in text
    maps = "--group-maps", one(example, "*_networks.nii.gz"), "--confounds", "trans_x"
    assert counts(app(example, out, *FAST, *maps, "--participant-label", "12")).fitted == 1
    assert_valid(out)


@pytest.mark.slow
def test_every_kind_of_space_is_valid(app, tmp_path, out):
    root = tmp_path / "my data é"
    for space in ("_space-T1w", "_space-Custom_res-hi", f"_{MNI}_res-2", ""):
        save(func(root, rest=f"task-a{space}_contrast-c d_stat-z_statmap.nii.gz"))
    reference = {"SpatialReference": "https://example.org/custom.nii.gz"}
    func(root, rest="space-Custom_statmap.json").write_text(json.dumps(reference))
    app(root, out, *NATIVE, "--no-reports")
    assert json.loads(one(out, "*Custom*_dseg.json").read_text()).items() >= reference.items()
    assert_valid(out)
