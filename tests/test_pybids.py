"""pybids tells all our outputs apart, by the configuration that it finds in the output folder."""

import shutil
from collections import defaultdict

import numpy as np
import pytest
from bids import BIDSLayout

from support import MNI, NATIVE, brain_map, func, one, save, sidecar

pytestmark = pytest.mark.slow


def checked_layout(output):
    """Index an output as a user would, and check that no two files have equal entities."""
    layout = BIDSLayout(output, validate=False)
    by_entities = defaultdict(list)
    for file in layout.get():
        by_entities[frozenset(file.get_entities(metadata=False).items())].append(file.relpath)
    assert [paths for paths in by_entities.values() if len(paths) > 1] == []
    assert len(by_entities) > len(list(output.rglob("*.nii.gz"))) > 0
    return layout


def test_a_task_study_with_its_tests(app, tmp_path, out):
    data = tmp_path / "data"
    for number in range(6):
        for cohort in (1, 2):
            name = f"task-a_space-MNIPediatricAsym_cohort-{cohort}_contrast-c_stat-effect_statmap"
            save(func(data, f"0{number}", f"{name}.nii"), brain_map(10 * cohort + number))
    for subject in ("00", "01"):
        for task in "ab":
            save(func(data, subject, f"task-{task}_{MNI}_contrast-c_stat-z_statmap.nii"))
    rows = [f"sub-0{k}\t{20 + k}\t{k * k % 5}" for k in range(6)]
    (data / "participants.tsv").write_text("\n".join(["participant_id\tage\tscore", *rows]))
    quiet = "--no-reports", "--resolution", "native"
    app(data, out, "participant", "--null-z", *quiet)
    app(data, out, "group", "--no-reports")
    app(data, out, "group", "--task-id", "a", "--no-reports")
    app(data, out, "group", "--test", "age", "score", "--permutations", "10", *quiet)

    layout = checked_layout(out)
    assert sorted(layout.get_tasks()) == ["a", "b"]
    assert sorted(layout.get_tests()) == ["age", "score"]
    assert len(layout.get(test="age", stat="z", extension=".nii.gz")) == 2
    (found,) = layout.get(test="age", stat="p", cohort="2", extension=".nii.gz")
    path = one(out, "*cohort-2_test-age_stat-p_*.nii.gz")
    assert found.path == str(path)
    assert found.get_metadata()["Description"] == sidecar(path)["Description"]
    assert "stem" not in found.get_entities()


def test_a_resting_study_with_its_pages(app, runs, out):
    data, _ = runs
    app(data, out, "group", "--ica", "2", "--resolution", "native")
    app(data, out, *NATIVE, "--group-maps", out / "group")
    app(data, out, "group")
    # The same run with no participant gets an ICA whose name is that of the group's.
    shutil.copy(one(data, "sub-01*_bold.nii"), data / f"task-a_{MNI}_desc-preproc_bold.nii")
    app(data, out, *NATIVE, "--ica", "2")

    layout = checked_layout(out)
    found = layout.get(folder="group", suffix="components", extension=".nii.gz")
    assert [file.path for file in found] == [str(one(out / "group", "*_components.nii.gz"))]


def test_plain_files_and_failures(fit_files, tmp_path, out):
    names = "zstat1", "zstat2", "左/run-a", "右/run-a", "sub-01_a", "sub-01_b", "v1.1", "model-a"
    paths = [save(tmp_path / f"{name}.nii") for name in names]
    paths += [save(tmp_path / f"{name}.nii", np.ones((9, 9, 9))) for name in ("flat", "even")]
    fit_files(*paths, "-o", out, "--no-reports", expect=1)
    layout = checked_layout(out)
    assert len(layout.get(stem="^zstat2_", suffix="clusters", regex_search=True)) == 2


def test_a_users_own_configuration_is_kept(fit_files, tmp_path, out):
    fit_files(save(tmp_path / "zstat1.nii"), "-o", out, "--no-reports")
    (out / "layout_config.json").write_text(text := '{"name": "mine", "entities": []}')
    fit_files(save(tmp_path / "zstat2.nii"), "-o", out, "--no-reports")
    assert (out / "layout_config.json").read_text() == text
