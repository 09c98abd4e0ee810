"""From t to z: the score with the same tail probability."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev
from scipy.special import betaln, ndtri_exp, stdtr

from .families import Array

#: The series covers |z| up to about 30, and with this many terms is right to 2e-7.
_REACH, _DEGREE = 900.0, 24
_LARGEST, _MOST_DOF = 1e100, 1e12


def t_to_z(t: Array, dof: float) -> Array:
    """Return the z scores with the tail probabilities of `t`, also where those underflow."""
    size = np.abs(t)
    with np.errstate(divide="ignore"):
        log_p = np.log(stdtr(dof, -size))
    far = log_p < -600
    # The first term of the incomplete Beta function's expansion.
    x = dof / (dof + size[far] ** 2)
    log_p[far] = dof / 2 * np.log(x) - np.log1p(-x) / 2 - np.log(dof) - betaln(dof / 2, 0.5)
    return np.asarray(-np.sign(t) * ndtri_exp(log_p))


def as_z(values: Array, dof: float | None) -> Array:
    """Return `t_to_z` several times faster, or the values themselves if there is no `dof`.

    w = √(dof · log(1 + t²/dof)) is already close to |z|, and a short series gives their ratio.
    """
    if dof is None:
        return values
    t, dof = np.clip(values, -_LARGEST, _LARGEST), min(dof, _MOST_DOF)
    squares = dof * np.log1p(t * t / dof)
    z = np.copysign(np.sqrt(squares), t) * _ratio(dof)(np.log1p(squares / 4))
    if (far := squares > _REACH).any():
        z[far] = t_to_z(t[far], dof)
    return np.asarray(z)


@lru_cache(maxsize=64)
def _ratio(dof: float) -> Chebyshev:
    """Return z / w as a function of log(1 + w²/4)."""

    def ratio(position: Array) -> Array:
        squares = 4 * np.expm1(position)
        return np.asarray(t_to_z(np.sqrt(dof * np.expm1(squares / dof)), dof) / np.sqrt(squares))

    # With very few degrees of freedom, the largest t comes before the series' reach.
    reach = min(_REACH, dof * np.log1p(_LARGEST**2 / dof))
    return Chebyshev.interpolate(ratio, _DEGREE, domain=[0, np.log1p(reach / 4)]).trim(1e-9)
