"""The guided fit, on maps whose truth is known and on real runs."""

import warnings
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_mixmod import segment_img

import resting
from support import AFFINE, BRAIN, PAPER_MODELS, SHAPE, dice, draw, refusal


def box(*spans):
    inside = np.zeros(SHAPE, bool)
    inside[tuple(slice(*span) for span in spans)] = True
    return inside & BRAIN


NETWORK, OTHER = box((4, 11), (8, 20), (6, 15)), box((14, 20), (8, 20), (6, 15))


def noisy(signal, seed=0):
    return (signal + np.random.default_rng(seed).normal(size=SHAPE)) * BRAIN


def image(values):
    return nib.Nifti1Image(np.asarray(values, np.float32), AFFINE)


GUIDE = noisy(8 * NETWORK, seed=99)


def segment(values, guide=None, **options):
    """Return the labels, and the flags that were warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = segment_img(
            image(values), guide=None if guide is None else image(guide), **options
        )
    return result.labels_img.get_fdata(), " ".join(str(w.message) for w in caught)


def best_fixed(values, truth=NETWORK):
    """Return the Dice of the fixed threshold that suits the truth best."""
    return max(dice(values > level, truth) for level in np.arange(1, 4, 0.1))


@pytest.mark.parametrize(("model", "sign"), list(product(PAPER_MODELS, (1, -1))))
def test_finds_a_network_that_is_only_a_shoulder(model, sign):
    values, label = noisy(2.5 * sign * NETWORK), 2 if sign > 0 else 3
    guided, said = segment(values, sign * GUIDE, model=model)
    assert dice(guided == label, NETWORK) > best_fixed(sign * values) + 0.05
    assert not said


def test_guides_both_signs_at_once():
    signed = NETWORK * 1.0 - OTHER
    labels, _ = segment(values := noisy(2.5 * signed), noisy(8 * signed, seed=99))
    assert dice(labels == 2, NETWORK) > best_fixed(values) + 0.05
    assert dice(labels == 3, OTHER) > best_fixed(-values, OTHER) + 0.05


@pytest.mark.parametrize("change", [lambda g: g * 1e-12, lambda g: g * 1e9, lambda g: g + 500])
def test_the_guides_units_do_not_matter(change):
    values = noisy(2.5 * NETWORK)
    assert np.sum(segment(values, GUIDE)[0] != segment(values, change(GUIDE) * BRAIN)[0]) <= 1


@pytest.mark.parametrize(
    "guide",
    [
        NETWORK,
        GUIDE * (GUIDE > 3),
        gaussian_filter(NETWORK * 1.0, 0.7),
        np.where(BRAIN, GUIDE, np.nan),
        np.where(np.indices(SHAPE).sum(axis=0) == 0, 1e9, GUIDE),
    ],
    ids=["mask", "thresholded", "probabilities", "nan", "wild"],
)
def test_any_kind_of_map_can_guide(guide):
    assert dice(segment(noisy(2.5 * NETWORK), guide)[0] == 2, NETWORK) > 0.85


def test_an_atlas_has_a_guide_for_each_label_and_one_map_guides_all():
    maps = np.stack([noisy(2.5 * NETWORK), noisy(2.5 * OTHER, seed=1)], axis=-1)
    labels, _ = segment(maps, 3 * NETWORK + 7 * OTHER)
    assert min(dice(labels[..., 0] == 2, NETWORK), dice(labels[..., 1] == 2, OTHER)) > 0.85
    labels, said = segment(maps, GUIDE)
    assert np.array_equal(labels[..., 0], segment(maps[..., 0], GUIDE)[0])
    assert "component 2: unlike_guide" in said


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("signal", [0, 5 * OTHER, -5 * NETWORK], ids=["noise", "other", "opposite"])
def test_a_map_that_does_not_follow_gets_the_plain_fit(signal, seed):
    values = noisy(signal, seed)
    labels, said = segment(values, GUIDE)
    assert np.array_equal(labels, segment(values)[0])
    assert "unlike_guide" in said


@pytest.mark.parametrize("spatial", [False, True])
def test_follows_the_participant_where_they_differ_from_the_guide(spatial):
    lost, own = box((4, 11), (8, 12), (6, 15)), box((15, 19), (12, 16), (8, 12))
    labels, _ = segment(noisy(4 * (NETWORK & ~lost | own)), GUIDE, spatial=spatial)
    assert np.mean(labels[NETWORK & ~lost] == 2) > 0.97
    assert np.mean(labels[lost] == 2) < 0.1
    assert np.mean(labels[own] == 2) > 0.85


def test_needs_no_neighbours():
    values, order = noisy(2.5 * NETWORK), np.random.default_rng(0).permutation(BRAIN.sum())
    shuffled = [np.zeros(SHAPE), np.zeros(SHAPE)]
    shuffled[0][BRAIN], shuffled[1][BRAIN] = values[BRAIN][order], GUIDE[BRAIN][order]
    assert np.array_equal(segment(*shuffled)[0][BRAIN], segment(values, GUIDE)[0][BRAIN][order])


def test_neighbours_add_to_the_guide():
    values = noisy(2.5 * NETWORK)
    guided, both = (segment(values, GUIDE, spatial=own, statistic="z")[0] for own in (False, True))
    assert dice(both == 2, NETWORK) > dice(guided == 2, NETWORK)


@pytest.mark.parametrize("kind", ["cifti", "gifti"])
def test_surfaces(kind):
    values, classes = draw(0, 5000, snr=2.5, weights=(0.9, 0.1, 0))
    guide = 8 * classes + np.random.default_rng(1).normal(size=5000)

    def surface(data):
        if kind == "gifti":
            return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(data))])
        models = nib.cifti2.BrainModelAxis.from_surface(np.arange(5000), 6000, "CortexLeft")
        return nib.Cifti2Image(np.float32([data]), (nib.cifti2.ScalarAxis(["a"]), models))

    result = segment_img(surface(values), guide=surface(guide)).labels_img
    labels = result.agg_data() if kind == "gifti" else result.get_fdata()[0]
    assert dice(labels == 2, classes == 1) > 0.85
    with refusal(ValueError, "guide"):
        segment_img(surface(values), guide=image(GUIDE))


def test_refusals():
    values = image(np.stack([noisy(NETWORK)] * 3, axis=-1))
    with refusal(ValueError, "guide", 2, 3):
        segment_img(values, guide=image(np.stack([GUIDE] * 2, axis=-1)))
    with refusal(ValueError, "guide", "grid"):
        segment_img(values, guide=nib.Nifti1Image(GUIDE, np.diag([5, 5, 5, 1])))
    with refusal(ValueError, "guide", "melodic"):
        segment_img(values, guide=image(GUIDE), model="melodic")


def test_real_networks_replicate_and_stay_the_participants_own(real):
    maps, rng = resting.group_maps(), np.random.default_rng(0)
    runs = list(product(resting.PEOPLE["controls"], resting.SESSIONS))
    z = np.array([resting.regress(resting.series(*run), maps) for run in runs])
    marks = np.array([resting.positive(own, maps) for own in z])
    same, other, following = resting.replication(*(a.reshape(12, 2, 12, -1) for a in (marks, z)))
    assert same > 0.75 and same - other > 0.05 and following > 0.70
    assert np.mean(marks.mean(axis=-1) < 0.01) < 0.02
    lost, moved = (
        np.mean([resting.positive(z, maps)[where] for z, where in changed])
        for changed in (
            [resting.altered(*r, how, rng) for r in runs[::4]] for how in ("lost", "moved")
        )
    )
    assert lost < 0.1 and moved > 0.8
