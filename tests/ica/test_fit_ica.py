"""`fit_ica` and its parts, against planted truth, SciPy and scikit-learn."""

from itertools import combinations

import nibabel as nib
import numpy as np
import pytest
from scipy import signal, stats
from scipy.ndimage import gaussian_filter
from sklearn.decomposition import PCA

from bids_mixmod import ConvergenceWarning, UnfittableError, fit_ica
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.decomposition import read_run
from bids_mixmod.ica import unmixing
from bids_mixmod.ica.densities import Densities
from bids_mixmod.ica.fitting import separate
from bids_mixmod.ica.noise import equalise_noise
from bids_mixmod.ica.order import MOST_COMPONENTS, estimate_order
from bids_mixmod.ica.pca import RunningPCA, principal, project
from bids_mixmod.ica.whitening import whiten_run
from bids_mixmod.settings import Settings

from studies import matched
from support import draw, refusal

VOXELS = 4000


def planted(seed, count=4, volumes=80, noise=1.0):
    """Return data, sparse maps of falling strength with either sign, and their time courses."""
    rng = np.random.default_rng(seed)
    maps = (rng.random((count, VOXELS)) < 0.08) * rng.gamma(6, 0.5, (count, VOXELS))
    courses = stats.zscore(rng.normal(size=(volumes, count))) * np.geomspace(1.5, 0.5, count)
    courses *= rng.choice([-1, 1], count)
    return 500 + courses @ maps + noise * rng.normal(size=(volumes, VOXELS)), maps, courses


@pytest.mark.parametrize("seed", range(4))
def test_finds_planted_maps_in_order_and_with_their_sign(seed):
    data, maps, courses = planted(seed)
    fit = fit_ica(data, seed=seed)
    assert fit.converged
    assert len(fit.maps) == fit.order["AboveNoise"] == 4
    for k in range(4):
        assert stats.pearsonr(fit.maps[k], maps[k]).statistic > 0.95
        assert stats.pearsonr(fit.mixing[:, k], courses[:, k]).statistic > 0.99
    background = fit.maps[:, ~maps.any(axis=0)]
    assert background.mean(axis=1) == pytest.approx(0, abs=0.1)
    assert background.std(axis=1) == pytest.approx(1, abs=0.1)
    assert fit.stability.min() > 0.99
    variances = courses.var(axis=0) * maps.var(axis=1)
    assert fit.explained_variance == pytest.approx(variances / (variances.sum() + 1), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.1, 0.3])
def test_converges_on_sharp_optima(noise):
    assert max(fit_ica(planted(seed, noise=noise)[0], 4).n_iter for seed in range(5)) < 20


def test_mixing_and_maps_give_back_the_signal_in_units_of_noise():
    data, maps, courses = planted(0, noise=0.5)
    fit = fit_ica(data, 4)
    ours, truth = (x - x.mean(1, keepdims=True) for x in (fit.mixing @ fit.maps, courses @ maps))
    line = stats.linregress(truth.ravel() / 0.5, ours.ravel())
    assert line.slope == pytest.approx(1, abs=0.1)
    assert line.rvalue > 0.98


def test_sources_may_correlate():
    """Uncorrelated maps could not both come this close to two that correlate at 0.4."""
    rng = np.random.default_rng(0)
    maps = np.zeros((2, VOXELS))
    maps[0, :400], maps[1, 220:620] = 1, 1
    maps *= rng.gamma(9, 0.5, maps.shape)
    data = rng.normal(size=(100, 2)) @ maps + rng.normal(size=(100, VOXELS))
    best_orthogonal = np.cos(np.arcsin(np.corrcoef(maps)[0, 1]) / 2)
    assert matched(maps, fit_ica(data, 2).maps).min() > best_orthogonal


def test_noisy_voxels_make_no_component():
    data, maps, _ = planted(1)
    data[:, :200] += 30 * np.random.default_rng(0).normal(size=(80, 200))
    fit = fit_ica(data)
    assert len(fit.maps) == 4
    assert matched(maps[:, 200:], fit.maps[:, 200:]).min() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("scale, offset", [(1e-60, 0), (1e60, 0), (1, 1e9), (-1, 0)])
def test_units_do_not_matter(scale, offset):
    data = planted(2)[0]
    assert fit_ica(scale * data + offset, 4).maps == pytest.approx(fit_ica(data, 4).maps, abs=0.1)


