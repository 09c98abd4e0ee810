"""Small versions of benchmarks/real_maps.py."""

import numpy as np
import pytest
from scipy.stats import norm

import real_maps
import resting
import studies

pytestmark = pytest.mark.usefixtures("real")
ALL = [study for _, study in real_maps.each_study()]
each_grid = pytest.mark.parametrize("resample", [False, True], ids=["own grid", "2 mm"])


@each_grid
def test_nulls(resample):
    found, marked = [], []
    for study in ALL:
        for null in studies.nulls(study, 25, seed=1):
            maps = real_maps.on_grid(null, resample)
            found.append(real_maps.marks(*maps, fdr=0.05)[0].any())
            marked.append(np.mean(real_maps.marks(*maps)[0] != 0))
    assert np.mean(found) <= 0.06
    assert np.mean(np.array(marked) > 0.01) <= 0.02


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_planted(share):
    scores = []
    for study in ALL:
        for one, truth in studies.planted(study, share, 10, seed=1):
            ours, _, peer = real_maps.marks(one, fdr=0.05)
            false = np.sum((ours != 0) & ~truth) / np.sum(ours != 0)
            scores.append([false, np.mean(ours[truth] > 0) - np.mean(peer[truth] > 0)])
    rate, gain = np.mean(scores, axis=0)
    assert rate <= 0.055
    assert gain >= 0.05


def test_strong_maps():
    maps = [one for half in studies.task_maps().values() for own in half.values() for one in own]
    strong = [(m, abs(m.z) > norm.isf(0.025 / m.values.size)) for m in maps]
    strong = [(one, sure) for one, sure in strong if sure.sum() >= real_maps.STRONG]
    assert len(strong) > 50
    for one, sure in strong:
        ours = real_maps.marks(one)[0]
        assert np.mean((ours == np.sign(one.z))[sure]) >= 0.9
        assert not ours[abs(one.z) < 2].any()


@each_grid
def test_replication(resample):
    dice = []
    for pair in zip(*(studies.read(f"task/flanker_cope{k}_zstat") for k in (1, 2)), strict=True):
        maps = [real_maps.on_grid(one, resample) for one in pair]
        a, b = (m._replace(values=real_maps.marks(m, s)[0]).volume() > 0 for m, s in maps)
        dice.append(2 * np.sum(a & b) / (a.sum() + b.sum()))
    assert np.median(dice) >= 0.59
    assert min(dice) >= 0.15


def test_weak_evidence_tells_nulls_from_networks():
    nulls = [real_maps.free_fit(n) for study in ALL for n in studies.nulls(study, 20, seed=1)]
    flagged = [weak for share, weak, *_ in nulls if share > 0.01]
    assert len(flagged) >= 5
    assert np.mean(flagged) >= 0.9
    ica = [one for half in studies.ica_maps().values() for own in half.values() for one in own]
    assert np.mean([real_maps.free_fit(one)[3] for one in ica]) <= 0.1


def test_weak_evidence_spares_clear_networks_in_a_small_map():
    whole = np.ones((10, 10, 10), bool)
    maps = (studies.Map(values, whole, np.diag([10, 10, 10, 1])) for values in resting.group_maps())
    assert not any(real_maps.free_fit(one)[1] for one in maps)
