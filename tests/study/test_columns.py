"""How the columns of untidy tables are read, what is said of them, and what is refused."""

import json
from pathlib import Path

import numpy as np
import pytest

from bids_mixmod.errors import InputError
from bids_mixmod.study.cells import Cell
from bids_mixmod.study.columns import Column, column_text
from bids_mixmod.tables import Table

from support import lines_with, load, refusal, sidecar, written_by_test

GROUPS = ["control", "patient"] * 6
AGES = [23, 45, 31, 60, 52, 38, 27, 49, 33, 41, 56, 29]


def read(texts, name="x", declared=None):
    table = Table(Path("t.tsv"), [name], [])
    cells = {f"p{k}": [Cell(table, name, k + 2, t)] for k, t in enumerate(texts.split("|"))}
    return Column(name, cells, declared or {})


@pytest.mark.parametrize(
    ("texts", "values", "noted"),
    [
        ("20|30|41|n/a|", [20, 30, 41], None),
        ("20|30|41|89+", [20, 30, 41, 89], "89+"),
        ("020Y|030Y|41", [20, 30, 41], "years"),
        ("1 kg|2 kg|3 kg|4 kg|5 kg|6,5 kg", [1, 2, 3, 4, 5, 6.5], "kg"),
        ("20,5|30,125|−0,5", [20.5, 30.125, -0.5], None),
        ("900|1,200|1,300.5", [900, 1200, 1300.5], None),
        ("900,5|1.200|1.300,5", [900.5, 1200, 1300.5], None),
        ("900,5|1\xa0200|1 300,5", [900.5, 1200, 1300.5], None),
        *((f"90|110|120|{code}", [90, 110, 120], code) for code in ("-", ".", "?", "#NULL!")),
        *((f"90|110|120|{code}", [90, 110, 120], code) for code in ("-9999", "-99.0", "999")),
        ("0|90|400|-99", [0, 90, 400], "-99"),
        ("400|999|1200", [400, 999, 1200], None),
        ("-99|-120|40", [-99, -120, 40], None),
        ("90|99|110", [90, 99, 110], None),
        ("20|30|41|99", [20, 30, 41, 99], "99"),
        ("20|30|41|-1", [20, 30, 41, -1], "-1"),
        ("20|30|41|250", [20, 30, 41, 250], "250"),
        ("-1|0|1", [-1, 0, 1], None),
    ],
)
def test_numbers(texts, values, noted):
    column = read(texts)
    assert not column.has_levels and list(column.values.values()) == values
    assert lines_with("".join(column.notes), noted) if noted else not column.notes


@pytest.mark.parametrize(
    ("texts", "counts"),
    [
        ("M|m|male|MALE|M|F|Female|F", {"F": 3, "M": 5}),
        ("Zürich|Zürich|Zu\u0308rich|ZÜRICH|Bern|Bern|Ｂern\u200b", {"Bern": 3, "Zürich": 4}),
        ("1|1.0|2|02", {1: 2, 2: 2}),
        ("1|1|2|2|-9999|999", {1: 2, 2: 2}),
        ("R|R|L|L|-9999|-|unknown", {"L": 2, "R": 2}),
        ("+|+|-|-", {"+": 2, "-": 2}),
        ("none|none|5mg|5mg|10mg|10mg", {"10mg": 2, "5mg": 2, "none": 2}),
    ],
)
def test_levels(texts, counts):
    column = read(texts)
    assert column.has_levels and column.levels(column.values) == counts


def test_declared_levels():
    sites = read("1|2|3|1|2|3|99", declared={"1": "North", "2": "", "3": "", "99": "not known"})
    assert column_text(sites.described) == "3 levels; 1 (North): 2, 2: 2, 3: 2; no value for p6"
    genes = read("AA|Aa|aa|AA|Aa|aa", declared={"AA": "both", "Aa": "one", "aa": "neither"})
    assert len(genes.levels(genes.values)) == 3
    scale = read("-100|20|45|100|80", declared={"-100": "left", "100": "right"})
    assert not scale.has_levels and lines_with("".join(scale.notes), "Levels")
    assert "Levels" in column_text(read("1|2|3|1|2|3").described)


