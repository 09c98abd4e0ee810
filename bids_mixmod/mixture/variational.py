"""Variational Bayes: the paper's Algorithms 1 (bggm) and 2 (bgim).

The paper has misprints, which we read as follows:

1. In the negative tail, every density, sum and logarithm takes |x|.
2. The printed update of e_k, with the sum of γ·x, is that of Gamma tails. Inverse-Gamma tails need
   the sum of γ/|x|.
3. a_k overflows, so only its logarithm is kept. In the shape's expectation, log r is E[log r].
4. Among the hyper-parameters, τ_1 = 1 means τ_0 = 1. b⁰ is a scale, and e_0 a rate.
5. Algorithm 3, which `moments.py` implements, shows inverse-Gamma densities and no update. Its
   tails are Gamma, with shape mean²/variance and rate mean/variance, and N_k comes before the
   means.
6. A factor is missing from the second moment of τ_1, which no update uses.
7. The correction to E[log Γ(s)] is not the usual 1/(2b). We keep it as printed, as the reference
   values do, so the free energy is approximate and need not rise at every step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammaln, zeta

from .divergences import kl_dirichlet, kl_gamma, kl_gaussian
from .families import LOG, LOG_2PI, ONE, POWER, POWERED, Array, Family
from .priors import Priors, TailPrior
from .state import Parameters, Sums, Terms

_MIN_SHAPE = 0.05


@dataclass(frozen=True)
class Posterior:
    """The variational posteriors, in standard units. Pairs are (positive, negative)."""

    concentration: tuple[float, float, float]  #: Dirichlet on the weights, lambda
    noise_mean: float  #: Gaussian on the noise mean: m and tau
    noise_mean_precision: float
    noise_precision_shape: float  #: Gamma on the noise precision: c and b
    noise_precision_scale: float
    rate_shape: tuple[float, float]  #: Gamma on each rate: d and e
    rate_rate: tuple[float, float]
    shape_mean: tuple[float, float]  #: Laplace approximation for each shape
    shape_precision: tuple[float, float]


class VariationalBayes:
    """The variational algorithm: the updates of the paper's Appendix A.1.

    The expectations that they need are those of Appendix A.2.
    """

    def __init__(self, family: Family, n: float, priors: Priors) -> None:
        self.family = family
        self.n = n
        self.priors = priors
        self.tail = TailPrior.derive(priors, family)
        self._log_total = digamma(n + 3 * priors.concentration)

    def terms(self, current: Parameters) -> Terms:
        """Return the expected log weights and normalisers."""
        priors, shape, precision = self.priors, current.shape, current.noise_precision
        count = current.noise_count(self.n)
        precision_shape = priors.noise_precision_shape + count / 2
        log_precision = digamma(precision_shape) + np.log(precision / precision_shape)
        mean_variance = 1 / (priors.noise_mean_precision + precision * count)
        noise = digamma(priors.concentration + count) - self._log_total
        noise += 0.5 * (log_precision - LOG_2PI - precision * mean_variance)

        rate_shape = self.tail.rate_shape + shape * current.counts
        log_rate = digamma(rate_shape) + np.log(current.rate / rate_shape)
        # The paper's correction (1 + s psi_2(s) / psi_1(s)) / b, which its results rest on.
        correction = 1 - 2 * shape * zeta(3, shape) / zeta(2, shape)
        log_gamma = gammaln(shape) + correction / (self.tail.pseudo_count + current.counts)
        tails = digamma(priors.concentration + current.counts) - self._log_total
        return Terms(noise, tails + shape * log_rate - log_gamma)

    def update(self, current: Parameters, sums: Sums) -> Parameters:
        """Update q(mu), q(tau), and each tail's q(s) and q(r) together."""
        priors = self.priors
        count, total, squares = sums.noise
        mean_precision = priors.noise_mean_precision + current.noise_precision * count
        mean = priors.noise_mean_precision * priors.noise_mean + current.noise_precision * total
        mean /= mean_precision
        scatter = squares - 2 * mean * total + count * (mean * mean + 1 / mean_precision)
        precision = (priors.noise_precision_shape + count / 2) / (
            1 / priors.noise_precision_scale + np.maximum(scatter, 0) / 2
        )

        counts = np.maximum(sums.tails[ONE], 0)
        rate_rate = self.tail.rate_rate + sums.tails[POWERED]
        shape = self._solve_shape(current.shape, counts, rate_rate, sums.tails[LOG])
        rate = (self.tail.rate_shape + shape * counts) / rate_rate
        return Parameters(counts, mean, precision, shape, rate)

    def _solve_shape(self, shape: Array, counts: Array, rate_rate: Array, logs: Array) -> Array:
        """Step towards the s that satisfies the updates of both shape and rate.

        Together they read psi(d_0 + s N) - psi(s) = log e - power * log a / b. Alternating them
        takes thousands of steps, but the left side is nearly linear in 1/s.
        """
        tail = self.tail
        target = np.log(rate_rate)
        target -= POWER[self.family] * (tail.log_product + logs) / (tail.pseudo_count + counts)
        for _ in range(2):
            rate_shape = tail.rate_shape + shape * counts
            excess = digamma(rate_shape) - digamma(shape) - target
            slope = tail.rate_shape * shape / rate_shape + 0.5 + 0.5 / (1 + 3 * shape)
            factor = np.minimum(np.maximum(1 - shape * excess / slope, 0.25), 4)
            shape = np.maximum(shape / factor, _MIN_SHAPE)
        return shape

    def posterior(self, final: Parameters) -> Posterior:
        """Return the posterior distributions whose means are `final`, a batch of one."""
        priors = self.priors
        count, precision = float(final.noise_count(self.n)[0]), float(final.noise_precision[0])
        counts, shape = final.counts[:, 0], final.shape[:, 0]
        precision_shape = priors.noise_precision_shape + count / 2
        rate_shape = self.tail.rate_shape + shape * counts
        return Posterior(
            concentration=tuple((priors.concentration + np.array([count, *counts])).tolist()),
            noise_mean=float(final.noise_mean[0]),
            noise_mean_precision=priors.noise_mean_precision + precision * count,
            noise_precision_shape=precision_shape,
            noise_precision_scale=precision / precision_shape,
            rate_shape=tuple(rate_shape.tolist()),
            rate_rate=tuple((rate_shape / final.rate[:, 0]).tolist()),
            shape_mean=tuple(shape.tolist()),
            shape_precision=tuple(((self.tail.pseudo_count + counts) * zeta(2, shape)).tolist()),
        )

    def divergence(self, q: Posterior) -> float:
        """Return the sum of the KL terms of the negative free energy (Appendix A.4)."""
        priors, tail = self.priors, self.tail
        total = kl_dirichlet(np.array(q.concentration), np.full(3, priors.concentration))
        total += kl_gaussian(
            q.noise_mean, q.noise_mean_precision, priors.noise_mean, priors.noise_mean_precision
        )
        total += kl_gamma(
            q.noise_precision_shape,
            1 / q.noise_precision_scale,
            priors.noise_precision_shape,
            1 / priors.noise_precision_scale,
        )
        for k in range(2):
            total += kl_gamma(q.rate_shape[k], q.rate_rate[k], tail.rate_shape, tail.rate_rate)
            # The prior's Laplace precision, b_0 psi_1(s_0), is 1 / s_0 by the choice of b_0.
            total += kl_gaussian(q.shape_mean[k], q.shape_precision[k], tail.shape, 1 / tail.shape)
        return total
