"""Densities, divergences and updates against SciPy, quadrature and the paper's equations."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from bids_mixmod import Priors, fit_mixture
from bids_mixmod.mixture.binning import bin_values
from bids_mixmod.mixture.divergences import kl_dirichlet, kl_gamma, kl_gaussian
from bids_mixmod.mixture.families import Gaussian, Tail, from_moments
from bids_mixmod.mixture.solver import solve

from support import PAPER_MODELS, draw


def scipy_tail(family, shape, rate):
    if family == "gamma":
        return stats.gamma(shape, scale=1 / rate)
    return stats.invgamma(shape, scale=rate)


def weighted_densities(fit, z):
    tails = [
        scipy_tail(t.family, t.shape, t.rate).pdf(t.sign * z) for t in (fit.positive, fit.negative)
    ]
    return fit.weights * np.array([stats.norm.pdf(z, fit.noise.mean, fit.noise.sd), *tails]).T


def quadrature_kl(q, p):
    return integrate.quad(
        lambda x: q.pdf(x) * (q.logpdf(x) - p.logpdf(x)), *q.ppf([1e-13, 1 - 1e-13])
    )[0]


@pytest.mark.parametrize("family", ["gamma", "inverse-gamma"])
@pytest.mark.parametrize("sign", [1, -1])
def test_tail_density_and_moments(family, sign):
    shape, rate = from_moments(3.0, 1.5, family)
    truth, x = scipy_tail(family, shape, rate), np.linspace(-9.1, 9, 50)
    assert (truth.mean(), truth.var()) == pytest.approx((3.0, 1.5))
    assert Tail(family, sign, shape, rate).logpdf(x) == pytest.approx(truth.logpdf(sign * x))


def test_gaussian_density():
    x = np.linspace(-9, 9, 50)
    assert Gaussian(0.3, 1.7).logpdf(x) == pytest.approx(stats.norm.logpdf(x, 0.3, 1.7))


def test_divergences():
    expected = quadrature_kl(stats.norm(1, 0.5), stats.norm(-1, 2))
    assert kl_gaussian(1, 4, -1, 0.25) == pytest.approx(expected)
    expected = quadrature_kl(stats.gamma(7, scale=1 / 3), stats.gamma(2, scale=2))
    assert kl_gamma(7, 3, 2, 0.5) == pytest.approx(expected)
    # A Dirichlet of three is two independent Beta variables.
    expected = quadrature_kl(stats.beta(9, 7), stats.beta(5, 10))
    expected += quadrature_kl(stats.beta(4, 3), stats.beta(5, 5))
    assert kl_dirichlet(np.array([9.0, 4, 3]), np.full(3, 5.0)) == pytest.approx(expected)


@pytest.mark.parametrize("model", PAPER_MODELS)
def test_recovers_its_own_distribution(model):
    rng, family = np.random.default_rng(1), "gamma" if "ggm" in model else "inverse-gamma"
    truths = [from_moments(5.0, 2.0, family), from_moments(4.5, 1.0, family)]
    positive, negative = (scipy_tail(family, *truth) for truth in truths)
    values = [rng.normal(0.2, 1.1, 340_000), positive.rvs(40_000, rng), -negative.rvs(20_000, rng)]
    fit = fit_mixture(np.concatenate(values), model, standardize=False)
    assert fit.weights == pytest.approx([0.85, 0.1, 0.05], abs=0.002)
    assert (fit.noise.mean, fit.noise.sd) == pytest.approx((0.2, 1.1), abs=0.01)
    for tail, truth in zip((fit.positive, fit.negative), truths, strict=True):
        assert (tail.shape, tail.rate) == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("model", ["gim", "ggm"])
def test_em_posterior_and_likelihood(model):
    values = draw(0)[0]
    fit = fit_mixture(values, model, exact=True)
    densities = weighted_densities(fit, (values - values.mean()) / values.std())
    assert fit.log_likelihood == pytest.approx(np.log(densities.sum(axis=1)).sum())
    expected = densities / densities.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit.predict_proba(values), expected, atol=2e-8)
    assert fit.free_energy is None


@pytest.mark.parametrize("model", ["bgim", "bggm"])
def test_free_energy_and_fixed_point_by_the_papers_equations(model):
    values = draw(2)[0]
    fit = fit_mixture(values, model, exact=True, tol=1e-10)
    q, z, power = fit.posterior, (values - fit.center) / fit.scale, 1 if model == "bggm" else -1
    s0, r0 = (10, 1) if model == "bggm" else (12, 110)
    b0 = 1 / (s0 * special.polygamma(1, s0))
    log_a0 = power * b0 * (special.digamma(s0) - np.log(r0))
    log_pi = special.digamma(q.concentration) - special.digamma(sum(q.concentration))
    tau = stats.gamma(q.noise_precision_shape, scale=q.noise_precision_scale)
    squares = (z - q.noise_mean) ** 2 + 1 / q.noise_mean_precision
    log_tau = special.digamma(q.noise_precision_shape) + np.log(q.noise_precision_scale)
    log_rho = [log_pi[0] + (log_tau - np.log(2 * np.pi) - tau.mean() * squares) / 2]
    kl = kl_dirichlet(np.array(q.concentration), np.full(3, 5.0))
    kl += quadrature_kl(stats.norm(q.noise_mean, q.noise_mean_precision**-0.5), stats.norm())
    kl += quadrature_kl(tau, stats.gamma(0.01, scale=100))
    log_rates = special.digamma(q.rate_shape) - np.log(q.rate_rate)
    for k, sign in enumerate((1, -1)):
        s, rate = q.shape_mean[k], stats.gamma(q.rate_shape[k], scale=1 / q.rate_rate[k])
        b = b0 + q.concentration[k + 1] - 5
        log_gamma = (
            special.gammaln(s) + (1 + special.polygamma(2, s) * s / special.polygamma(1, s)) / b
        )
        inside = (power * s - 1) * np.log(abs(z)) - rate.mean() * abs(z) ** power
        inside += log_pi[k + 1] + s * log_rates[k] - log_gamma
        log_rho.append(np.where(sign * z > 0, inside, -np.inf))
        kl += quadrature_kl(rate, stats.gamma(r0))
        kl += quadrature_kl(stats.norm(s, q.shape_precision[k] ** -0.5), stats.norm(s0, s0**0.5))
    gamma = special.softmax(log_rho, axis=0)
    joint = np.sum(gamma * np.nan_to_num(log_rho, neginf=0))
    assert fit.free_energy == pytest.approx(joint + special.entr(gamma).sum() - kl, abs=1e-4)

    counts = gamma.sum(axis=1)
    assert q.concentration == pytest.approx(5 + counts)
    assert q.noise_mean == pytest.approx(tau.mean() * gamma[0] @ z / q.noise_mean_precision)
    assert 1 / q.noise_precision_scale == pytest.approx(0.01 + gamma[0] @ squares / 2)
    assert q.rate_rate == pytest.approx(1 + gamma[1:] @ abs(z) ** power)
    log_a = log_a0 + gamma[1:] @ np.log(abs(z))
    assert special.digamma(q.shape_mean) == pytest.approx(
        power * log_a / (b0 + counts[1:]) + log_rates
    )


def test_bins_hold_their_voxels_means():
    # More voxels in one cell than a batch of packed counts can hold.
    values = np.append(np.random.default_rng(0).standard_t(2, 10_000), np.full(9_000_000, -1.2345))
    bins = bin_values(values, 0.5, 2.0)
    sums = np.add.reduceat(
        np.sort(values - 0.5) / 2, np.cumsum(bins.counts, dtype=int) - bins.counts.astype(int)
    )
    assert bins.counts.sum() == values.size
    np.testing.assert_allclose(bins.means, sums / bins.counts, rtol=1e-7)


def test_a_large_posterior_equals_its_parts():
    values = np.random.default_rng(0).standard_t(4, 800_000)
    fit = fit_mixture(values)
    parts = np.vstack([fit.predict_proba(part) for part in np.split(values, 8)])
    np.testing.assert_allclose(fit.predict_proba(values), parts, atol=1e-12)


def test_priors_pull_the_fit():
    values = draw(0, n=1000)[0]
    pulled = fit_mixture(values, priors=Priors(noise_mean=0.2, noise_mean_precision=1e9))
    assert pulled.noise.mean == pytest.approx(0.2, abs=1e-4)
    assert fit_mixture(values, priors={"concentration": 5}) == fit_mixture(values)


def test_solver_ends_where_plain_iteration_would():
    """A slow double well: the saddle at 0 is nearer than the well at 1."""
    solution = solve(lambda x: x + 1e-4 * (x - x**3), np.array([0.05]), 1e-8, 200)
    assert solution.converged
    assert solution.state == pytest.approx([1], abs=1e-7)
