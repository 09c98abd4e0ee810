"""Seeded properties, and the same on every real unthresholded map."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_mixmod import ConvergenceWarning, UnfittableError, fit_mixture
from bids_mixmod.images.formats import open_maps

from support import PAPER_MODELS, draw

each_model = pytest.mark.parametrize("model", PAPER_MODELS)


def posterior(values, model="bgim", **options):
    return fit_mixture(values, model, **options).predict_proba(values)


def assert_dependable(values, model):
    fit = fit_mixture(values, model)
    p = fit.predict_proba(values)
    assert fit.converged
    assert fit.weights[0] > 0.5
    assert "non_monotone" not in fit.flags
    assert np.abs(posterior(values, model, tol=1e-8) - p).max() < 1e-3
    assert np.abs(posterior(values * 731.7, model) - p).max() < 1e-5
    assert np.abs(posterior(-values, model)[:, [0, 2, 1]] - p).max() < 1e-5
    order = np.random.default_rng(0).permutation(values.size)
    assert np.abs(posterior(values[order], model) - p[order]).max() < 1e-5
    assert np.abs(posterior(values, model, exact=True) - p).max() < 1e-3


@each_model
@pytest.mark.parametrize("seed", range(6))
def test_random_mixtures(model, seed):
    rng = np.random.default_rng(seed)
    tails = rng.uniform(0.005, 0.12, 2)
    values = draw(seed, 20_000, rng.uniform(2.5, 6), [1 - tails.sum(), *tails])[0]
    assert_dependable(values + rng.normal(), model)


@each_model
@pytest.mark.parametrize("folder", ["glm", "group_ica", "melodic_subject", "cifti"])
def test_real_maps(real, folder, model):
    files = [*(real / folder).glob("*.nii*"), *(real / folder).glob("*.hdr")]
    files = [f for f in files if "mask" not in f.name.lower() and "thresh" not in f.name]
    assert files
    for file in files:
        for values in open_maps(file):
            assert_dependable(values[np.isfinite(values) & (values != 0)].astype(float), model)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize(
    ("shape", "sigma"), [((10_000,), 0), ((60, 60, 60), 0), ((60, 60, 60), 2), ((30, 30, 30), 1.5)]
)
def test_pure_noise(model, shape, sigma):
    marked = []
    for seed in range(8 if np.prod(shape) > 10**5 else 30):
        noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma, mode="wrap")
        marked.append(np.mean(posterior(noise, model)[:, 0] < 0.5))
    assert max(marked) < 0.02
    assert model != "bgim" or np.mean(marked) < 0.001


@each_model
@pytest.mark.parametrize(
    "change",
    [
        lambda v: v + 100,
        lambda v: v.clip(-4, 4),
        np.round,
        lambda v: v * 1e-200,
        lambda v: v * 1e300,
    ],
    ids=["one sign", "clipped", "integers", "tiny", "huge"],
)
def test_awkward_values(model, change):
    values, classes = draw(0, 20_000, 5)
    p = posterior(change(values), model)
    assert np.mean(p.argmax(axis=1) == classes) > 0.985


@each_model
def test_tail_without_data(model):
    values, classes = draw(0, weights=(0.9, 0.1, 0))
    labels = posterior(values, model).argmax(axis=1)
    assert np.mean(labels == 2) < 0.002
    assert np.mean(labels == classes) > 0.98


def test_tail_inside_the_quartiles():
    values, classes = draw(0, snr=5, weights=(0.62, 0.38, 0))
    assert np.mean(posterior(values).argmax(axis=1) == classes) > 0.97


@each_model
@pytest.mark.parametrize("wild", [[1e6], [1e6, -1e6, 3e5], [1e300, -1e30, 1e3, 90]], ids=len)
def test_wild_voxels_move_nothing(model, wild):
    values = draw(0)[0]
    fit = fit_mixture(np.append(values, wild), model)
    np.testing.assert_allclose(fit.predict_proba(values), posterior(values, model), atol=1e-9)
    assert fit.predict_proba(wild).tolist() == [
        [0, 1, 0] if w > 0 else pytest.approx([0, 0, 1]) for w in wild
    ]
    assert fit.flags == ("wild_values",)


def test_says_when_it_has_not_converged():
    with pytest.warns(ConvergenceWarning):
        fit = fit_mixture(draw(0)[0], max_iter=2)
    assert (fit.converged, fit.n_iter, fit.flags) == (False, 2, ("not_converged",))


def test_kmeans_is_followed_and_flagged_where_auto_is_bounded():
    values = np.random.default_rng(0).laplace(size=50_000)
    assert "noise_minority" in fit_mixture(values, "ggm", init="kmeans").flags
    auto = fit_mixture(values, "ggm")
    assert auto.weights[0] > 0.5
    assert "bounded" in auto.flags


def test_flags_an_active_set_that_is_not_two_half_lines():
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=30_000), rng.gamma(0.3, 4, 15_000))
    fit = fit_mixture(values, "ggm", init="kmeans", standardize=False)
    active = fit.predict_proba(np.sort(values[values > 0]))[:, 0] < 0.5
    assert np.any(active[:-1] & ~active[1:])
    assert "non_monotone" in fit.flags


@pytest.mark.parametrize(
    "cut",
    [lambda v: v[abs(v) > 2.3], lambda v: v[v > 2.3], lambda v: v * (abs(v) > 2.3), abs],
    ids=["both sides", "one side", "with zeros", "magnitudes"],
)
def test_flags_thresholded_input(cut):
    assert "thresholded" in fit_mixture(cut(draw(0, snr=3)[0])).flags


def test_flags_what_is_no_noise_plus_activation():
    assert fit_mixture(draw(0, snr=3, weights=(0, 0.5, 0.5))[0]).flags
    assert "poor_fit" in fit_mixture(np.random.default_rng(0).lognormal(size=20_000)).flags


@pytest.mark.parametrize(
    ("values", "word"),
    [
        (np.full(500, 0.1), "constant"),
        (np.zeros(500), "constant"),
        (np.arange(99.0), "few voxels"),
        (np.full(500, np.nan), "few voxels"),
        ([], "few voxels"),
        (np.arange(500) * 1j, "complex"),
    ],
)
def test_refuses_by_name(values, word):
    with pytest.raises(UnfittableError, match=word):
        fit_mixture(values)
