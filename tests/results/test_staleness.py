"""Outdated results, failures, and inputs that have gone."""

import json
import os
import re
import shutil
from collections import Counter

import numpy as np
import pytest

from bids_mixmod.derivatives import checksums
from bids_mixmod.images import templates
from bids_mixmod.images.grid import Grid

from support import (
    BRAIN,
    MNI,
    NATIVE,
    brain_map,
    counts,
    dry_run_counts,
    func,
    group_counts,
    group_table,
    histograms,
    left_out,
    lines_with,
    missing_participants,
    one,
    results,
    save,
    z_map,
)

MASK = f"task-a_{MNI}_desc-brain_mask.nii.gz"
UPPER = BRAIN & (np.indices(BRAIN.shape)[2] > 4)


def set_dof(path, dof):
    path.with_name(path.name.replace(".nii.gz", ".json")).write_text(json.dumps({"DOF": dof}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda root, path: save(path, brain_map(9)), ["input", "changed"]),
        (lambda root, path: save(func(root, "01", MASK), UPPER), ["mask", "changed"]),
        (lambda root, path: func(root, "01", MASK).unlink(), ["mask", "changed"]),
        (lambda root, path: set_dof(path, 9), [re.compile(r"t\(20\).*t\(9\)")]),
    ],
    ids=["input", "other mask", "no mask", "statistic"],
)
def test_any_change_outdates_every_result_of_an_input(app, tmp_path, out, change, reason):
    root = tmp_path / "data"
    for subject in ("02", "01"):
        path = z_map(root, subject, statistic="t")
        set_dof(path, 20)
        save(func(root, subject, MASK), BRAIN)
    app(root, out, *NATIVE, "--model", "bgim", "gim")
    app(root, out, "participant", "--resolution", "6")
    change(root, path)

    def pooled():
        rows = group_table(out)
        return [(r["model"], r["resolution"]) for r in rows if r["participant_id"] == "sub-01"]

    assert len(lines_with(app(root, out, "group"), "sub-01", *reason)) == 3
    assert pooled() == []
    assert counts(app(root, out, *NATIVE)).fitted == 1
    assert len(lines_with((out / "sub-01.html").read_text(), *reason)) == 2
    app(root, out, "group")
    assert pooled() == [("bgim", "native")]
    shutil.rmtree(root)
    assert len(lines_with(app(root, out, "group"), "sub-01", *reason)) == 2


@pytest.mark.slow
def test_a_mask_that_appears_and_goes_again(app, tmp_path, out):
    root = tmp_path / "data"
    z_map(root)
    app(root, out, *NATIVE, "--model", "gim")
    mask = save(func(root, "01", MASK), UPPER)
    app(root, out, *NATIVE)
    assert "another mask" in app(root, out, "group")
    assert [row["model"] for row in group_table(out)] == ["bgim"]
    mask.unlink()
    app(root, out, *NATIVE)
    app(root, out, "group")
    assert len(group_table(out)) == 2
    assert not (out / "problems").exists()


@pytest.mark.slow
@pytest.mark.parametrize("change", ["table", "columns", "maps", "other maps"])
def test_all_that_a_dual_regression_is_made_from(app, runs, tmp_path, out, change):
    root, maps = runs
    options = ["--confounds", "a"]
    app(root, out, *NATIVE, "--group-maps", maps, *options, "--model", "gim")
    if change == "table":
        for path in root.rglob("*.tsv"):
            path.write_text(path.read_text().replace("a\tb", "b\ta"))
    elif change == "columns":
        options += ["b", "--overwrite"]
    else:
        maps = save(maps if change == "maps" else tmp_path / maps.name, 2 * brain_map(3))
        options += ["--overwrite"]
    app(root, out, *NATIVE, "--group-maps", maps, *options)
    assert len(left_out(app(root, out, "group"))) == 2
    assert {row["model"] for row in group_table(out)} == {"bgim"}


@pytest.mark.slow
def test_a_new_template_grid_is_noticed(app, dataset, out, monkeypatch):
    arguments = "participant", "--resolution", "4", "--no-reports"
    app(dataset, out, *arguments)
    grid = json.loads(one(out / "sub-01", "*_metrics.json").read_text())["MixMod"]["Grid"]
    assert (grid["Shape"], grid["Affine"][0]) == ([46, 55, 46], [4, 0, 0, -90])
    published = templates._published
    monkeypatch.setattr(
        templates,
        "_published",
        lambda space: {
            size: Grid(grid.shape, grid.affine + np.eye(4, k=3), grid.world)
            for size, grid in published(space).items()
        },
    )
    assert len(lines_with(app(dataset, out, "group"), "TemplateFlow", "grid")) == 2
    text = app(dataset, out, *arguments)
    assert counts(text).fitted == 2
    assert text.count("Warning") == len(lines_with(text, "TemplateFlow", "grid")) == 2


