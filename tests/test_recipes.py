"""The recipes in docs/python.md give the numbers that the data were made with."""

import logging
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis, SeriesAxis
from scipy import stats

from support import AFFINE, BRAIN, MNI, SHAPE, brain_map, func, load, one, save

pytestmark = pytest.mark.slow
PAGE = (Path(__file__).parents[1] / "docs/python.md").read_text("utf-8")
#: Each participant's gain, the SDs of two networks in percent of the signal, and their correlation.
TRUTH = {"01": (1000, (1.0, 2.0), 0.6), "02": (30, (3.0, 0.5), -0.3)}
N_VOLUMES = 30


@pytest.fixture
def demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("nipype"), "handlers", [])
    return tmp_path / "demo"


def run_recipe(heading):
    """Run the first example under a heading, and return its variables."""
    code = re.search(rf"## {heading}\n.*?```python\n(.*?)```", PAGE, re.DOTALL)[1]
    exec(code, names := {})
    return names


def test_the_group_test_is_a_t_test_of_the_mean_in_python_and_in_nipype(demo):
    maps = np.array([brain_map(seed) for seed in range(20)])
    ages = np.linspace(20, 60, len(maps))
    maps += np.float32(np.multiply.outer(ages - 40, 0.2 * BRAIN))
    labels = [f"{number:02}" for number in range(len(maps))]
    for label, values in zip(labels, maps, strict=True):
        save(func(demo / "data", label, f"task-a_{MNI}_stat-effect_statmap.nii.gz"), values)
    table = pd.DataFrame({"participant_id": [f"sub-{label}" for label in labels], "age": ages})
    table.to_csv(demo / "data/participants.tsv", sep="\t", index=False)

    result = run_recipe("Test a group")["result"]

    design = np.c_[np.ones(len(ages)), ages - 40]
    weights, squares, *_ = np.linalg.lstsq(design, maps[:, BRAIN], rcond=None)
    t = weights[0] / np.sqrt(squares / 18 / len(ages))
    z = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), 18))
    ours = load(one(demo / "work/test", "*_stat-z_*.nii.gz"))[BRAIN].ravel()
    # Ours allows for unequal variances, and so is near the classical test and not equal to it.
    assert np.median(abs(ours - z)) < 0.05
    truth = np.zeros(SHAPE)
    truth[4:10, 10:17, 8:14], truth[15:19, 12:17, 8:13] = 1, -1
    signs = np.sign(result.thresholded_img.get_fdata()).reshape(SHAPE)
    assert np.array_equal(signs[truth != 0], truth[truth != 0])
    assert np.mean(truth[signs != 0] == 0) < 0.1
    in_workflow = load(one(demo / "work/group/fit", "*thresholded*.nii.gz"))
    assert np.array_equal(in_workflow, result.thresholded_img.dataobj)


def courses_with(sds, correlation, rng):
    """Return two time courses that have exactly these SDs and this correlation."""
    draws = rng.normal(size=(N_VOLUMES, 2))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(N_VOLUMES - 1)
    return white @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T * sds


def save_as(kind, stem, volumes, is_run):
    if kind == "volume":
        return save(stem.with_suffix(".nii.gz"), np.float32(volumes))
    count = volumes.shape[-1]
    maps = SeriesAxis(0, 2, count) if is_run else ScalarAxis(["a", "b"])
    axes = maps, BrainModelAxis.from_mask(BRAIN, "thalamus_left", AFFINE)
    path = stem.with_suffix(".dtseries.nii" if is_run else ".dscalar.nii")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(Cifti2Image(np.float32(volumes[BRAIN].T), axes), path)
    return path


@pytest.mark.parametrize("kind", ["volume", "cifti"])
def test_amplitudes_and_correlations_are_the_true_ones_whatever_the_gain(app, demo, kind):
    rng, networks = np.random.default_rng(0), np.zeros((*SHAPE, 2))
    networks[4:12, 10:17, 8:14, 0] = networks[10:19, 12:17, 8:13, 1] = 1  # They overlap.
    space = MNI if kind == "volume" else "space-fsLR_den-91k"
    maps = save_as(kind, demo / f"{space}_networks", networks, is_run=False)
    for label, (gain, sds, correlation) in TRUTH.items():
        percent = networks @ courses_with(sds, correlation, rng).T
        percent += rng.normal(0, 0.1, percent.shape)
        bold = gain * (1 + percent / 100) * BRAIN[..., None]
        with_blank_volume = np.insert(bold, 7, 0, axis=-1)
        stem = func(demo / "data", label, f"task-rest_{space}_desc-preproc_bold")
        save_as(kind, stem, with_blank_volume, is_run=True)
    app(demo / "data", demo / "rest", "participant", "--group-maps", maps, "--no-reports")

    run_recipe("Tabulate amplitudes and connectivity")

    table = pd.read_table(demo / "networks.tsv")
    for label, (_, sds, correlation) in TRUTH.items():
        rows = table[table.participant_id == f"sub-{label}"]
        assert list(rows.measure) == ["amplitude", "amplitude", "correlation"]
        assert list(rows.network) == ["component_1", "component_2", "component_1"]
        assert list(rows.value) == pytest.approx([*sds, correlation], abs=0.01)
