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

#: Cut-offs are sought out to this distance in standard units, or to twice the data's extent if that
#: is more. One farther out counts as infinite.
_FARTHEST_CUTOFF = 1e4


@dataclass(frozen=True)
class MixtureFit:
    """A fitted mixture of Gaussian noise, a positive tail and a negative tail.

    Get one from `fit_mixture` or `from_dict`, and do not construct it. A fit is immutable.

    Methods take and return values in the units of the input. The components, the parameters'
    posterior, the log-likelihood and the free energy are in standard units,
    (value - center) / scale. For a z or t map, those are z scores.

    Attributes
    ----------
    model
        The name of the model, such as `bgim`.
    center, scale
        What was subtracted from the values, and what they were divided by.
    noise
        The Gaussian, with `mean`, `sd` and `logpdf(x)`.
    positive, negative
        The tails, with `family`, `shape`, `rate` (an inverse-Gamma's scale) and `logpdf(x)`.
    converged, n_iter
        Whether the iteration reached a fixed point, and its number of steps.
    flags
        The names of any reasons to doubt the fit, such as `poor_fit`.
    n_voxels
        The number of values that were fitted: the finite ones, less any extreme outliers.
    log_likelihood
        The log-likelihood of the fitted values in standard units.
    free_energy, posterior
        The paper's negative free energy, and the parameters' posterior. Both are `None` under EM.
    statistic, dof
        `z` or `t` if the noise was held near N(0, 1), else `unknown`; and the degrees of freedom
        with which t was converted to z.

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(100, 10, size=20_000)
    >>> values[:2_000] += 50
    >>> fit = fit_mixture(values)
    >>> fit.model, fit.converged, fit.n_voxels
    ('bgim', True, 20000)
    >>> round(fit.center + fit.scale * fit.noise.mean), round(fit.scale * fit.noise.sd)
    (100, 10)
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
    #: The histogram of (value - center) / scale. The values of a t map are not converted to z.
    _histogram: Histogram = field(repr=False)
    statistic: str = "unknown"
    dof: float | None = None

    @property
    def weights(self) -> Array:
        """The mixing weights: the share of the voxels that each component accounts for.

        Returns
        -------
        weights
            A read-only array of three shares that sum to 1: noise, positive and negative.

        Examples
        --------
        >>> z = np.random.default_rng(0).normal(size=20_000)
        >>> z[:2_000] += 4
        >>> fit_mixture(z, statistic="z").weights.round(1).tolist()
        [0.9, 0.1, 0.0]
        """
        weights = np.array(self._weights)
        weights.flags.writeable = False
        return weights

    def predict_proba(self, values: ArrayLike) -> Array:
        """Return each value's posterior probabilities of being noise, positive and negative.

        Parameters
        ----------
        values
            Values in the units of the input, of any shape. They are flattened in C order.

        Returns
        -------
        probabilities
            An (n, 3) array whose columns are noise, positive and negative. Each row sums to 1, or
            is NaN if its value is masked or not finite.

        Examples
        --------
        >>> z = np.random.default_rng(0).normal(size=20_000)
        >>> z[:2_000] += 4
        >>> fit_mixture(z, statistic="z").predict_proba([0.5, 6]).round(2).tolist()
        [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
        """
        return self._table.probabilities(as_floats(values)).T

    def cutoffs(self, threshold: float = 0.5) -> tuple[float, float]:
        """Return the values beyond which the posterior of activation exceeds `threshold`.

        If the posterior is not monotone, a cut-off is the inner end of the outermost active
        stretch of the data.

        Parameters
        ----------
        threshold
            The posterior probability that an active voxel must exceed.

        Returns
        -------
        negative, positive
            The cut-offs, in the units of the input. A tail whose posterior never exceeds
            `threshold` has an infinite one.

        Raises
        ------
        ValueError
            If `threshold` is not strictly between 0 and 1.

        Examples
        --------
        >>> z = np.random.default_rng(0).normal(size=20_000)
        >>> z[:2_000] += 4
        >>> z[-2_000:] -= 4
        >>> fit = fit_mixture(z, statistic="z")
        >>> [round(cutoff, 1) for cutoff in fit.cutoffs(0.9)]
        [-3.1, 3.1]
        """
        if not 0 < threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, not {threshold}.")
        return self._cutoffs(math.log(threshold / (1 - threshold)))

    def fdr_cutoffs(self, q: float) -> tuple[float, float]:
        """Return the cut-offs that hold the false discovery rate at `q`.

        Beyond them lies the largest set of fitted voxels whose mean posterior of noise is at most
        `q`. The fit keeps its voxels as a fine histogram. Each is scored at the less active edge
        of its bin, so the set may be a little smaller than the largest, and never exceeds `q`.

        Parameters
        ----------
        q
            The false discovery rate, over both tails together.

        Returns
        -------
        negative, positive
            The cut-offs, in the units of the input. They are infinite if no set meets `q`.

        Raises
        ------
        ValueError
            If `q` is not strictly between 0 and 1.

        Examples
        --------
        >>> z = np.random.default_rng(0).normal(size=20_000)
        >>> z[:2_000] += 4
        >>> negative, positive = fit_mixture(z, statistic="z").fdr_cutoffs(0.05)
        >>> round(positive, 1)
        2.6
        """
        edges, counts = self._histogram.ascending()
        at_edges = self._log_odds(self.center + self.scale * edges)
        log_odds = np.append(np.minimum(at_edges[:-1], at_edges[1:]), np.inf)
        counts = np.append(counts, self._n_wild)
        return self._cutoffs(self._fdr_level(log_odds[counts > 0], q, counts[counts > 0]))

    def to_dict(self) -> dict[str, Any]:
        """Return the whole fit as a dict that can be saved as JSON.

        Returns
        -------
        data
            A dict of strict JSON types, from which `from_dict` restores the fit.

        Examples
        --------
        >>> z = np.random.default_rng(0).normal(size=5_000)
        >>> data = fit_mixture(z, statistic="z").to_dict()
        >>> data["model"], data["n_voxels"], sorted(data["noise"])
        ('bgim', 5000, ['mean', 'sd'])
        """
        return dict(_to_json_types(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "MixtureFit":
        """Restore a fit that was saved with `to_dict`.

        Parameters
        ----------
        data
            The result of `to_dict`, such as an entry under `Fits` in a `*_fits.json` file.

        Returns
        -------
        fit
            A `MixtureFit` equal to the one that was saved.

        Examples
        --------
        >>> import json
        >>> fit = fit_mixture(np.random.default_rng(0).normal(size=5_000), statistic="z")
        >>> text = json.dumps(fit.to_dict())
        >>> MixtureFit.from_dict(json.loads(text)) == fit
        True
        """
        parts = {"noise": Gaussian, "positive": Tail, "negative": Tail}
        parts |= {"posterior": Posterior, "histogram": Histogram}
        arguments = {}
        for name, spec in cls.__dataclass_fields__.items():
            key = name.lstrip("_")
            if key not in data and spec.default is not MISSING:
                continue  # An earlier release did not have it.
            value = _lists_to_tuples(data[key])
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
        """Return the log odds above which voxels are active at the false discovery rate `q`."""
        floor = min(float(self._edge_odds.max()), 0)
        return max(lowest_log_odds(log_odds, q, counts), floor)

    def _wild(self, values: Array) -> NDArray[np.intp]:
        """Return the indices of the values that are extreme outliers."""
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
        """Return the negative and positive values beyond which the log odds exceed `log_odds`."""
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


def _to_json_types(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_to_json_types(item) if isinstance(item, tuple) else item for item in value]
    if is_dataclass(value):
        return {f.name.lstrip("_"): _to_json_types(getattr(value, f.name)) for f in fields(value)}
    return value


def _lists_to_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _lists_to_tuples(item) for key, item in value.items()}
    return tuple(_lists_to_tuples(item) for item in value) if isinstance(value, list) else value
