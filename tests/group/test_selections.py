"""What a group run takes, and where it writes."""

import json
import re

import numpy as np
import pytest

from support import (
    MNI,
    NATIVE,
    assert_valid,
    brain_map,
    counts,
    func,
    group_table,
    lines_with,
    load,
    missing_participants,
    one,
    results,
    save,
    z_map,
)


@pytest.fixture
def study(app, tmp_path, out):
    root = tmp_path / "data"
    for number, subject in enumerate(("01", "02", "03")):
        for task in "ab":
            z_map(root, subject, task, brain_map(number))
    app(root, out, *NATIVE, "--no-reports", "--model", "bgim", "gim")
    app(root, out, "participant", "--resolution", "6", "--no-reports")
    return root


@pytest.mark.slow
def test_each_selection_is_honoured_and_leaves_the_others(app, study, tmp_path, out):
    (tmp_path / "filter.json").write_text('{"task": "b", "subject": ["02", "03"]}')
    files = {}
    for options, column, values, count in [
        (["--model", "gim"], "model", {"gim"}, 6),
        (["--resolution", "6"], "resolution", {"6"}, 6),
        (["--resolution", "native", "--model", "bgim"], "resolution", {"native"}, 6),
        (["--task-id", "a"], "task", {"a"}, 9),
        (["--participant-label", "01", "02"], "participant_id", {"sub-01", "sub-02"}, 12),
        (["--bids-filter-file", tmp_path / "filter.json"], "task", {"b"}, 6),
        ([], "task", {"a", "b"}, 18),
    ]:
        assert "Warning" not in app(study, out, "group", *options)
        rows = group_table(out)
        assert ({row[column] for row in rows}, len(rows)) == (values, count)
        assert files.items() <= results(out / "group").items()
        files = {
            p: data for p, data in results(out / "group").items() if p.name != "group_metrics.tsv"
        }
    assert (out / "group_model-bgim_res-native.html").exists()
    sidecars = out.glob("group/task-b_space-MNI152NLin6Asym_label-pos_desc-c+z+gim*.json")
    assert sorted(json.loads(path.read_text())["Participants"] for path in sidecars) == [2, 2, 3]

    def without_links(path):
        return re.sub(rb"<nav .*</nav>", b"", path.read_bytes())

    before = {path: without_links(path) for path in [*out.glob("group/*"), out / "group.html"]}
    assert lines_with(app(study, out, "group", "--task-id", "b"), "group_metrics.tsv", "group.html")
    assert {path: without_links(path) for path in before} == before
    assert_valid(out)


@pytest.mark.slow
def test_options_that_play_no_part_are_named(app, study, out):
    text = app(study, out, "group", "--threshold", "0.5", "--null-z", "--overwrite")
    assert lines_with(text, "Warning", "--threshold", "--null-z", "--overwrite")
    assert lines_with(app(study, out, "group", "--model", "ggm", expect=2), "no results", "options")
    assert len(group_table(out)) == 18


@pytest.mark.slow
def test_derivatives_and_group_maps_select(app, runs, tmp_path, out):
    root, maps = runs
    other = tmp_path / "other"
    z_map(other)
    app(root, out, *NATIVE, "--group-maps", maps)
    app(other, out, *NATIVE)
    app(root, out, "group", "--group-maps", maps)
    assert {row["desc"] for row in group_table(out)} == {"preproc"}
    app(root, out, "group", "-d", other)
    assert [row["contrast"] for row in group_table(out)] == ["c"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runs_in", "subject_in", "words"),
    [
        ("node-run", "node-subject", ("noderun", "nodesubject")),
        ("", "", ("runlevel", "subjectlevel")),
    ],
)
def test_levels_are_never_pooled(app, tmp_path, out, runs_in, subject_in, words):
    root, tail = tmp_path / "data", f"{MNI}_contrast-c_stat-z_statmap.nii.gz"
    for subject in ("01", "02", "03"):
        save(func(root / subject_in, subject, f"task-a_{tail}"), -brain_map())
        for run in (1, 2) if subject != "03" else ():
            save(func(root / runs_in, subject, f"task-a_run-{run}_{tail}"), brain_map(run))
    app(root, out, *NATIVE, "--no-reports")
    app(root, out, "group")
    fractions = [load(one(out / "group", f"*label-pos*{word}*.nii.gz")) for word in words]
    assert [(f[6, 13, 10], f[16, 14, 10]) for f in fractions] == [(1, 0), (0, 1)]
    assert (out / "group.html").read_text().count("<h4>Own grid, ") == 2


def test_every_entity_has_a_column(app, tmp_path, out):
    root = tmp_path / "data"
    save(func(root / "node-run", rest="task-a_acq-x_contrast-=c_desc-d_stat-z_statmap.nii"))
    save(func(root, "02", "task-a_map-m_component-7_stat-z_statmap.nii"))
    app(root, out, *NATIVE, "--no-reports")
    app(root, out, "group")
    first, second = group_table(out)
    wanted = {"acq": "x", "contrast": "'=c", "desc": "d", "node": "run", "map": "n/a", "stat": "z"}
    assert first.items() >= wanted.items()
    assert (second["source_component"], second["component"]) == ("7", "1")
    assert first.keys() <= json.loads((out / "group/group_metrics.json").read_text()).keys()


def test_a_participant_without_derivatives_is_missing(app, tmp_path, out):
    raw, derivative = tmp_path / "raw", tmp_path / "derivative"
    z_map(derivative)
    (raw / "sub-02").mkdir(parents=True)
    (raw / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\nsub-03\n")
    options = "-d", derivative, "--participant-label", "01", "02", "03"
    text = app(raw, out, *NATIVE, *options)
    assert counts(text).fitted == 1
    assert lines_with(text, "sub-02", "missing", "derivatives")
    assert missing_participants(app(raw, out, "group", *options[:2])) == ["sub-02", "sub-03"]
    assert lines_with(app(raw, out, "group", *options, "04", expect=2), "unknown", "04")


@pytest.mark.slow
def test_any_number_of_processes_gives_the_exact_fractions(app, tmp_path, out):
    root, rng = tmp_path / "data", np.random.default_rng(0)
    for subject in range(14):
        for run in range(subject % 3 + 1):
            maps = np.stack([brain_map(rng.integers(999)) for _ in range(2)], -1)
            maps[..., 1] *= (subject + run) % 4 > 0
            save(func(root, subject, f"task-a_run-{run}_{MNI}_desc-dualreg_components.nii"), maps)
    app(root, out, *NATIVE, "--no-reports", "--nprocs", "2")
    app(root, out, "group")
    alone = results(out / "group")
    app(root, out, "group", "--nprocs", "3")
    assert results(out / "group") == alone
    for component in (0, 1):
        votes = []
        for folder in out.glob("sub-*/"):
            runs = [load(path)[..., component] for path in folder.rglob("*_dseg.nii.gz")]
            if fitted := [labels == 3 for labels in runs if labels.any()]:
                votes.append(np.mean(fitted, axis=0))
        fraction = load(one(out / "group", "*label-neg*.nii.gz"))[..., component]
        np.testing.assert_allclose(fraction, np.mean(votes, axis=0), atol=1e-7)


@pytest.mark.slow
def test_a_damaged_image_costs_its_own_map(app, study, out):
    path = one(out / "sub-02", "*task-a*+gim_dseg.nii.gz")
    data = path.read_bytes()
    path.write_bytes(data[:-60] + bytes(40) + data[-20:])
    assert lines_with(app(study, out, "group"), "sub-02", "damaged")
    assert len(list(out.glob("group/*label-pos*.nii.gz"))) == 5
