"""A whole study of version 0.3 stays usable. Its stored outputs must never be written anew.

It has a group ICA, guided dual regressions, the summary, tests of weights and effects, and pages.
"""

import shutil
from pathlib import Path

import pytest

from support import assert_links_hold, counts, results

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
