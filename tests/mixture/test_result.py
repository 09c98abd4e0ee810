"""What a fit offers."""

import dataclasses
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from bids_mixmod import MixtureFit, fit_mixture

from support import PAPER_MODELS, draw, load

VALUES = 3 * draw(0, 50_000)[0] + 1


@pytest.fixture(scope="module", params=[*PAPER_MODELS, "melodic"])
def fit(request):
    return fit_mixture(VALUES, request.param)


def test_round_trips(fit):
    expected = fit.predict_proba(VALUES)
    stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    for copy in (MixtureFit.from_dict(stored), pickle.loads(pickle.dumps(fit))):
        assert copy == fit
        assert np.array_equal(copy.predict_proba(VALUES), expected)
        assert copy.fdr_cutoffs(0.05) == fit.fdr_cutoffs(0.05)


def test_is_immutable(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False
    with pytest.raises(ValueError, match="read-only"):
        fit.weights[0] = 1


def test_posterior_is_a_distribution_everywhere(fit):
    values = np.concatenate([np.linspace(-60, 60, 200_001), [fit.center, 1e308, -1e308]])
    p = fit.predict_proba(values)
    assert p.min() >= 0
    assert p.max() <= 1
    np.testing.assert_allclose(p.sum(axis=1), 1, atol=1e-12)
    assert not p[values < fit.center, 1].any()
    assert not p[values > fit.center, 2].any()
    assert np.array_equal(fit.predict_proba(values[::997]), p[::997])
    assert np.isnan(fit.predict_proba([np.nan, np.inf, -np.inf])).all()
    assert fit.predict_proba([]).shape == (0, 3)


@pytest.mark.parametrize("threshold", [0.05, 0.5, 0.99])
def test_cutoffs_are_where_the_posterior_crosses(fit, threshold):
    low, high = fit.cutoffs(threshold)
    assert 1 - fit.predict_proba([low, high])[:, 0] == pytest.approx(threshold, abs=1e-6)
    active = 1 - fit.predict_proba(VALUES)[:, 0] > threshold
    assert np.array_equal(active, (low > VALUES) | (high < VALUES))


@pytest.mark.parametrize("q", [0.01, 0.05, 0.2])
def test_fdr_cutoffs_keep_the_largest_set(fit, q):
    noise = fit.predict_proba(VALUES)[:, 0]
    largest = np.sum(np.cumsum(np.sort(noise)) / np.arange(1, noise.size + 1) <= q)
    low, high = fit.fdr_cutoffs(q)
    kept = noise[(low > VALUES) | (high < VALUES)]
    assert kept.mean() <= q
    assert 0.99 * largest <= kept.size <= largest


def test_fdr_of_pure_noise_keeps_nothing():
    fit = fit_mixture(np.random.default_rng(1).normal(size=10_000))
    assert fit.fdr_cutoffs(0.01) == (-np.inf, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("snr", [3, 4, 5])
@pytest.mark.parametrize("weights", [(0.8, 0.1, 0.1), (0.99, 0.005, 0.005), (0.95, 0.05, 0)])
def test_realised_fdr(snr, weights):
    rates = []
    for seed in range(20):
        values, classes = draw(seed, snr=snr, weights=weights)
        low, high = fit_mixture(values).fdr_cutoffs(0.05)
        kept = classes[(values < low) | (values > high)]
        rates.append(np.sum(kept == 0) / max(kept.size, 1))
    assert np.mean(rates) <= 0.07


def test_non_finite_and_masked_values_are_ignored():
    expected = fit_mixture(VALUES)
    assert fit_mixture(np.append(VALUES, [np.nan, np.inf, -np.inf])) == expected
    assert fit_mixture(np.ma.masked_equal(np.append(VALUES, [7.0] * 999), 7)) == expected


@pytest.mark.parametrize(
    "options",
    [{"model": "x"}, {"init": "x"}, {"tol": 0}, {"max_iter": 0}, {"priors": {"tail_mean": -1}}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options)).rstrip("s")):
        fit_mixture(VALUES, **options)


def test_melodic_matches_fsl(real):
    maps, fsl = (
        load(real / f"melodic_subject/{n}.nii.gz") for n in ("melodic_IC", "fsl_thresholded")
    )
    dice = []
    for values, kept in zip(maps.T, fsl.T, strict=True):
        theirs, values = kept[values != 0] != 0, values[values != 0]
        ours = fit_mixture(values, "melodic").predict_proba(values)[:, 0] < 0.5
        dice.append(2 * np.sum(ours & theirs) / (ours.sum() + theirs.sum()))
    assert np.median(dice) >= 0.98
    assert min(dice) >= 0.88


@pytest.mark.parametrize(
    ("seed", "snr", "cutoffs"),
    [(0, 4, [-2.748755038, 2.859856765]), (1, 2, [-2.060209613, 2.180265956])],
)
def test_melodic_gives_the_cutoffs_of_version_0_1(seed, snr, cutoffs):
    fit = fit_mixture(draw(seed, snr=snr)[0], "melodic")
    assert fit.cutoffs() == pytest.approx(cutoffs, abs=1e-7)


def test_melodic_flags_where_fsl_would_switch():
    values = draw(0, snr=8, weights=(0.3, 0.35, 0.35))[0]
    assert "fsl_would_switch" in fit_mixture(values, "melodic").flags
    assert "fsl_would_switch" not in fit_mixture(VALUES, "melodic").flags


def test_import_is_light():
    code = "import sys; from bids_mixmod import fit_mixture; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "scipy" in loaded
    assert not loaded & {"nipype", "bids", "templateflow", "matplotlib", "nilearn", "nibabel"}
