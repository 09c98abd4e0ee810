"""Differences, pairs of levels and interactions, against statsmodels, and what they are called."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.ndimage import label

from bids_mixmod.interfaces import GroupTest
from bids_mixmod.study.directions import level_words

from support import lines_with, load, one, results, sidecar, table, written_by_test

RNG = np.random.default_rng(1)
COLUMNS = {
    "arm": list("aaaaaaaaaaaabbbbbbbccccc"),
    "group": list("xxy") * 8,
    "sex": list("FM") * 12,
    "age": RNG.integers(20, 70, 24),
    "score": RNG.normal(100, 15, 24).round(1),
}


def assert_as_statsmodels(out, word, values, formula, contrast):
    """Compare the effect and its t at some voxels. `formula` takes `y` for the voxel's values."""
    z_file = written_by_test(out, word, "z")
    effects, z_scores = load(written_by_test(out, word)), load(z_file)
    dof = sidecar(z_file)["ErrorDegreesOfFreedom"]
    for voxel in ((0, 0, 0), (4, 5, 6), (9, 1, 3)):
        frame = pd.DataFrame(COLUMNS | {"y": values[:, *voxel]}).query("y != 0")
        truth = smf.ols(formula, frame).fit(cov_type="HC2").t_test(contrast)
        assert effects[voxel] == pytest.approx(truth.effect.item(), rel=1e-4)
        if len(frame) == len(values):
            z = stats.norm.ppf(stats.t.cdf(truth.tvalue.item(), dof))
            assert z_scores[voxel] == pytest.approx(z, abs=1e-3)


@pytest.mark.slow
def test_each_pair_of_levels_comes_from_one_model(app, small, out):
    values = small.values(24)
    values[19:, 0, 0, 0] = 0  # All of c lack a voxel, where b minus a can still be tested.
    small.effects(values)
    small.table(**COLUMNS)
    said = app(small.root, out, "group", *small.options, "--test", "arm", "--covariates", "age")
    assert lines_with(said, "arm", "3 levels", "a: 12", "b: 7", "c: 5")
    assert_as_statsmodels(out, "bMinusA", values, "y ~ arm + age", "arm[T.b]")
    assert not load(written_by_test(out, "cMinusB"))[0, 0, 0]

    values[19:, 0, 0, 0] = 1, 2, 3, 4, 5
    small.effects(values)
    app(small.root, out, "group", *small.options, "--test", "arm", "--covariates", "age")
    assert_as_statsmodels(out, "cMinusA", values, "y ~ arm + age", "arm[T.c]")
    assert_as_statsmodels(out, "cMinusB", values, "y ~ arm + age", "arm[T.c] - arm[T.b]")


@pytest.mark.slow
def test_the_pairs_of_a_level_that_is_gone_go_too(app, small, out, tmp_path):
    small.effects(small.values(24))
    command = "group", *small.options, "--test", "arm"
    for levels in (COLUMNS["arm"], list("a" * 12 + "b" * 12)):
        small.table(arm=levels)
        app(small.root, out, *command)
    app(small.root, tmp_path / "fresh", *command)
    assert results(out) == results(tmp_path / "fresh")


@pytest.mark.slow
def test_interactions(app, small, out):
    small.effects(values := small.values(24))
    small.table(**COLUMNS)
    tests = "--test", "group:sex", "age:group", "age:score", "--covariates", "sex"
    said = app(small.root, out, "group", *small.options, *tests)
    assert lines_with(said, "(y minus x) for M minus the same for F", "4 y and F")
    assert_as_statsmodels(out, "groupBySex", values, "y ~ group * sex", "group[T.y]:sex[T.M]")
    assert_as_statsmodels(out, "ageByGroup", values, "y ~ age * group + sex", "age:group[T.y]")
    assert_as_statsmodels(out, "ageByScore", values, "y ~ age * score + sex", "age:score")


