"""Outputs of format 2 stay usable. The stored ones must never be written anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from support import MNI, assert_links_hold, group_table, lines_with, load, one, results

CLEANING = "--confounds trans_* --smooth 6 --high-pass 100"
COMPONENTS = f"out/group/task-rest_{MNI}_desc-ica_components.nii.gz"
#: The commands that wrote them.
COMMANDS = [
    "data out participant --resolution 10 --fdr 0.05 --null-z --min-cluster-size 1500 "
    f"--atlas atlas/{MNI}_dseg.nii.gz",
    "data out participant --resolution native --spatial",
    "data out participant --resolution native --ica 2 --seed 1 --participant-label 01",
    f"data out group --resolution native --ica 2 {CLEANING}",
    f"data out participant --resolution native --group-maps {COMPONENTS} {CLEANING}",
    "data out group",
    f"data regions participant --resolution native --group-maps atlas/{MNI}_dseg.nii.gz "
    "--participant-label 02",
]
PLAIN = "loose/zstat1.nii.gz --mask loose/mask.nii.gz -o plain --model gim --threshold 0.9"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    root = shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "stored")
    monkeypatch.chdir(root)
    return root


def times(root):
    """Return when each file of a step was written. An atlas renews any table of clusters."""
    patterns = "*/sub-*/*/*", "out/group/*desc-ica*", "out/group/reductions/*", "plain/zstat*"
    files = (path for pattern in patterns for path in root.glob(pattern))
    return {path: path.stat().st_mtime_ns for path in files if "_clusters." not in path.name}


@pytest.mark.slow
def test_a_rerun_refits_nothing(app, fit_files, stored, stored_version):
    before, contents, rows = times(stored), results(stored), group_table(stored / "out")
    said = [app(*command.split()) for command in COMMANDS] + [fit_files(*PLAIN.split())]
    assert times(stored) == before
    assert all(
        contents[path] == now
        for path, now in results(stored).items()
        if "clusters" not in path.name and path.name != "group_metrics.tsv"
    )
    # The group's table is written anew, and may gain columns.
    pairs = zip(rows, group_table(stored / "out"), strict=True)
    assert all(old.items() <= new.items() for old, new in pairs)
    assert not [text for text in said if "outdated" in text]
    assert not list(stored.glob("*/problems"))
    assert len(group_table(stored / "out")) == 8
    for page in ("out/sub-01", "out/group_ica", "regions/sub-02", "plain/report"):
        assert "<polyline" in (stored / f"{page}.html").read_text("utf-8")
    assert_links_hold(stored / "out")


@pytest.mark.slow
def test_a_new_run_gives_the_same_results(app, stored, tmp_path):
    (stored / "out").rename(old := tmp_path / "old")
    for command in COMMANDS[:-1]:
        app(*command.split(), "--no-reports")
    assert results(stored / "out").keys() == results(old).keys()
    # The t map at 10 mm was interpolated then, and is copied now.
    for path in set(old.rglob("*.nii.gz")) - set(old.rglob("*task-a*res-10mm*")):
        new = stored / "out" / path.relative_to(old)
        np.testing.assert_allclose(load(new), load(path), rtol=1e-3, atol=1e-3)


def test_a_corrected_atlas_table_outdates_its_dual_regression(app, stored):
    one(stored / "atlas", "*.tsv").write_text("index\tname\n1\tLeft motor\n2\tRight motor\n")
    assert "names" in app("data", "regions", "group", "--no-reports")
    assert group_table(stored / "regions") == []
    app(*COMMANDS[-1].split(), "--no-reports")
    app("data", "regions", "group", "--no-reports")
    assert [row["name"] for row in group_table(stored / "regions")] == ["Left motor", "Right motor"]


def test_its_group_folder_gives_the_components(app, stored):
    command = COMMANDS[4].replace(COMPONENTS, "out/group")
    assert "0 fitted" in app(*command.split(), "--no-reports")


@pytest.mark.slow
def test_its_interpolated_fit_is_kept_with_one_warning(app, stored):
    for text in (app(*COMMANDS[0].split()), app("data", "out", "group")):
        assert len(lines_with(text, "earlier release", "interpolated", "--overwrite")) == 1
    for page in ("sub-01", "group"):
        assert lines_with(
            (stored / f"out/{page}.html").read_text("utf-8"), "interpolated", "--overwrite"
        )
    assert "earlier release" not in app(*COMMANDS[1].split())
    app(*COMMANDS[0].split(), "--overwrite", "--no-reports")
    assert "earlier release" not in app(*COMMANDS[0].split()) + app("data", "out", "group")


def test_a_new_model_joins_an_old_dual_regression(app, stored):
    before = times(stored)
    app(*COMMANDS[4].split(), "--model", "gim", "--no-reports")
    assert before.items() < times(stored).items()
    app("data", "out", "group", "--no-reports")
    assert len(group_table(stored / "out")) == 12
