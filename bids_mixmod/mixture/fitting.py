"""`fit_mixture`: from values and options to a finished fit."""

import math
import warnings
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from .. import flags
from ..settings import FEWEST_DOF, VARIATIONAL_MODELS, Model
from .binning import Bins
from .diagnostics import indistinct, looks_thresholded, misfit, mostly_active, non_monotone
from .expectation import Points
from .families import Array, Family, Gaussian, Tail
from .known_noise import NARROW_SD, SMALLEST_ACTIVE, KnownNoise, could_be_z
from .melodic import MAX_UPDATES, NOISE_WEIGHT_RANGE
from .moments import MomentsEM
from .priors import Priors
from .result import MixtureFit
from .sample import Sample, UnfittableError, prepare, prepare_scores
from .scores import as_z
from .search import Outcome, Search
from .starts import kmeans_start
from .state import Algorithm, log_odds_coefficients
from .variational import VariationalBayes

Init = Literal["auto", "kmeans"]
#: A fit whose `misfit` exceeds this is flagged as poor.
_POOR_FIT_GAP = 0.05
_FAMILIES: dict[str, Family] = {
    "bgim": "inverse-gamma",
    "gim": "inverse-gamma",
    "bggm": "gamma",
    "ggm": "gamma",
    "melodic": "gamma",
}
#: Exact zeros are a spike above this share of the values, if they are also this many times as
#: common as the nearest other value. Rounded values have many zeros, but no spike.
_SPIKE_SHARE, _SPIKE_HEIGHT = 0.01, 3
#: Whether this thread is inside `fit_mixture_quietly`.
_IS_QUIET = ContextVar("is_quiet", default=False)


class ConvergenceWarning(UserWarning):
    """Warns that a fit stopped iterating before it converged.

    `fit_mixture`, `fit_spatial` and `fit_ica` still return their result, with `converged` false.

    Examples
    --------
    >>> import warnings
    >>> z = np.random.default_rng(0).normal(size=5_000)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = fit_mixture(z, max_iter=1)
    >>> caught[0].category is ConvergenceWarning, fit.converged
    (True, False)
    """


