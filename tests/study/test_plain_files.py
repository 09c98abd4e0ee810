"""Studies in plain files: whose each file is, which row is its own, and their tests."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Node
from scipy import stats

from bids_mixmod.errors import InputError
from bids_mixmod.inputs.plain import plain_source
from bids_mixmod.interfaces import GroupTest
from bids_mixmod.settings import Settings
from bids_mixmod.study.plain_files import plan_plain_study

from support import (
    AFFINE,
    assert_links_hold,
    counts,
    lines_with,
    load,
    one,
    refusal,
    save,
    table,
    written_by_test,
)

NUMBERS = range(1, 13)
SCORES = [23, 45, 31, 60, 52, 38, 27, 49, 33, 41, 56, 29]
QUIET = "--no-reports"


def plan(small, names, test="mean", difference=(), **columns):
    paths = [save(small.root / f"{name}.nii", np.ones((2, 2, 2), "f4")) for name in names]
    table_file = small.table(small.root / "scores.csv", [], **columns) if columns else None
    settings = Settings(tests=(test,), table=table_file, difference=difference)
    return plan_plain_study(list(map(plain_source, paths)), settings)


def each(*patterns, numbers=NUMBERS):
    return [pattern.format(k) for k in numbers for pattern in patterns]


@pytest.mark.parametrize(
    ("path", "column", "cell"),
    [
        ("con_{:04}", "id", "{}"),
        ("con_{:04}", "file", "con_{:04}.hdr"),
        ("s{:02}/con_0001", "Subject", "{}.0"),
        ("s{}/model2/con_0003", "participant_id", "sub-{:02}"),
        ("con{:02}/con_0001", "participant_id", "CON{}"),
        ("sub-{:02}/cope1", "subject_id", "{}"),
        ("P_{}.feat/stats/cope1", "code", "p{:03}"),
        ("s{}/con_0001", "file", "s{}/con_0001.nii,1"),
        ("s{}/con_0001", "File name", "C:\\old\\s{}\\con_0001.nii"),
        ("s{}.feat/stats/cope1", "path", "s{}.feat"),
    ],
)
def test_each_row_finds_its_file(small, path, column, cell):
    cells = [f'"{text}"' for text in each(cell)]
    (design,) = plan(
        small, each(path), "score", **{column: cells[::-1]}, score=SCORES[::-1]
    ).designs
    (scores,) = design.sample.tested
    found = {s[0][0].source.path: scores.values[name] for name, s in design.runs.items()}
    paths = [small.root / f"{name}.nii" for name in each(path)]
    assert found == dict(zip(paths, SCORES, strict=True))


@pytest.mark.parametrize("seed", range(10))
def test_any_numbers_in_any_order_and_spelling_find_their_files(small, seed):
    rng = np.random.default_rng(seed)
    numbers = rng.choice(np.arange(1, 60), 12, replace=False)
    folder = rng.choice(["s{}", "S{:03}", "{:02}", "subj_{}_t1", "site2/P{}"])
    spelling = rng.choice(["{}", "{:04}", "sub-{}"])
    names = each(f"{folder}/run1/con_0002", numbers=numbers)
    order = rng.permutation(numbers)
    (design,) = plan(small, names, "x", id=each(spelling, numbers=order), x=order).designs
    values = design.sample.tested[0].values
    found = {sides[0][0].source.path: values[name] for name, sides in design.runs.items()}
    assert found == {small.root / f"{n}.nii": k for n, k in zip(names, numbers, strict=True)}


@pytest.mark.parametrize(
    ("paths", "columns", "facts"),
    [
        (each("con_{:04}"), {"order": NUMBERS}, ["cannot be matched", "file"]),
        (each("s{}/con_0001"), {"file": ["con_0001.nii"] * 12}, ["line 2", "more of the path"]),
        (each("s{}"), {"file": ["s1.nii"] * 12}, ["line 3", "line 2"]),
        (each("s{}"), {"file": each("t{}.nii")}, ["0 of the 12"]),
        ([f"scan{13 - k}_case{k}" for k in NUMBERS], {"id": NUMBERS}, ["may be", "column id"]),
        (each("subject{:05}", numbers=range(12)), {"id": NUMBERS}, ["line 13", "shifted"]),
        (each("s{}"), {"id": [1, *NUMBERS[:-1]]}, ["line 3", "line 2", "score"]),
    ],
)
def test_a_doubtful_match_is_refused(small, paths, columns, facts):
    with refusal(InputError, "scores.csv", *facts):
        plan(small, paths, "score", **columns, score=SCORES)


def test_files_and_rows_that_lack_each_other_are_named(small):
    found = plan(small, each("s{}/con_0001"), "score", id=[*each("S{}")[1:], "S20"], score=SCORES)
    warnings = "\n".join(found.warnings())
    assert lines_with(warnings, "s1/con_0001", "no row") and lines_with(warnings, "S20", "no such")


@pytest.mark.parametrize(
    ("patterns", "n_tests", "n_averaged"),
    [
        (["con_{:04}"], 1, 1),
        (["s{}/con_0001", "s{}/con_0002"], 2, 1),
        (["x{}_pre", "x{}_post"], 2, 1),
        (["s{}/modelA/cope1", "s{}/modelB/cope1"], 2, 1),
        (["s{}/run1.feat/stats/cope1", "s{}/run2.feat/stats/cope1"], 1, 2),
        (["s{}.gfeat/cope1.feat/stats/cope1", "s{}.gfeat/cope2.feat/stats/cope1"], 2, 1),
        (["s{}/cope1", "s{}/varcope1"], 1, 1),
        ([f"_id_{{0}}/dr/mapflow/_dr{r}/sub-{{0}}_run-{r}_weights" for r in (0, 1)], 1, 2),
    ],
)
def test_a_participant_counts_once_with_no_table(small, patterns, n_tests, n_averaged):
    designs = plan(small, each(*patterns)).designs
    assert [len(design.participants) for design in designs] == [12] * n_tests
    assert {len(sides[0]) for sides in designs[0].runs.values()} == {n_averaged}


def test_one_participants_contrasts_are_no_study(small):
    with refusal(InputError, "both of sub-01"):
        plan(small, each("sub-01/con_{:04}"))


def test_equal_numbers_in_two_groups_are_different_people(small):
    names = each("controls/{:02}", "patients/{:02}", numbers=range(1, 7))
    (design,) = plan(small, names, "group", file=names, group=["c", "p"] * 6).designs
    assert design.groups == {"c": 6, "p": 6}


def test_a_table_of_files_may_give_their_sessions(small):
    names = each("s{}/first", "s{}/later")
    columns = {"file": names, "session": ["pre", "post"] * 12, "motion": range(24)}
    (design,) = plan(small, names, difference=("session", "post", "pre"), **columns).designs
    assert [file.source.path.stem for (file,) in design.runs["s12"]] == ["first", "later"]


@pytest.mark.parametrize(
    ("patterns", "difference"),
    [
        (["s{}/con_0001", "s{}/con_0002"], ("contrast", "2", "1")),
        (["s{}/con_0001", "s{}/con_0002"], ("contrast", "con_0002", "con_0001")),
        (["s{}/pre/cope1", "s{}/post/cope1"], ("session", "post", "pre")),
        (["s{}_ses1", "s{}_ses2"], ("session", "2", "1")),
    ],
)
def test_a_difference_of_plain_files(small, patterns, difference):
    (design,) = plan(small, each(*patterns), difference=difference).designs
    assert len(design.participants) == 12
    paths = [file.source.path for (file,) in design.runs["s7"]]
    assert paths == [small.root / f"{name}.nii" for name in each(*patterns, numbers=[7])]


def slopes(values):
    return np.polyfit(SCORES, values.reshape(12, -1), 1)[0].reshape(values.shape[1:])


@pytest.mark.slow
def test_spm_pairs_with_their_page_and_a_rerun(fit_files, small, out, tmp_path):
    values = small.values(12)
    values[:, 2:6, 2:6, 2:6] += 4
    small.root.mkdir()
    for number, of_person in enumerate(values, 1):
        nib.Nifti1Pair(of_person, AFFINE).to_filename(small.root / f"con_{number:04}.img")
    ids = [f"={k}" for k in NUMBERS]
    small.table(small.root / "scores.csv", [], file=each("con_{:04}.img"), id=ids, score=SCORES)

    def run(folder, *more):
        options = "--test", "mean", "score", "--table", folder / "scores.csv", "-o", out
        return fit_files(*folder.glob("con_*.img"), *options, *more)

    assert lines_with(run(small.root, "--dry-run"), "con_0004.img", "line 5", "score 60")
    assert not out.exists()
    assert counts(run(small.root)) == (2, 0, 0)
    np.testing.assert_allclose(load(written_by_test(out, "score")), slopes(values), atol=1e-5)
    assert "<title>=12" in (out / "group_tests.html").read_text("utf-8")
    assert "'=12" in table(one(out, "*mean*_values.tsv"))[0]
    moved = Path(shutil.move(small.root, tmp_path / "moved"))
    assert counts(run(moved)) == (0, 2, 0)
    assert_links_hold(out)

    (moved / "scores.csv").write_text((moved / "scores.csv").read_text().replace("60", "61"))
    assert lines_with(run(moved, "--reports-only"), "test-score", "outdated")


def test_feat_folders_give_their_registered_copes_and_masks(fit_files, small, out):
    values, inside = small.values(4), small.values() > -1
    for number, of_person in enumerate(values):
        folder = small.root / f"s{number}.feat"
        save(folder / "stats/cope1.nii.gz", small.values())
        save(folder / "reg_standard/stats/cope1.nii.gz", of_person)
        save(folder / "reg_standard/mask.nii.gz", inside)
    fit_files(*small.root.iterdir(), "--test", "mean", "-o", out, QUIET)
    effect = load(written_by_test(out, "cope1_test-mean"))
    np.testing.assert_allclose(effect, values.mean(axis=0) * inside, atol=1e-5)


def test_a_stack_goes_by_the_order_of_the_rows(fit_files, small, out):
    values = small.values(12)
    stack = save(small.root / "all.nii.gz", np.moveaxis(values, 0, -1))
    options = stack, "--test", "score", "--table", small.root / "t.csv", "-o", out, QUIET
    for step in (1, -1):
        small.table(small.root / "t.csv", each("p{}")[::step], score=SCORES[::step])
        fit_files(*options)
        np.testing.assert_allclose(load(written_by_test(out)), slopes(values[::step]), atol=1e-5)
    small.table(small.root / "t.csv", [], score=SCORES[1:])
    assert lines_with(fit_files(*options, expect=2), "12 volumes", "11 rows")


def test_a_stack_of_two_sessions(fit_files, small, out):
    values = small.values(12)
    stack = save(small.root / "all.nii.gz", np.moveaxis(values, 0, -1))
    rows = small.table(small.root / "t.csv", list("abcdef" * 2), session=["pre"] * 6 + ["post"] * 6)
    difference = "--difference", "session", "post", "pre"
    fit_files(stack, "--test", "mean", *difference, "--table", rows, "-o", out, QUIET)
    truth = stats.ttest_rel(values[6:], values[:6])
    z = np.sign(truth.statistic) * stats.norm.isf(truth.pvalue / 2)
    np.testing.assert_allclose(load(written_by_test(out, "", "z")), z, atol=1e-3)


@pytest.mark.parametrize("extension", [".dscalar.nii", ".func.gii"])
def test_a_stack_on_a_surface(tmp_path, extension):
    values = np.random.default_rng(0).normal(size=(6, 500)).astype("f4")
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(500), 32492, "CortexLeft")
    images = {
        ".dscalar.nii": nib.Cifti2Image(values, (nib.cifti2.ScalarAxis(list("abcdef")), models)),
        ".func.gii": nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, values))),
    }
    images[extension].to_filename(path := tmp_path / f"all{extension}")
    effect = nib.load(GroupTest(in_files=[path]).run(cwd=tmp_path).outputs.effect_file)
    found = effect.agg_data() if extension == ".func.gii" else effect.get_fdata()[0]
    np.testing.assert_allclose(found, values.mean(axis=0), atol=1e-6)


def test_a_node_runs_again_for_a_renamed_folder_and_for_new_levels(small, tmp_path):
    values = small.values(12)
    for name, of_person in zip(each("s{}/con_0001.nii"), values, strict=True):
        save(small.root / name, of_person)
    scores = small.table(small.root / "t.csv", [*each("s{}"), "s99"], x=[1, 2, 3] * 4 + [1])

    def summaries():
        files = sorted(map(str, small.root.glob("*/con_0001.nii")))
        test = GroupTest(in_files=files, participants_file=str(scores), test="x")
        paths = Node(test, "test", base_dir=tmp_path).run().outputs.summary_file
        return [json.loads(Path(path).read_text()) for path in np.atleast_1d(paths)]

    assert list(summaries()[0]["LeftOut"]) == ["s99"]
    (small.root / "s9").rename(small.root / "s99")
    assert list(summaries()[0]["LeftOut"]) == ["s9"]
    (small.root / "t.json").write_text('{"x": {"Levels": {"1": "a", "2": "b", "3": "c"}}}')
    assert len(summaries()) == 3
