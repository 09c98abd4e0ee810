"""Which of the app's maps are averaged, joined or kept apart, and where its table and mask are."""

import numpy as np
import pytest

from support import (
    MNI,
    NATIVE,
    assert_links_hold,
    lines_with,
    load,
    one,
    save,
    sidecar,
    table,
    written_by_test,
)

GROUPS = ["control", "patient"] * 4
LEFT = np.arange(10)[:, None, None] * np.ones((10, 10, 10)) < 6


def run(app, small, out, *options, root=None, expect=0):
    arguments = root or small.root, out, "group", *small.options, "--test", *options
    return app(*arguments, expect=expect)


def assert_mean(out, word, values):
    np.testing.assert_allclose(load(written_by_test(out, word)), np.mean(values, 0), atol=1e-5)


@pytest.mark.parametrize(
    "pattern",
    [
        "node-{m}/sub-{p}/sub-{p}_task-a",
        "sub-{p}/sub-{p}_task-a_{m}",
        "sub-{p}/func/{m}/sub-{p}_task-a",
        "sub-{p}/sub-{p}_task-a_run-{r}_{m}",
        "derivatives/{m}/sub-{p}/sub-{p}_task-a",
    ],
)
@pytest.mark.slow
def test_other_analyses_are_tested_apart(app, small, out, pattern):
    values = dict(zip(("cue", "outcome"), small.values(2, 4), strict=True))
    for number, model in enumerate(values):
        for person, of_person in enumerate(values[model]):
            start = pattern.format(m=model, p=person, r=number)
            save(small.root / f"{start}_{MNI}_contrast-c_stat-effect_statmap.nii", of_person)
    said = run(app, small, out, "mean")
    assert "averaged" not in said and lines_with(said, "cue", "apart")
    for model in values:
        assert_mean(out, model, values[model])


def test_a_node_that_sums_up_the_runs_takes_their_place(app, small, out):
    values = small.values(3, 4)
    for of_level, (node, entities) in zip(
        values, [("run", "task-a_run-1"), ("run", "task-a_run-2"), ("all", "task-a")], strict=True
    ):
        for path in small.effects(of_level, entities=entities):
            moved = small.root / f"node-{node}" / path.parent.parent.name / path.name
            moved.parent.mkdir(parents=True, exist_ok=True)
            path.rename(moved)
    assert len(lines_with(run(app, small, out, "mean", "--dry-run"), "left", "sums it up")) == 8
    run(app, small, out, "mean")
    assert_mean(out, "desc-c+mean", values[2])


@pytest.mark.slow
def test_what_is_averaged_is_named(app, small, out):
    values = small.values(3, 4)
    repeats = "ses-pre_task-a_acq-x", "ses-pre_task-a_acq-y", "ses-post_task-a_acq-x"
    for of_repeat, entities in zip(values, repeats, strict=True):
        small.effects(of_repeat, entities=entities)
    said = app(small.root, out, "group", "--test", "mean", "--resolution", "native")
    methods = (out / "group_tests.html").read_text("utf-8").partition("<h2>Methods")[2]
    for text in (said, methods):
        assert lines_with(text, "averaged", "sessions (post and pre)", "acquisitions (x and y)")
    assert_mean(out, "", values.mean(axis=0))


def test_one_map_under_two_spellings_counts_once(app, small, out):
    values = small.values(6)
    paths = small.effects(values)
    for person, path in enumerate(paths):
        path.rename(str(path).replace("_contrast", f"_res-{'0' * (person % 2)}2_contrast"))
    save(paths[0].with_name(paths[0].name.replace("_contrast", "_res-02_contrast")), values[0])
    said = run(app, small, out, "mean")
    assert lines_with(said, "sub-01", "in its place") and "no such map" not in said
    assert_mean(out, "", values)


def test_two_maps_that_nothing_tells_apart_are_refused(app, small, out):
    first, *_ = small.effects(small.values(4))
    save(first.parent / "old" / first.name, small.values())
    assert lines_with(run(app, small, out, "mean", expect=2), "old", "sub-01", "repeats")