@pytest.mark.slow
def test_a_large_input_is_read_again_only_if_it_was_touched(app, dataset, out, monkeypatch):
    monkeypatch.setattr(checksums, "_LARGE", 0)
    app(dataset, out, *NATIVE)
    read, checksum = [], checksums.checksum
    monkeypatch.setattr(checksums, "checksum", lambda path: read.append(path) or checksum(path))
    path, status = func(dataset), func(dataset).stat()
    path.write_bytes(path.read_bytes()[:-1] + b"x")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert lines_with(app(dataset, out, "group"), "sub-01", "input", "changed")
    assert read == [path]


@pytest.mark.slow
def test_dropped_content_has_not_left_the_dataset(app, dataset, out):
    app(dataset, out, *NATIVE)
    func(dataset).unlink()
    func(dataset).symlink_to("../../.git/annex/objects/dropped")
    assert "Warning" not in app(dataset, out, "group")


@pytest.mark.slow
def test_a_failure_shows_until_it_is_mended(app, tmp_path, out):
    root = tmp_path / "data"
    z_map(root, "01", "b")
    z_map(root, "02", "a")
    broken = z_map(root, "01", "a")
    os.truncate(broken, 3000)
    app(root, out, *NATIVE, "--no-reports", expect=1)

    def shown():
        said = app(root, out, *NATIVE, "--task-id", "b")
        page = (out / "sub-01.html").read_text()
        app(root, out, "participant", "--reports-only")
        assert (out / "sub-01.html").read_text() == page
        texts = said, page, app(root, out, "group"), (out / "group.html").read_text()
        return ["truncated" in text and broken.name in text for text in texts]

    assert all(shown())
    assert "truncated" not in app(root, out, "group", "--task-id", "b")
    z_map(root, "01", "a")
    app(root, out, *NATIVE, "--model", "gim")
    assert not any(shown())
    assert not (out / "problems").exists()


@pytest.mark.slow
def test_a_participant_with_failures_alone(app, dataset, out):
    save(func(dataset), BRAIN)
    text = app(dataset, out, "participant", "--resolution", "6", "--no-reports", expect=1)
    assert "_resampled" not in text
    app(dataset, out, "participant", "--reports-only", "--participant-label", "01")
    assert "constant" in (out / "sub-01.html").read_text()
    assert missing_participants(app(dataset, out, "group")) == ["sub-01"]
    func(dataset).unlink()
    assert "constant" not in app(dataset, out, "group")


@pytest.mark.slow
def test_a_participant_who_has_left(app, tmp_path, out):
    root = tmp_path / "data"
    for subject in ("01", "02", "03"):
        z_map(root, subject)
    app(root, out, *NATIVE)
    before = {path: path.read_bytes() for path in out.glob("sub-03/*/*")}
    (root / "sub-03").rename(tmp_path / "excluded")
    texts = app(root, out, *NATIVE), app(root, out, "group"), (out / "group.html").read_text()
    assert all(lines_with(text, "sub-03", "input", "dataset") for text in texts)
    assert not missing_participants(texts[1])
    assert json.loads(one(out / "group", "*label-pos*.json").read_text())["Participants"] == 2
    assert {path: path.read_bytes() for path in before} == before
    (tmp_path / "excluded").rename(root / "sub-03")
    assert group_counts(app(root, out, "group"))[:2] == (3, 3)


@pytest.mark.slow
@pytest.mark.parametrize("emptied", [False, True])
def test_from_the_outputs_alone(app, dataset, out, emptied):
    app(dataset, out, *NATIVE, "--no-reports")
    app(dataset, out, "group")
    before = results(out)
    shutil.rmtree(dataset)
    if emptied:
        dataset.mkdir()
    assert "outputs alone" in app(dataset, out, "participant", "--reports-only")
    assert "outputs alone" in app(dataset, out, "group")
    assert "outputs alone" in (out / "group.html").read_text()
    assert histograms(out / "sub-02.html") == 2
    assert results(out) == before
    app(dataset, out, "participant", expect=2)


@pytest.mark.slow
def test_a_dry_run_writes_nothing(app, dataset, tmp_path, out):
    app(dataset, out, *NATIVE)
    save(func(dataset), brain_map(9))
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    text = app(dataset.rename(tmp_path / "new"), out, "group", "--dry-run")
    assert dry_run_counts(text, "sub-01") == (0, 1, 0)
    assert {path: path.read_bytes() for path in out.rglob("*") if path.is_file()} == before


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [NATIVE, ("participant", "--reports-only"), ("group",)])
def test_each_record_is_read_once(app, dataset, tmp_path, out, arguments, monkeypatch):
    app(dataset, out, *NATIVE, "--model", "bgim", "gim", "--no-reports")
    opened, read_bytes = Counter(), type(out).read_bytes
    monkeypatch.setattr(type(out), "read_bytes", lambda p: opened.update([p]) or read_bytes(p))
    app(dataset.rename(tmp_path / "new"), out, *arguments)
    assert [opened[path] for path in out.glob("sub-*/*/*_metrics.json")] == [1] * 4
