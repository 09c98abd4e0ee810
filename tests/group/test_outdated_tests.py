"""One rule says when a group test is outdated, and each cause gets its own remedy."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Node

from bids_mixmod.interfaces import GroupTest

from support import (
    AFFINE,
    BRAIN,
    MNI,
    NATIVE,
    assert_links_hold,
    brain_map,
    counts,
    describe,
    func,
    lines_with,
    load,
    one,
    results,
    save,
    sidecar,
)

pytestmark = pytest.mark.slow
PEOPLE = [f"{number:02}" for number in range(1, 9)]
TEST = "group", "--resolution", "native", "--test"
NO_PAGE = "--no-reports"


def effect_file(root, person, contrast="c"):
    return func(root, person, f"task-a_{MNI}_contrast-{contrast}_stat-effect_statmap.nii.gz")


def write_table(root, levels="abababab"):
    rows = [
        f"sub-{p}\t{level}\t{int(p) ** 2 % 11}\n" for p, level in zip(PEOPLE, levels, strict=True)
    ]
    (root / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))


def write_run(root, person, seed=0):
    rng = np.random.default_rng([seed, int(person)])
    bold = brain_map()[..., None] * rng.normal(size=12) + rng.normal(100, 3, (*BRAIN.shape, 12))
    path = func(root, person, f"task-a_{MNI}_desc-preproc_bold.nii")
    save(path, (bold * BRAIN[..., None]).astype("f4"))


@pytest.fixture
def effects(tmp_path):
    root = tmp_path / "data"
    for person in PEOPLE:
        save(effect_file(root, person), brain_map(int(person)))
    write_table(root)
    return describe(root)


@pytest.fixture
def regressed(app, tmp_path, out):
    """A resting study whose dual regressions are tested, and the command that made those."""
    root = tmp_path / "data"
    for person in PEOPLE:
        write_run(root, person)
    write_table(describe(root))
    maps = save(tmp_path / f"maps/{MNI}_networks.nii.gz")
    regress = root, out, *NATIVE, "--group-maps", maps, NO_PAGE
    app(*regress)
    app(root, out, *TEST, "group")
    return root, regress


def page(out):
    return (out / "group_tests.html").read_text("utf-8")


def z_map(out):
    return next(out.glob("group/*_stat-z_*statmap.nii.gz"))


def is_marked(out):
    """Tell whether the test is marked, which its sidecars, its notes and its page must agree on."""
    paths = [*out.glob("group/*test*_statmap.json"), *out.glob("group/*test*_metrics.json")]
    verdicts = {"Outdated" in json.loads(path.read_text()) for path in paths}
    verdicts.add(bool(list(out.glob("problems/group/*test*"))))
    verdicts.add('id="outdated"' in page(out) or "is not shown" in page(out))
    (verdict,) = verdicts
    return verdict


@pytest.mark.parametrize(
    ("change", "facts"),
    [
        (lambda root: save(effect_file(root, "03"), brain_map(20)), ["sub-03", "changed"]),
        (lambda root: write_table(root, "baababab"), ["participants.tsv", "changed"]),
        (lambda root: shutil.rmtree(root / "sub-05"), ["sub-05", "left the dataset"]),
        (lambda root: write_table(root, "acacacac"), ["participants.tsv", "changed"]),
    ],
    ids=["map", "column", "removed", "respelt"],
)
def test_a_change_marks_the_test_until_it_is_made_again(app, effects, out, tmp_path, change, facts):
    app(effects, out, *TEST, "group")
    assert not is_marked(out)
    change(effects)
    for _ in range(2):
        said = app(effects, out, "participant", "--reports-only")
        assert lines_with(said, "test-group", "outdated", *facts, "--test")
        assert is_marked(out) and lines_with(page(out), *facts) and "<polyline" not in page(out)
    app(effects, out, *TEST, "group")
    app(effects, tmp_path / "fresh", *TEST, "group", NO_PAGE)
    assert results(out) == results(tmp_path / "fresh")
    assert not is_marked(out) and not (out / "problems").exists()


def test_a_test_that_has_lost_its_z_map_is_not_shown(app, effects, out):
    app(effects, out, *TEST, "group")
    z_map(out).unlink()
    app(effects, out, "participant", "--reports-only")
    assert is_marked(out) and "<polyline" not in page(out)


def test_a_change_that_is_undone_costs_nothing(app, effects, out):
    app(effects, out, *TEST, "group")
    before = {path: path.read_bytes() for path in out.glob("group/*")}
    write_table(effects, "baababab")
    app(effects, out, *TEST, "mean")
    write_table(effects)
    assert counts(app(effects, out, *TEST, "group")).finished == 1
    assert {path: path.read_bytes() for path in before} == before and not is_marked(out)


def test_two_pairs_of_levels_stay_side_by_side(app, effects, out):
    for person in ("09", "10"):
        save(effect_file(effects, person), brain_map(int(person)))
    rows = [f"sub-{number:02}\t{level}\n" for number, level in enumerate("aaaabbbccc", 1)]
    (effects / "participants.tsv").write_text("participant_id\tgroup\n" + "".join(rows))
    app(effects, out, *TEST, "group", "--participant-label", *PEOPLE[:7], NO_PAGE)
    save(effect_file(effects, "01"), brain_map(30))
    said = app(effects, out, *TEST, "group", "--participant-label", *PEOPLE[:4], "08", "09", "10")
    assert lines_with(said, "bMinusA", "outdated")
    assert len(list(out.glob("group/*_stat-effect_*.nii.gz"))) == 2


def test_a_refused_test_is_not_called_outdated(app, effects, out):
    app(effects, out, *TEST, "mean", NO_PAGE)
    said = app(effects, out, *TEST, "mean", "--participant-label", *PEOPLE[1:], expect=2)
    assert lines_with(said, "sub-01", "not selected") and "outdated" not in said


@pytest.mark.parametrize("fault", ["empty file", "too few"])
def test_a_failed_test_is_counted_and_named_until_mended(app, effects, out, fault):
    for person in PEOPLE if fault == "empty file" else PEOPLE[:2]:
        save(effect_file(effects, person, "d"), brain_map(9 + int(person)))
    if fault == "empty file":
        os.truncate(effect_file(effects, "03", "d"), 0)
    assert counts(app(effects, out, *TEST, "mean", expect=1)) == (1, 0, 1)
    cause = "is empty" if fault == "empty file" else "too few"
    assert lines_with(app(effects, out, "participant", "--reports-only"), "Failed", cause)
    assert lines_with(page(out), "Failed", "test-mean", "contrast-d", cause)
    for person in PEOPLE:
        save(effect_file(effects, person, "d"), brain_map(9 + int(person)))
    assert counts(app(effects, out, *TEST, "mean")) == (1, 1, 0)
    assert "Failed" not in page(out) and not (out / "problems").exists()


def test_replaced_weights(app, regressed, out):
    root, regress = regressed
    said = app(*regress, "--smooth", 12, "--overwrite")
    assert lines_with(said, "test-group", "outdated", "--test") and is_marked(out)
    app(root, out, "participant", "--reports-only")
    assert is_marked(out)
    assert counts(app(root, out, *TEST, "group")).fitted == 1 and not is_marked(out)


def test_outdated_weights(app, regressed, out):
    root, regress = regressed
    write_run(root, "02", seed=1)
    said = app(root, out, *TEST, "group", expect=2)
    assert lines_with(said, "error", "sub-02", "outdated", "participant level") and is_marked(out)
    assert lines_with(
        app(root, out, "group"), "test-group", "sub-02", "participant level", "--test"
    )
    assert is_marked(out)
    app(*regress)
    assert counts(app(root, out, *TEST, "group")).fitted == 1 and not is_marked(out)


def test_the_weights_of_a_participant_who_has_left(app, regressed, out):
    root, _ = regressed
    shutil.rmtree(root / "sub-02")
    app(root, out, "participant", "--reports-only")
    assert is_marked(out)
    assert "participant level" not in app(root, out, *TEST, "group")
    assert list(sidecar(z_map(out))["LeftOut"]) == ["sub-02"] and not is_marked(out)


def test_a_second_model_goes_to_the_folder_that_the_refusal_advises(app, regressed, out, tmp_path):
    root, regress = regressed
    model, second, before = (
        (*TEST, "group", "--covariates", "age"),
        tmp_path / "second",
        results(out),
    )
    assert lines_with(app(root, out, *model, expect=2), "new output folder", f"--derivatives {out}")
    app(root, second, *model, "--derivatives", out)
    assert results(out) == before and not list(second.glob("sub-*"))
    assert lines_with(page(second), "dual regression", "adjusted for age")
    assert_links_hold(second)
    assert counts(app(root, second, *model, "--derivatives", out)).finished == 1
    app(root, out, *model, "--overwrite", NO_PAGE)
    assert results(second / "group").items() <= results(out / "group").items()

    write_run(root, "02", seed=1)
    assert lines_with(app(root, second, "participant", "--reports-only"), "sub-02", "outdated")
    app(*regress)
    app(root, second, "participant", "--reports-only")
    assert is_marked(second)


def node_effect(files, work, **inputs):
    node = Node(GroupTest(in_files=sorted(map(str, files)), **inputs), "test", base_dir=work)
    return Path(node.run().outputs.effect_file)


def test_a_node_keeps_the_entities_that_its_inputs_share(effects, tmp_path):
    name = node_effect(effects.rglob("*.nii.gz"), tmp_path).name
    assert name == f"task-a_{MNI}_contrast-c_test-mean_stat-effect_desc-mean_statmap.nii.gz"


def test_a_node_runs_again_for_the_other_half_of_a_pair(tmp_path):
    pairs = [tmp_path / f"sub-{person}_effect.hdr" for person in PEOPLE]
    for seed, path in enumerate(pairs):
        nib.Nifti1Pair(brain_map(seed), AFFINE).to_filename(path)
    first = node_effect(pairs, tmp_path)
    stamp, before = first.stat().st_mtime_ns, load(first)
    assert node_effect(pairs, tmp_path).stat().st_mtime_ns == stamp
    data = pairs[0].with_suffix(".img")
    (np.fromfile(data, "f4") * 9).tofile(data)
    np.testing.assert_allclose(load(node_effect(pairs, tmp_path)), before + brain_map(0), atol=1e-4)


def test_a_node_runs_again_for_a_file_that_is_now_anothers(effects, tmp_path):
    inputs = {"test": "group", "participants_file": str(one(effects, "participants.tsv"))}
    effect_file(effects, "08").unlink()
    before = load(node_effect(effects.rglob("*.nii.gz"), tmp_path, **inputs))
    effect_file(effects, "07").rename(effect_file(effects, "08"))
    cached, anew = (
        load(node_effect(effects.rglob("*.nii.gz"), work, **inputs))
        for work in (tmp_path, tmp_path / "new")
    )
    assert np.array_equal(cached, anew) and not np.array_equal(cached, before)