@pytest.mark.slow
def test_a_seed_decides_everything_and_the_input_is_untouched():
    data = planted(0)[0].astype(np.float32)
    before = data.copy()
    first, again, other = (fit_ica(data, 10, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(data, before)
    assert np.array_equal(first.maps, again.maps)
    assert not np.array_equal(first.maps, other.maps)
    assert first.stability[:4].min() > 0.99
    assert first.stability[4:].mean() < first.stability[:4].min()


def test_constant_and_missing_voxels_are_zero():
    data = planted(0)[0]
    data[:, 0], data[3, 1], data[5, 2] = 7, np.nan, np.inf
    masked = np.ma.masked_array(data)
    masked[0, 3] = np.ma.masked
    maps = fit_ica(masked, 4).maps
    assert not maps[:, :4].any()
    assert np.array_equal(maps[:, 4:], fit_ica(data[:, 4:], 4).maps)


def test_data_without_noise():
    data, maps, _ = planted(0, noise=0)
    assert matched(maps, fit_ica(data, 4).maps).min() > 0.999
    with refusal(UnfittableError, "rank 4", 5, "most 4"):
        fit_ica(data, 5)


@pytest.mark.parametrize(
    "change, count, words",
    [
        (lambda data: data[:10], 2, ["few", "volumes", 10]),
        (lambda data: data[:, :50], 2, ["few", "voxels", 50]),
        (np.ones_like, 2, ["constant"]),
        (lambda data: data[:, :1] * np.ones(500), "auto", ["rank 0"]),
        (lambda data: data[:30], 30, ["rank 29"]),
        (lambda data: np.vstack([data[:12]] * 5), 12, ["rank 11"]),
        (np.ravel, 2, ["(volumes, voxels)"]),
        (np.copy, 0, ["n_components"]),
        (np.copy, 2.5, ["n_components"]),
    ],
    ids=range(9),
)
def test_refusals(change, count, words):
    with refusal(ValueError, *words):
        fit_ica(change(planted(0)[0]), count)


def test_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(unmixing, "_MOST_ROUNDS", 0)
    with pytest.warns(ConvergenceWarning, match="fewer components"):
        assert not fit_ica(planted(0)[0], 8).converged


def order_of(data):
    rows = data.astype(np.float32)
    dimensions = equalise_noise(rows, np.empty((len(rows), 0)))
    return estimate_order(principal(rows).variances, dimensions).above_noise


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 6])
@pytest.mark.parametrize("kind", ["white", "smooth", "autocorrelated", "band-pass"])
def test_auto_copes_with_smoothing_and_filters(kind, count):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 20, 20, 20))
    if kind != "white":
        noise = gaussian_filter(noise, (0, 1, 1, 1), mode="wrap")
    if kind == "autocorrelated":
        noise = signal.lfilter([1], [1, -0.4], noise, axis=0)
    maps = rng.random((count, 8000)) < 0.1
    data = noise.reshape(200, -1) / noise.std() + 3 * rng.normal(size=(200, count)) @ maps
    if kind == "band-pass":
        data = signal.sosfiltfilt(signal.butter(5, [0.04, 0.4], "band", output="sos"), data, axis=0)
    assert count <= order_of(data) <= count + (2 if kind == "band-pass" else 0)


def test_auto_is_capped():
    variances = np.r_[np.geomspace(1e30, 100, 140), np.ones(300)]
    assert estimate_order(variances, 440).variances.size == MOST_COMPONENTS
    assert estimate_order(variances, 40).variances.size == 20


def test_pca_is_scikit_learns():
    rows = (planted(0)[0] - 500).astype(np.float32)
    theirs = PCA(4, svd_solver="full").fit(rows.T.astype(float))
    variances, courses = principal(rows)
    assert variances[:4] == pytest.approx(theirs.explained_variance_, rel=1e-3)
    expected = np.abs(theirs.transform(rows.T).T)
    assert np.abs(project(rows, courses[:, :4])) == pytest.approx(expected, abs=1e-3)


def test_running_pca_is_close_to_that_of_all_runs():
    rng, maps = np.random.default_rng(0), planted(0)[1]
    runs = [rng.normal(size=(15, 4)) @ maps + rng.normal(size=(15, VOXELS)) for _ in range(12)]
    running = RunningPCA(20, 15, VOXELS)
    for run in runs:
        running.add(run)
    theirs = PCA(4, svd_solver="full").fit(np.vstack(runs).T)
    variances, courses = principal(running.rows)
    assert len(running.rows) <= 35
    assert variances[:4] == pytest.approx(theirs.explained_variance_, rel=0.01)
    ours = project(running.rows, courses[:, :4])
    assert matched(ours, theirs.transform(np.vstack(runs).T).T).min() > 0.999


def test_densities_have_the_true_entropy_and_their_own_derivatives():
    values = draw(0, 50_000, snr=4)[0]
    source = (values / values.std()).astype(np.float32)[None]
    densities = Densities(1, values.size, 10)
    densities.refit(source, 200)
    truth = sum(w * stats.norm.pdf(values, mean) for w, mean in ((0.9, 0), (0.05, 4), (0.05, -4)))
    assert densities(source).loss == pytest.approx(-np.log(truth * values.std()).mean(), abs=0.01)
    for x in np.float32([[[-3.01]], [[-0.51]], [[0.26]], [[1.76]], [[5.01]]]):
        low, here, high = (densities(x + np.float32(step)) for step in (-0.01, 0, 0.01))
        assert here.scores[0, 0] == pytest.approx((high.loss - low.loss) / 0.02, abs=0.01)
        assert here.curvatures == pytest.approx((high.scores - low.scores) / 0.02, abs=0.01)


def test_real_runs_agree_better_than_melodics(real):
    folder = real / "retest"
    runs = [
        CleanRun(
            folder / f"run-{n}_bold.nii.gz",
            Settings(smooth=5, high_pass=100),
            folder / "mask.nii.gz",
            None,
            2,
        )
        for n in (1, 2, 3, 4)
    ]
    ours = [separate(whiten_run(read_run(run), run.nuisance, 30), 0).maps for run in runs]
    assert np.mean([matched(*pair) for pair in combinations(ours, 2)]) >= 0.41
    z = nib.load(folder / "fwhm-6_zstat.nii.gz").get_fdata().reshape(-1, 4, order="F")
    others = (z.sum(axis=1) - z.T)[:, None, runs[0].voxels]
    assert np.mean([matched(*pair) for pair in zip(others, ours, strict=True)]) >= 0.58
    assert 20 <= len(whiten_run(read_run(runs[0]), runs[0].nuisance, "auto").maps) <= 80
