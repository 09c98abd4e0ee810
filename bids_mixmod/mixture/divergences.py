"""Kullback-Leibler divergences, KL(q || p), between the distributions of the variational models."""

import math

import numpy as np
from scipy.special import digamma, gammaln

from .families import Array


def kl_dirichlet(q: Array, p: Array) -> float:
    """Return the divergence between Dirichlet distributions with these concentrations."""
    normalisers = gammaln(q.sum()) - gammaln(p.sum()) - np.sum(gammaln(q) - gammaln(p))
    return float(normalisers + (q - p) @ (digamma(q) - digamma(q.sum())))


def kl_gaussian(q_mean: float, q_precision: float, p_mean: float, p_precision: float) -> float:
    """Return the divergence between two Gaussian distributions."""
    ratio = p_precision / q_precision
    return 0.5 * (ratio - 1 - math.log(ratio) + p_precision * (q_mean - p_mean) ** 2)


def kl_gamma(q_shape: float, q_rate: float, p_shape: float, p_rate: float) -> float:
    """Return the divergence between two Gamma distributions."""
    shapes = (q_shape - p_shape) * digamma(q_shape) - gammaln(q_shape) + gammaln(p_shape)
    return float(shapes + p_shape * math.log(q_rate / p_rate) + q_shape * (p_rate / q_rate - 1))
