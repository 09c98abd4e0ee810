"""A whole study of version 0.3 stays usable. Its stored outputs must never be written anew.

It has a group ICA, guided dual regressions, the summary, tests of weights and effects, and pages.
"""

import json
import shutil
from pathlib import Path

import pytest

from support import assert_links_hold, counts, lines_with, one, results

NATIVE = "--resolution native"
#: The commands that wrote them.
ICA = f"data out group {NATIVE} --ica 2 --confounds trans_x"
REGRESSION = (
    f"data out participant {NATIVE} --group-maps out/group --guide group --confounds trans_x"
)
SUMMARY = "data out group"
TEST_OF_WEIGHTS = f"data out group {NATIVE} --test group --fdr 0.05"
TESTS_OF_EFFECTS = f"data effects group {NATIVE} --test mean group --fdr 0.05"

pytestmark = pytest.mark.slow


@pytest.fixture
def stored(tmp_path, monkeypatch):
    root = shutil.copytree(Path(__file__).with_name("format_2_study"), tmp_path / "stored")
    monkeypatch.chdir(root)
    return root


def test_a_rerun_makes_nothing_again(app, stored):
    before = results(stored)
    times = {path: path.stat().st_mtime_ns for path in stored.rglob("*.nii.gz")}
    for command in (ICA, REGRESSION, TEST_OF_WEIGHTS, TESTS_OF_EFFECTS):
        said = app(*command.split())
        assert counts(said).fitted == 0 and "outdated" not in said
    assert {path: path.stat().st_mtime_ns for path in times} == times
    assert results(stored) == before
    assert "outdated" not in app(*SUMMARY.split())
    assert not list(stored.glob("*/problems"))
    assert "<title>sub-06" in (stored / "effects/group_tests.html").read_text("utf-8")
    assert "dual regression" in (stored / "out/group_tests.html").read_text("utf-8")
    assert_links_hold(stored / "out")


@pytest.mark.parametrize(
    ("command", "count", "words", "page"),
    [
        (REGRESSION, 6, ["time courses"], "out/sub-01"),
        (TEST_OF_WEIGHTS, 2, ["scanner", "FDR"], "out/group_tests"),
        (TESTS_OF_EFFECTS, 2, ["FDR"], "effects/group_tests"),
    ],
)
def test_a_changed_method_gets_one_warning(app, stored, command, count, words, page):
    def texts(*more):
        return app(*command.split(), *more), (stored / f"{page}.html").read_text("utf-8")

    said, shown = texts()
    assert said.count("--overwrite") == 1
    assert lines_with(said, "earlier release", count, *words, "--overwrite")
    assert lines_with(shown, "earlier release", *words, "--overwrite")
    assert not [text for text in texts("--overwrite") if "earlier release" in text]


def test_an_unchanged_method_gets_no_warning(app, stored):
    assert "earlier release" not in app(*ICA.split()) + app(*SUMMARY.split())


def test_replacing_its_dual_regressions_marks_the_group(app, stored):
    app(*REGRESSION.split(), "--overwrite", "--participant-label", "02", "--smooth", 20)
    for page in ("group", "group_tests"):
        assert 'id="outdated"' in (stored / f"out/{page}.html").read_text("utf-8")
    assert 'id="outdated"' not in (stored / "out/group_ica.html").read_text("utf-8")
    for pattern in ("group_metrics.json", "*pos*fraction*.json", "*test*_dseg.json"):
        assert "Outdated" in json.loads(one(stored / "out/group", pattern).read_text())
    said = app("data", "out", "participant", "--reports-only")
    assert lines_with(said, "group_metrics.tsv", "outdated")
    assert lines_with(said, "test-group", "outdated", "--test")


def test_its_test_gives_way_to_one_with_a_respelt_level(app, stored):
    table = stored / "data/participants.tsv"
    table.write_text(table.read_text().replace("patient", "sick"))
    app(*TESTS_OF_EFFECTS.split())
    assert not list(stored.glob("effects/**/*patient*"))
    assert one(stored / "effects", "*sickMinusControl*_values.tsv")
