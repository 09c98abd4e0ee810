"""Converting t values and p values to the z scores that have the same tail probability."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev
from scipy.special import betaln, ndtri_exp, stdtr

from .families import Array

#: The series in `as_z` covers w² up to this, which is |z| up to about 30. With this degree it is
#: accurate to 2e-7.
_SERIES_REACH, _DEGREE = 900.0, 24
_LARGEST_T, _MOST_DOF = 1e100, 1e12


def t_to_z(t: Array, dof: float | Array) -> Array:
    """Return the z scores with the tail probabilities of `t`, also where those underflow."""
    size = np.abs(t)
    with np.errstate(divide="ignore"):
        log_p = np.log(stdtr(dof, -size))
    far = log_p < -600
    # The first term of the incomplete Beta function's expansion.
    dof = np.broadcast_to(dof, size.shape)[far]
    x = dof / (dof + size[far] ** 2)
    log_p[far] = dof / 2 * np.log(x) - np.log1p(-x) / 2 - np.log(dof) - betaln(dof / 2, 0.5)
    return np.asarray(-np.sign(t) * ndtri_exp(log_p))


def signed_log_p_to_z(values: Array) -> Array:
    """Return the z scores of two-sided −log10 p, which have the sign of their effect."""
    log_tail = -np.abs(values, dtype=float) * np.log(10) - np.log(2)
    return np.asarray(-np.sign(values) * ndtri_exp(log_tail), values.dtype)


def as_z(values: Array, dof: float | None) -> Array:
    """Convert t values to z, or return the values unchanged if `dof` is None.

    This approximates `t_to_z`, and is several times faster.

    w = √(dof · log(1 + t²/dof)) is already close to |z|, and a short series gives their ratio.
    """
    if dof is None:
        return values
    t, dof = np.clip(values, -_LARGEST_T, _LARGEST_T), min(dof, _MOST_DOF)
    squares = dof * np.log1p(t * t / dof)
    z = np.copysign(np.sqrt(squares), t) * _ratio_series(dof)(np.log1p(squares / 4))
    if (far := squares > _SERIES_REACH).any():
        z[far] = t_to_z(t[far], dof)
    return np.asarray(z)


@lru_cache(maxsize=64)
def _ratio_series(dof: float) -> Chebyshev:
    """Return the Chebyshev series of z / w as a function of log(1 + w²/4), with w as in `as_z`."""

    def ratio(position: Array) -> Array:
        squares = 4 * np.expm1(position)
        return np.asarray(t_to_z(np.sqrt(dof * np.expm1(squares / dof)), dof) / np.sqrt(squares))

    # With very few degrees of freedom, the largest t comes before the series' reach.
    reach = min(_SERIES_REACH, dof * np.log1p(_LARGEST_T**2 / dof))
    return Chebyshev.interpolate(ratio, _DEGREE, domain=[0, np.log1p(reach / 4)]).trim(1e-9)