def fit_mixture(
    values: ArrayLike,
    model: Model = "bgim",
    *,
    statistic: Literal["z", "t", "unknown"] | None = None,
    dof: float | None = None,
    init: Init = "auto",
    exact: bool = False,
    standardize: bool = True,
    priors: Priors | Mapping[str, float] | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> MixtureFit:
    """Fit Gaussian noise plus a positive and a negative tail to `values`.

    Parameters
    ----------
    values
        Any shape. Non-finite values are ignored. Zeros are not: mask the background first,
        or use `segment_img`. A spike of exact zeros gives a warning.
    model
        `bgim` or `bggm`: inverse-Gamma or Gamma tails by variational Bayes. `gim` or `ggm`: the
        same by EM with the method of moments. `melodic`: `ggm` with FSL MELODIC's bounds.
    statistic
        `z` holds the noise near N(0, 1), and `t` does so after converting to z. By default, and
        always for `melodic`, the noise is estimated freely, as ICA maps need. So is that of values
        that cannot be the statistic, which get a flag.
    dof
        The degrees of freedom of a `t` map. Without them it is taken as z, and flagged.
    init
        `auto` gives the fit in which the Gaussian is the noise. `kmeans` is the paper's start,
        and is followed wherever it leads.
    exact
        Iterate on every voxel instead of on bins.
    standardize
        Fit (values - mean) / SD, which the default priors assume. z scores stay as they are.
    priors
        For `bgim` and `bggm`: a `Priors`, or a dict of its fields.
    tol
        The largest distance left to the fixed point, as a relative change of any parameter.
    max_iter
        The most steps, over all starts.

    Raises
    ------
    UnfittableError
        If the values are constant or too few.

    Examples
    --------
    >>> z = np.random.default_rng(0).normal(size=20_000)
    >>> z[:2_000] += 4
    >>> round(fit_mixture(z, statistic="z").cutoffs()[1], 1)
    2.6
    """
    _check_options(model, init, priors, tol, max_iter)
    _check_statistic(statistic, dof)
    claimed = statistic if statistic and model != "melodic" else "unknown"
    sample, used = _prepare_sample(values, claimed, dof, standardize)
    _warn_of_zeros(sample.values)
    algorithm = algorithm_of(model, sample.values.size, priors)
    bins, family = sample.standard_bins, algorithm.family
    points = _voxel_points(sample, family) if exact else Points(bins.means, bins.counts, family)

    search = Search(algorithm, points, tol, max_iter)
    start = kmeans_start(bins, family) if init == "kmeans" else None
    if model == "melodic":
        outcome = search.follow_melodic(start)
    elif used != "unknown":
        known = KnownNoise(bins, family)
        outcome = search.follow(known(start) if start else known.start(), known)
    else:
        outcome = search.follow(start) if start else search.find_noise(bins)
    # MELODIC's own limit on updates is part of that model, and earns only the flag.
    has_melodics_limit = model == "melodic" and max_iter >= MAX_UPDATES
    if not (outcome.converged or has_melodics_limit or _IS_QUIET.get()):
        message = f"{model} did not converge in {search.n_iter} steps; raise max_iter or try bgim."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return _build_fit(model, sample, bins, search, outcome, claimed, used)


def fit_mixture_quietly(values: ArrayLike, model: Model = "bgim", **options: Any) -> MixtureFit:
    """Call `fit_mixture` without its `ConvergenceWarning`. The fit still has its flag.

    `warnings.catch_warnings` cannot serve: all threads share the filters that it swaps, so it
    would silence other threads too, and may leave its filter behind.
    """
    token = _IS_QUIET.set(True)
    try:
        return fit_mixture(values, model, **options)
    finally:
        _IS_QUIET.reset(token)


def _check_options(model: str, init: str, priors: object, tol: float, max_iter: int) -> None:
    for name, value, choices in (("model", model, get_args(Model)), ("init", init, get_args(Init))):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    if priors is not None and model not in VARIATIONAL_MODELS:
        raise ValueError(f"{model} has no priors; they apply to bgim and bggm.")
    if not tol > 0 or max_iter < 1:
        raise ValueError(f"tol and max_iter must be positive, not {tol} and {max_iter}.")


def _check_statistic(statistic: str | None, dof: float | None) -> None:
    if statistic not in (None, "z", "t", "unknown"):
        raise ValueError(f"statistic must be one of z, t, unknown, not {statistic!r}.")
    if dof is not None and statistic != "t":
        raise ValueError('dof belongs to a t map. Add statistic="t", or leave dof out.')
    if dof is not None and not FEWEST_DOF <= dof < math.inf:
        raise ValueError(f"dof must be a finite number of at least {FEWEST_DOF}, not {dof}.")


def _warn_of_zeros(values: Array) -> None:
    """Warn if the values hold a spike of exact zeros, as the background of an image is."""
    zeros = values.size - np.count_nonzero(values)
    if zeros <= _SPIKE_SHARE * values.size:
        return
    sizes = np.abs(values[values != 0])
    if not sizes.size or zeros > _SPIKE_HEIGHT * np.count_nonzero(sizes == sizes.min()):
        message = (
            f"{zeros:,} of the {values.size:,} values are exactly zero, and are fitted like any "
            "other. If they are an image's background, the fit is wrong: give "
            "values[values != 0], or give the image to segment_img."
        )
        warnings.warn(message, UserWarning, stacklevel=3)


def _prepare_sample(
    values: ArrayLike, claimed: str, dof: float | None, standardize: bool
) -> tuple[Sample, str]:
    """Return the prepared values and the statistic to fit them as.

    That is the `claimed` statistic if the values are plausible for it, and else `unknown`.
    """
    if claimed != "unknown":
        sample = prepare_scores(values, None if dof is None else float(dof))
        if _is_plausible(sample):
            return sample, claimed
    return prepare(values, standardize), "unknown"


def holds_scores(values: ArrayLike, dof: float | None) -> bool:
    """Tell whether values can be a whole z map, or with `dof` a t map, as a fit would judge."""
    try:
        return _is_plausible(prepare_scores(values, dof))
    except UnfittableError:
        return False


def _is_plausible(scores: Sample) -> bool:
    return could_be_z(*scores.bins.bulk()) and not looks_thresholded(scores)


def algorithm_of(model: str, n: int, priors: Priors | Mapping[str, float] | None) -> Algorithm:
    """Return the algorithm, variational Bayes or EM, that fits `model` to `n` voxels."""
    family = _FAMILIES[model]
    if model in VARIATIONAL_MODELS:
        chosen = priors if isinstance(priors, Priors) else Priors(**(priors or {}))
        return VariationalBayes(family, n, chosen)
    return MomentsEM(family, n)


def _voxel_points(sample: Sample, family: Family) -> Points:
    """Return every voxel as a point of its own, for a fit without bins."""
    z = as_z((sample.values - sample.center) / sample.scale, sample.dof)
    return Points(z, np.ones(z.size), family)


def _build_fit(
    model: Model,
    sample: Sample,
    bins: Bins,
    search: Search,
    outcome: Outcome,
    claimed: str,
    used: str,
) -> MixtureFit:
    """Turn the outcome of a search into a `MixtureFit`, and decide its quality flags."""
    algorithm, points, final = search.algorithm, search.points, outcome.final
    n, family = sample.values.size, algorithm.family
    coefficients = log_odds_coefficients(algorithm, final)[..., 0]
    if not np.isfinite(coefficients).all():
        raise UnfittableError("The fit overflowed. Use standardize=True and the default priors.")
    counts = np.append(final.noise_count(n), final.counts)
    posterior, free_energy = None, None
    if isinstance(algorithm, VariationalBayes):
        posterior = algorithm.posterior(final)
        free_energy = points.log_evidence(algorithm, final) - algorithm.divergence(posterior)
    weights = counts / counts.sum()

    noise_held = used != "unknown"
    thresholded = not noise_held and looks_thresholded(sample)
    # That held noise differs from the map's is intended, so the shape is judged without the bounds.
    judged = algorithm.update(final, points.sums(coefficients[..., None])) if noise_held else final
    fsl_low, fsl_high = NOISE_WEIGHT_RANGE
    flag_states = {
        flags.NOT_CONVERGED: not outcome.converged,
        flags.NOISE_MINORITY: not noise_held and weights[0] < 0.5,
        flags.MOSTLY_ACTIVE: noise_held and mostly_active(points, coefficients, SMALLEST_ACTIVE),
        flags.NARROW_NOISE: noise_held and bins.bulk()[1] < NARROW_SD,
        flags.NON_MONOTONE: non_monotone(points, coefficients).any(),
        flags.THRESHOLDED: thresholded,
        flags.NOT_Z: used != claimed and not thresholded,
        flags.NO_DOF: used == "t" and sample.dof is None,
        flags.POOR_FIT: misfit(bins, judged, family) > _POOR_FIT_GAP or bins.means.size < 5,
        flags.INDISTINCT: not noise_held and indistinct(bins, points, coefficients),
        flags.BOUNDED: outcome.bounded,
        flags.WILD_VALUES: sample.n_wild > 0,
        flags.FSL_WOULD_SWITCH: model == "melodic" and not fsl_low <= weights[0] <= fsl_high,
    }
    shapes, rates = final.shape[:, 0].tolist(), final.rate[:, 0].tolist()
    return MixtureFit(
        model=model,
        center=sample.center,
        scale=sample.scale,
        noise=Gaussian(float(final.noise_mean[0]), 1 / math.sqrt(final.noise_precision[0])),
        positive=Tail(family, 1, shapes[0], rates[0]),
        negative=Tail(family, -1, shapes[1], rates[1]),
        converged=outcome.converged,
        n_iter=search.n_iter,
        flags=tuple(flag.name for flag, raised in flag_states.items() if raised),
        n_voxels=n,
        log_likelihood=points.log_evidence(MomentsEM(family, n), final),
        free_energy=free_energy,
        posterior=posterior,
        _weights=tuple(weights.tolist()),
        _coefficients=tuple(tuple(row) for row in coefficients.tolist()),
        _wild_limits=sample.limits if sample.n_wild else (None, None),
        _n_wild=sample.n_wild,
        _histogram=sample.bins.histogram,
        statistic=used,
        dof=sample.dof,
    )
