"""The mixture's eight free parameters, and the interface of the algorithms that update them."""

from typing import NamedTuple, Protocol

import numpy as np

from .families import ABS, LOG, ONE, POWER, POWERED, SIGNS, SQUARE, Array, Family

#: Counts enter the state as log(count + offset), so an emptying tail has a finite fixed point.
COUNT_OFFSET = 0.5
MIN_COUNT = 1e-9


class Parameters(NamedTuple):
    """A batch of parameter sets, in standard units. The last axis is the batch."""

    counts: Array  #: (2, batch) voxels in each tail, the paper's N_k
    noise_mean: Array
    noise_precision: Array
    shape: Array  #: (2, batch)
    rate: Array  #: (2, batch)

    def pack(self) -> Array:
        """Return the parameters as an (8, batch) array in which any step keeps them valid.

        The rows are the logarithms of the noise precision, both counts, both shapes and both ratios
        of shape to rate, and then the noise mean.
        """
        state = np.empty((8, self.noise_mean.size))
        state[0] = self.noise_precision
        state[1:3] = self.counts + COUNT_OFFSET
        state[3:5] = self.shape
        state[5:7] = self.shape / self.rate
        np.log(state[:7], out=state[:7])
        state[7] = self.noise_mean
        return state

    @classmethod
    def unpack(cls, state: Array) -> "Parameters":
        """Return the parameters in an array that `pack` made."""
        values = np.exp(state[:7])
        counts = np.maximum(values[1:3] - COUNT_OFFSET, MIN_COUNT)
        return cls(counts, state[7], values[0], values[3:5], values[3:5] / values[5:7])

    def noise_count(self, n: float) -> Array:
        """Return the number of the `n` voxels that the tails leave to the noise."""
        return np.asarray(np.maximum(n - self.counts[0] - self.counts[1], MIN_COUNT))


class Sums(NamedTuple):
    """Responsibility-weighted sums of the features: all that an update needs of the data."""

    noise: Array  #: (3, batch): count, sum of x, sum of x²
    tails: Array  #: (5, 2, batch)


class Terms(NamedTuple):
    """The terms of log rho, the paper's unnormalised log responsibility, that are free of x."""

    noise: Array  #: log rho_1 at the noise mean
    tails: Array  #: (2, batch) log rho_k less its terms in log|x| and |x| ** power


class Algorithm(Protocol):
    """The interface of a fitting algorithm: the parts of an update that differ between models."""

    @property
    def family(self) -> Family:
        """The distribution of both tails."""

    def terms(self, current: Parameters) -> Terms:
        """Return the constants of the E-step."""

    def update(self, current: Parameters, sums: Sums) -> Parameters:
        """Return the result of the M-step."""


def log_odds_coefficients(algorithm: Algorithm, current: Parameters) -> Array:
    """Return (5, 2, batch) weights that turn features into log odds of tail against noise."""
    terms = algorithm.terms(current)
    pull = current.noise_precision * current.noise_mean
    weights = np.empty((5, *current.shape.shape))
    weights[ONE] = terms.tails - (terms.noise - 0.5 * pull * current.noise_mean)
    weights[ABS] = -SIGNS * pull
    weights[SQUARE] = 0.5 * current.noise_precision
    weights[LOG] = POWER[algorithm.family] * current.shape - 1
    weights[POWERED] = -current.rate
    return weights