@pytest.mark.parametrize("has_own_tables", [False, True])
@pytest.mark.slow
def test_two_sites_are_tested_together(app, small, out, has_own_tables):
    values = small.values(8)
    sites = [small.root / "derivatives/glm/v2" / name for name in ("north", "east")]
    for first, site in zip((0, 4), sites, strict=True):
        small.effects(values[first : first + 4], first + 1, root=site)
        if has_own_tables:
            ids = [f"sub-0{first + k}" for k in range(1, 5)]
            small.table(site / "participants.tsv", ids, group=GROUPS[:4])
    small.table(**{"other" if has_own_tables else "group": GROUPS})
    said = run(app, small, out, "group", root=sites[0].parent)
    assert lines_with(said, "together", "north (4)", "east (4)")
    assert_mean(out, "", values[1::2] - values[::2])
    assert_links_hold(out)

    changed = sites[1] if has_own_tables else small.root
    text = (changed / "participants.tsv").read_text()
    (changed / "participants.tsv").write_text(text.replace("08\tpatient", "08\tcontrol"))
    assert lines_with(app(sites[0].parent, out, "participant", "--reports-only"), "outdated")


def test_a_given_table_and_mask(app, small, out, tmp_path):
    small.effects(values := small.values(8))
    small.table(group=GROUPS[::-1])
    given = small.table(tmp_path / "mine.csv", [], Subject=range(1, 9), group=GROUPS)
    mask = save(tmp_path / "mask.nii", LEFT)
    run(app, small, out, "group", "--table", given, "--mask", mask)
    assert_mean(out, "", (values[1::2] - values[::2]) * LEFT)
    assert sidecar(written_by_test(out))["Mask"].endswith("mask.nii")
    assert lines_with(run(app, small, out, "group", "--table", given, expect=2), "Mask")
    assert_links_hold(out)


@pytest.mark.slow
def test_the_apps_mask_is_for_the_inputs_of_its_space(app, small, out, tmp_path):
    for space in (MNI, "space-T1w"):
        save(small.root / f"sub-01/func/sub-01_task-a_{space}_stat-z_statmap.nii", small.values())
    for name, masked in (("mask", MNI), ("space-T1w_mask", "space-T1w")):
        mask = save(tmp_path / f"{name}.nii", LEFT)
        app(small.root, out / name, *NATIVE, "--no-reports", "--mask", mask)
        for space in (MNI, "space-T1w"):
            (row,) = table(one(out / name, f"*{space}*_metrics.tsv"))
            assert int(row["n_voxels"]) == (600 if space == masked else 1000)
    mask = save(tmp_path / "space-MNI305_mask.nii", LEFT)
    assert lines_with(app(small.root, out / "x", *NATIVE, "--mask", mask, expect=2), "no input")


@pytest.mark.slow
def test_an_f_contrast_has_no_signed_maps(app, fit_files, small, out):
    for contrast, statistic in (("any", "F"), ("win", "t")):
        for path in small.effects(small.values(4), contrast=contrast):
            for other in (statistic, "z"):
                save(path.with_name(path.name.replace("effect", other)), small.values())
    assert lines_with(run(app, small, out, "mean"), "F contrast", "contrast-any")
    assert "win" in written_by_test(out).name
    app(small.root, out, *NATIVE, "--no-reports", "--participant-label", "01")
    assert "win" in one(out / "sub-01", "*_metrics.tsv").name

    maps = sorted(small.root.rglob("*any_stat-z*"))
    assert "f_map" in fit_files(maps[0], "-o", out / "plain", "--no-reports")
    assert lines_with(fit_files(*maps, "-o", out / "x", "--test", "mean", expect=2), "F contrast")


def test_the_advice_for_maps_that_name_no_space_works(app, small, out):
    for path in small.effects(small.values(4)):
        path.rename(str(path).replace(f"_{MNI}", ""))
    assert "--space func" in run(app, small, out, "mean", expect=2)
    assert "4 participants" in run(app, small, out, "mean", "--space", "func", "--dry-run")
