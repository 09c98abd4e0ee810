"""Priors of the variational models."""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

from scipy.special import digamma, zeta

from .families import POWER, Family, from_moments


@dataclass(frozen=True)
class Priors:
    """The hyper-parameters of the variational models, `bgim` and `bggm`.

    They are in standard units, and the defaults are the paper's.

    Attributes
    ----------
    concentration
        The concentration of the Dirichlet prior on the weights: the paper's λ₀.
    noise_mean, noise_mean_precision
        The mean and precision of the Gaussian prior on the noise mean: m₀ and τ₀.
    noise_precision_shape, noise_precision_scale
        The shape and scale of the Gamma prior on the noise precision: c⁰ and b⁰.
    tail_mean, tail_variance
        The mean and variance of the tail that the priors are centred on. They give s₀ and r₀.

    Raises
    ------
    ValueError
        If a value is not finite, or one other than `noise_mean` is not positive.

    Examples
    --------
    >>> z = np.random.default_rng(0).normal(size=20_000)
    >>> z[:2_000] += 4
    >>> fit = fit_mixture(z, priors=Priors(tail_mean=5, tail_variance=4))
    >>> round(float(fit.weights[1]), 1)
    0.1
    """

    concentration: float = 5.0
    noise_mean: float = 0.0
    noise_mean_precision: float = 1.0
    noise_precision_shape: float = 0.01
    noise_precision_scale: float = 100.0
    tail_mean: float = 10.0
    tail_variance: float = 10.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not math.isfinite(value):
                raise ValueError(f"The prior {name} must be finite, not {value}.")
            if value <= 0 and name != "noise_mean":
                raise ValueError(f"The prior {name} must be positive, not {value}.")


class TailPrior(NamedTuple):
    """The prior on one tail, derived as in the paper's Appendix A.3."""

    shape: float  #: s_0
    rate_shape: float  #: d_0 = r_0
    rate_rate: float  #: e_0
    pseudo_count: float  #: b_0 = c_0
    log_product: float  #: log a_0

    @classmethod
    def derive(cls, priors: Priors, family: Family) -> "TailPrior":
        """Centre the prior on the tail with the requested mean and variance."""
        shape, rate = from_moments(priors.tail_mean, priors.tail_variance, family)
        count = float(1 / (shape * zeta(2, shape)))
        log_product = POWER[family] * count * float(digamma(shape) - math.log(rate))
        return cls(shape, rate, 1.0, count, log_product)