@pytest.mark.parametrize(
    ("texts", "value", "line"),
    [
        ("23,125|45,250|31,375", "23,125", 2),
        ("900|950|1,200", "1,200", 4),
        ("900,5|950,5|1.200", "1.200", 4),
        ("20|30|4o|41", "4o", 4),
        ("20|30|1_2|41", "1_2", 4),
        ("020Y|030Y|006M", "020Y", 2),
        ("2020-01-03|2020-02-04|2021-03-05", "2020-01-03", 2),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(texts, value, line):
    with refusal(InputError, "t.tsv", "column age", f"line {line}", repr(value)):
        read(texts, "age")


def ols(values, *regressors):
    matrix = np.column_stack([*regressors, np.ones(len(values))])
    return np.linalg.lstsq(matrix, values.reshape(len(values), -1))[0][0].reshape(10, 10, 10)


def run(app, small, out, *options, expect=0):
    return app(small.root, out, "group", *small.options, "--test", *options, expect=expect)


@pytest.mark.slow
def test_an_untidy_table_gives_the_tidy_result_and_says_how(app, small, out):
    small.effects(values := small.values(16))
    groups = ["control", "Patient", "CONTROL", "Patient"] * 4
    ages = [*AGES, "89+", 80, -9999, 35]
    sexes = ["M", "male", "F", "f"] * 3 + ["M", "F", "F", "O"]
    small.table(ids=[f"sub-{k}" for k in range(1, 17)], group=groups, age=ages, sex=sexes)
    options = "--test", "group", "--covariates", "age", "sex", "--resolution", "native"
    dry, said = (app(small.root, out, "group", *options, *more) for more in (["--dry-run"], []))
    for text in (dry, said, (out / "group_tests.html").read_text("utf-8")):
        assert lines_with(text, "age", "23 to 89", "no value for sub-15")
        assert lines_with(text, "sex", "3 levels", "O: 1") and lines_with(text, "-9999", "sub-15")
        assert lines_with(text, "sub-16", "left out", "sex") and "no such map" not in text
    assert lines_with(dry, "sub-13_task-a", "line 14", "89+")
    is_male = [sex[0] in "Mm" for sex in sexes[:14]]
    truth = ols(values[:14], np.arange(14) % 2, [*AGES, 89, 80], is_male)
    np.testing.assert_allclose(load(written_by_test(out)), truth, atol=1e-5)


@pytest.mark.slow
def test_levels_in_the_sidecar_outdate_a_test(app, small, out):
    small.effects(values := small.values(12))
    sites = np.array([1, 2, 3, 3] * 3)
    small.table(age=AGES, site=sites)
    run(app, small, out, "age", "--covariates", "site")
    levels = {"site": {"Levels": {"1": "a", "2": {"Description": "b"}, "3": "c"}}}
    (small.root / "participants.json").write_text(json.dumps(levels))
    assert lines_with(app(small.root, out, "participant", "--reports-only"), "outdated")
    run(app, small, out, "age", "--covariates", "site")
    truth = ols(values, AGES, sites == 2, sites == 3)
    np.testing.assert_allclose(load(written_by_test(out)), truth, atol=1e-5)


def test_a_broken_sidecar_costs_a_warning(app, small, out):
    small.effects(small.values(12))
    small.table(group=GROUPS)
    (small.root / "participants.json").write_text("{")
    assert lines_with(run(app, small, out, "group"), "Warning", "participants.json", "Levels")


@pytest.mark.slow
def test_a_row_for_each_session(app, small, out, tmp_path):
    for session in (1, 2):
        small.effects(small.values(12), entities=f"ses-0{session}_task-a")
    ids = [f"sub-{k:02}" for k in range(1, 13)] * 2
    columns = {"session_id": ["ses-1"] * 12 + ["ses-2"] * 12, "group": GROUPS + ["n/a"] * 12}
    small.table(ids=ids, **columns, age=[*AGES, *(age + 2 for age in AGES)])
    options = "group", "--covariates", "age"
    run(app, small, out, *options, "--session-label", "02")
    said = run(app, small, tmp_path / "both", *options)
    assert lines_with(said, "age", "mean") and lines_with(said, "averaged", "sessions (01 and 02)")
    for folder, age in ((out, 25), (tmp_path / "both", 24)):
        first = sidecar(written_by_test(folder))["Participants"]["sub-01"]
        assert first == {"group": "control", "age": age}

    small.table(ids=ids, **columns | {"group": GROUPS + GROUPS[::-1]})
    said = run(app, small, tmp_path / "other", "group", expect=2)
    assert lines_with(said, "column group", "line 14", "'patient'", "line 2", "sub-01")


@pytest.mark.slow
def test_a_misspelt_level_is_left_out_or_named(app, small, out):
    small.effects(small.values(12))
    small.table(group=["contrl", *GROUPS[1:]], rare=["a"] * 11 + ["b"])
    assert lines_with(run(app, small, out, "group"), "sub-01", "left out", "contrl")
    assert written_by_test(out, "patientMinusControl")
    assert lines_with(run(app, small, out, "mean", "--covariates", "rare"), "sub-12", "left out")
    said = run(app, small, out, "rare", expect=2)
    assert lines_with(said, "column rare", "line 13", "'b'") and "Add participants" not in said


def test_an_id_that_fits_two_participants_is_refused(app, small, out):
    small.effects(small.values(12))
    small.effect("001", small.values())
    small.table(ids=list(range(1, 13)), group=GROUPS)
    assert lines_with(run(app, small, out, "group", expect=2), "line 2", "sub-001", "sub-01")
