"""The group level."""

import json
import re

import numpy as np
import pytest

from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    assert_valid,
    brain_map,
    func,
    left_out,
    lines_with,
    load,
    one,
    save,
    table,
)

CONTRAST = f"{MNI}_contrast-c_stat-z_statmap.nii.gz"


@pytest.mark.slow
def test_each_participant_counts_once(app, dataset, out):
    for run in (1, 2, 3):
        save(func(dataset, "01", f"task-a_run-{run}_{CONTRAST}"), brain_map(run))
    save(func(dataset, "02", f"task-a_{CONTRAST}"), -brain_map())
    (dataset / "sub-03").mkdir()
    app(dataset, out, *NATIVE)
    text = app(dataset, out, "group")

    first = [load(path) == 2 for path in out.glob("sub-01/func/*task-a*_dseg.nii.gz")]
    second = load(one(out / "sub-02", "*task-a*_dseg.nii.gz")) == 2
    fraction = load(one(out / "group", "*label-pos*.nii.gz"))
    np.testing.assert_allclose(fraction, (np.mean(first, axis=0) + second) / 2, atol=1e-6)
    assert fraction[6, 13, 10] == fraction[16, 14, 10] == 0.5
    for shown in (text, (out / "group.html").read_text()):
        assert lines_with(shown, "ICA", "correspond")
        assert "sub-03" in shown
    rows = table(out / "group/group_metrics.tsv")
    assert [row["participant_id"] for row in rows] == ["sub-01"] * 5 + ["sub-02"] * 3
    assert rows[-1].items() >= table(out / rows[-1]["result"].removeprefix("bids::"))[-1].items()
    assert rows[0].keys() <= json.loads((out / "group/group_metrics.json").read_text()).keys()
    assert_valid(out)


@pytest.mark.slow
def test_maps_that_do_not_correspond_are_skipped(app, tmp_path, out):
    root = tmp_path / "data"
    for number, subject in enumerate(("01", "02")):
        save(func(root, subject, f"task-own_{CONTRAST.replace(MNI, 'space-T1w')}"))
        save(func(root, subject, f"task-grid_{CONTRAST}"), affine=AFFINE + number * np.eye(4, k=3))
        save(func(root, subject, f"task-good_{CONTRAST}"))
    app(root, out, *NATIVE, "--no-reports")
    text = app(root, out, "group")
    assert lines_with(text, "task-own", "template")
    assert lines_with(text, "task-grid", "one grid")
    assert {path.name.split("_")[0] for path in out.glob("group/*.nii.gz")} == {"task-good"}
    app(root, out, *NATIVE, "--participant-label", "02", "--threshold", "0.9", "--overwrite")
    assert lines_with(app(root, out, "group"), "task-good", "settings")
    assert not list(out.glob("group/*statmap*"))


@pytest.mark.slow
def test_outlying_flagged_and_broken_runs(app, tmp_path, out):
    root = tmp_path / "data"
    maps = [brain_map(seed) for seed in range(8)]
    maps[2] = np.random.default_rng(0).normal(size=BRAIN.shape) * BRAIN
    maps[4][12, 14, 11] = 1e6
    for number, data in enumerate(maps):
        save(func(root, f"{number}", f"task-a_{CONTRAST}"), data)
    app(root, out, *NATIVE)
    one(out / "sub-7", "*_dseg.nii.gz").unlink()
    (line,) = left_out(app(root, out, "group"))
    assert lines_with(line, "sub-7", "dseg.nii.gz", "missing")
    outlying, flagged = (
        (out / "group.html").read_text().split("Outlying runs")[1].split("Flagged runs")
    )
    for part, subject in ((outlying, "sub-2"), (flagged, "sub-4")):
        ((page, anchor),) = re.findall(r'<a href="(sub-[^#]+)#([^"]+)"', part)
        assert page == f"{subject}.html"
        assert f'id="{anchor}"' in (out / page).read_text()
    assert len(table(out / "group/group_metrics.tsv")) == 7