@pytest.mark.parametrize("entity", ["session", "contrast", "task", "acquisition"])
@pytest.mark.slow
def test_a_difference_with_any_test(app, small, out, entity):
    values = dict(zip(("pre", "post", "other"), small.values(3, 24), strict=True))
    for name, of_label in values.items():
        entities = {"session": f"ses-{name}_task-a", "task": f"task-{name}"}
        entities["acquisition"] = f"task-a_acq-{name}"
        contrast = name if entity == "contrast" else "c"
        small.effects(of_label, entities=entities.get(entity, "task-a"), contrast=contrast)
    small.table(**COLUMNS)
    options = "--test", "mean", "group", "--difference", entity, "post", "pre"
    said = app(small.root, out, "group", *small.options, *options)
    assert lines_with(said, "y minus x", f"{entity} post minus {entity} pre")
    assert "averaged" not in said
    change = values["post"] - values["pre"]
    assert_as_statsmodels(out, "PostMinusPre+mean", change, "y ~ 1", "Intercept")
    assert_as_statsmodels(out, "PostMinusPre+yMinusX", change, "y ~ group", "group[T.y]")
    assert sidecar(written_by_test(out, "+mean"))["Difference"] == [entity, "post", "pre"]


@pytest.mark.slow
def test_a_difference_stands_beside_other_tests_and_the_node_gives_the_same(app, small, out):
    pre, post = small.values(2, 24)
    files = small.effects(pre, entities="ses-01_task-a")
    files += small.effects(post[:-1], entities="ses-02_task-a")
    table_file = small.table(**COLUMNS)
    app(small.root, out, "group", *small.options, "--test", "arm", "session")
    difference = "--difference", "ses", "1", "ses-2"
    said = app(small.root, out, "group", *small.options, "--test", "arm", *difference)
    assert lines_with(said, "sub-24", "left out", "session 02")
    assert len(list(out.glob("group/*stat-effect*.nii.gz"))) == 7

    node = GroupTest(in_files=files, participants_file=table_file, test="arm")
    node.inputs.difference = ["session", "01", "02"]
    maps = node.run(cwd=out.parent).outputs.maps_file
    for path, word in zip(maps, ("bMinusA", "cMinusA", "cMinusB"), strict=True):
        own = written_by_test(out, f"session01Minus02+{word}", "z")
        assert word in path and np.array_equal(load(path), load(own))


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        (["g -1", "g 1"], ["gNeg1", "g1"]),
        (["dose 0.5", "dose 5"], ["dose0p5", "dose5"]),
        (["<65", ">=65"], ["under65", "from65"]),
        (["APOE+", "APOE-"], ["APOEPos", "APOENeg"]),
        (["контроль", "пациент"], ["kontrol", "patsient"]),
        (["对照", "患者"], ["DuiZhao", "HuanZhe"]),
        (["non-smoker", "Zürich west"], ["nonsmoker", "ZurichWest"]),
        (["a_b", "a-b"], ["abLevel1", "abLevel2"]),
        (["x" * 30 + "a", "x" * 30 + "b"], ["x" * 24 + "Level1", "x" * 24 + "Level2"]),
    ],
)
def test_levels_keep_their_meaning_in_names(levels, words):
    assert level_words(levels) == words


@pytest.mark.slow
def test_the_page_and_the_table_give_direction_and_size(app, small, out):
    values = small.values(24)
    is_treated, is_male = np.arange(24) % 4 < 2, np.arange(24) % 2 == 1
    values[is_treated & is_male, 2:6, 2:6, 2:6] += 8
    small.effects(values)
    small.table(**{"группа": np.where(is_treated, 1, -1), "sex": np.where(is_male, "<b>", "!a")})
    command = "group", "--resolution", "native", "--fdr", "0.05", "--test", "группа", "группа:sex"
    app(small.root, out, *command)
    page = (out / "group_tests.html").read_text("utf-8")
    assert lines_with(page, "<h2", "группа 1 minus группа -1") and "&lt;b&gt;" in page
    assert 'class="hollow"' in page and "<b><b>" not in page
    assert written_by_test(out, "test-gruppa_stat-effect_desc-c+gruppa1MinusGruppaNeg1_")

    path = one(out, "*BySex*_clusters.tsv")
    largest, effect = table(path)[0], load(written_by_test(out, "BySex"))
    kept = load(one(out, "*BySex*thresholded*.nii.gz"))
    clusters = label(kept > 0)[0]
    inside = clusters == clusters[3, 3, 3]
    assert float(largest["mean_effect"]) == pytest.approx(effect[inside].mean(), rel=1e-5)
    assert float(largest["peak_effect"]) == pytest.approx(effect.flat[kept.argmax()], rel=1e-5)
    before = path.read_bytes()
    path.unlink()
    app(small.root, out, "participant", "--reports-only")
    assert path.read_bytes() == before
