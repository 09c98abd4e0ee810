"""The result of a fit, and everything that can be asked of it."""

import math
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .binning import Histogram
from .families import SIGNS, TINY, Array, Gaussian, Tail, features
from .fdr import lowest_log_odds
from .known_noise import SMALLEST_ACTIVE
from .lookup import PosteriorTable
from .sample import as_floats
from .scores import as_z
from .variational import Posterior

#: In standard units: a cut-off farther out than this counts as none.
_FARTHEST_CUTOFF = 1e4


@dataclass(frozen=True)
class MixtureFit:
    """A fitted mixture. Made by `fit_mixture` or `from_dict`, never directly.

    Methods take and give input units. The components, the posteriors, the log-likelihood and
    the free energy are in standard units, (value - center) / scale. For a z or t map, those are
    z scores. A fit is immutable.

    Attributes
    ----------
    model
        Such as `bgim`.
    center, scale
        What was subtracted from the values, and what they were divided by.
    noise
        The Gaussian, with `mean`, `sd` and `logpdf(x)`.
    positive, negative
        The tails, with `family`, `shape`, `rate` (an inverse-Gamma's scale) and `logpdf(x)`.
    converged, n_iter
        Whether the iteration reached a fixed point, and its number of steps.
    flags
        Reasons to doubt the fit, such as `poor_fit`.
    n_voxels
        The finite values that were fitted, without any that lie absurdly far out.
    log_likelihood
        Of the standardised values.
    free_energy, posterior
        The paper's negative free energy, and the parameters' posterior. Both are `None` under EM.
    statistic, dof
        `z` or `t` if the noise was held near N(0, 1), else `unknown`; and the degrees of freedom
        with which t was converted to z.
    """

    model: str
    center: float
    scale: float
    noise: Gaussian
    positive: Tail
    negative: Tail
    converged: bool
    n_iter: int
    flags: tuple[str, ...]
    n_voxels: int
    log_likelihood: float
    free_energy: float | None
    posterior: Posterior | None = field(repr=False)
    _weights: tuple[float, ...]
    _coefficients: tuple[tuple[float, ...], ...] = field(repr=False)
    _wild_limits: tuple[float | None, float | None] = field(repr=False)
    _n_wild: int = field(repr=False)
    _histogram: Histogram = field(repr=False)  #: of (value - center) / scale, also for a t map
    statistic: str = "unknown"
    dof: float | None = None

    @property
    def weights(self) -> Array:
        """The shares of the voxels that noise, positive and negative account for."""
        weights = np.array(self._weights)
        weights.flags.writeable = False
        return weights

    def predict_proba(self, values: ArrayLike) -> Array:
        """Return the (n, 3) posterior of noise, positive and negative; NaN if not finite."""
        return self._table.probabilities(as_floats(values)).T

    def cutoffs(self, threshold: float = 0.5) -> tuple[float, float]:
        """Return the negative and positive values beyond which the posterior exceeds `threshold`.

        A tail whose posterior never does has an infinite cut-off. If the posterior is not
        monotone, a cut-off is the inner end of the outermost active stretch of the data.
        """
        if not 0 < threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, not {threshold}.")
        return self._cutoffs(math.log(threshold / (1 - threshold)))

    def fdr_cutoffs(self, q: float) -> tuple[float, float]:
        """Return the cut-offs of the largest set whose mean posterior of noise is at most `q`.

        The fit keeps its voxels as a fine histogram. Each is scored at the less active edge of
        its bin, so the set may be a little smaller than the largest, and never exceeds `q`.
        """
        edges, counts = self._histogram.ascending()
        at_edges = self._log_odds(self.center + self.scale * edges)
        log_odds = np.append(np.minimum(at_edges[:-1], at_edges[1:]), np.inf)
        counts = np.append(counts, self._n_wild)
        return self._cutoffs(self._fdr_level(log_odds[counts > 0], q, counts[counts > 0]))

    def to_dict(self) -> dict[str, Any]:
        """Return the whole fit as strict JSON types."""
        return dict(_listed(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "MixtureFit":
        """Return the fit that `to_dict` gave these data for, such as one in a `*_fits.json`."""
        parts = {"noise": Gaussian, "positive": Tail, "negative": Tail}
        parts |= {"posterior": Posterior, "histogram": Histogram}
        arguments = {}
        for name, spec in cls.__dataclass_fields__.items():
            key = name.lstrip("_")
            if key not in data and spec.default is not MISSING:
                continue  # An earlier release did not have it.
            value = _frozen(data[key])
            arguments[name] = parts[key](**value) if key in parts and value is not None else value
        return cls(**arguments)

    @cached_property
    def _table(self) -> PosteriorTable:
        # Of a copy: a table that pointed back to its fit would keep both alive.
        return PosteriorTable(replace(self)._log_odds, self.center, self.scale)

    def _standard(self, values: Array) -> Array:
        """Return `values` in standard units."""
        with np.errstate(over="ignore"):
            return as_z(np.clip((values - self.center) / self.scale, -1e100, 1e100), self.dof)

    def _odds_by_side(self, sizes: Array) -> Array:
        """Return the (2, n) log odds of each tail against the noise, at |z| = `sizes`."""
        odds = np.array(self._coefficients).T @ features(sizes, self.positive.family)
        # Inside the smallest active score, the odds are lowered so that they end at zero.
        excess = np.maximum(self._edge_odds, 0)
        if excess.any():
            odds -= excess * (sizes < SMALLEST_ACTIVE)
        return np.asarray(odds)

    @cached_property
    def _edge_odds(self) -> Array:
        """The (2, 1) log odds at the smallest z score that may be active."""
        if self.statistic == "unknown":
            return np.full((2, 1), -np.inf)
        edge = features(np.array([SMALLEST_ACTIVE]), self.positive.family)
        return np.asarray(np.array(self._coefficients).T @ edge)

    def _fdr_level(self, log_odds: Array, q: float, counts: Array | None = None) -> float:
        """Return the log odds above which voxels are discoveries."""
        floor = min(float(self._edge_odds.max()), 0)
        return max(lowest_log_odds(log_odds, q, counts), floor)

    def _wild(self, values: Array) -> NDArray[np.intp]:
        """Return the places of the values that lie absurdly far out."""
        low, high = self._wild_limits
        if low is None or high is None:
            return np.empty(0, np.intp)
        return np.flatnonzero((values < low) | (values > high))

    def _log_odds(self, values: Array) -> Array:
        """Return the log odds of the tail on each value's side against the noise."""
        z = self._standard(values)
        positive, negative = self._odds_by_side(abs(z))
        total = np.where(z > 0, positive, negative)
        total[abs(z) <= TINY] = -np.inf
        total[self._wild(values)] = np.inf
        total[~np.isfinite(values)] = np.nan
        return np.asarray(total)

    def _cutoffs(self, log_odds: float) -> tuple[float, float]:
        edges, _ = self._histogram.ascending()
        positive, negative = (
            self.center + self.scale * SIGNS[side, 0] * self._crossing(side, log_odds, reach)
            for side, reach in enumerate((edges[-1], -edges[0]))
        )
        low, high = self._wild_limits
        if low is not None and high is not None:
            negative, positive = max(negative, low), min(positive, high)
        return float(negative), float(positive)

    def _crossing(self, side: int, log_odds: float, reach: float) -> float:
        """Return |value - center| / scale where one side turns active; the data end at `reach`."""

        def is_active(sizes: Array) -> Any:
            return self._odds_by_side(as_z(sizes, self.dof))[side] > log_odds

        grid = np.geomspace(1e-6, max(_FARTHEST_CUTOFF, 2 * reach), 4000)
        # Very narrow noise could otherwise fall between two points.
        grid = np.sort(np.append(grid, max(SIGNS[side, 0] * self.noise.mean, 1e-6)))
        active = is_active(grid)
        rises = np.flatnonzero(~active[:-1] & active[1:])
        if not rises.size:
            return 0.0 if active[-1] else math.inf
        rise = rises[max(int(np.sum(grid[rises] < reach)) - 1, 0)]
        low, high = grid[rise], grid[rise + 1]
        for _ in range(5):
            grid = np.linspace(low, high, 200)
            first = max(int(is_active(grid).argmax()), 1)
            low, high = grid[first - 1], grid[first]
        return float(high)


def _listed(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_listed(item) if isinstance(item, tuple) else item for item in value]
    if is_dataclass(value):
        return {f.name.lstrip("_"): _listed(getattr(value, f.name)) for f in fields(value)}
    return value


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(_frozen(item) for item in value) if isinstance(value, list) else value
