"""`fit_mixture`: from values and options to a finished fit."""

import math
import warnings
from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..options import Model
from .diagnostics import indistinct, looks_thresholded, misfit, non_monotone
from .expectation import Points
from .families import Family, Gaussian, Tail
from .melodic import MAX_UPDATES, NOISE_WEIGHT_RANGE
from .moments import MomentsEM
from .priors import Priors
from .result import MixtureFit
from .sample import Sample, UnfittableError, prepare
from .search import Outcome, Search
from .starts import kmeans_start
from .state import Algorithm, log_odds_coefficients
from .variational import VariationalBayes

Init = Literal["auto", "kmeans"]
_POOR_FIT = 0.05


class ConvergenceWarning(UserWarning):
    """The iteration stopped before it reached a fixed point."""


def fit_mixture(
    values: ArrayLike,
    model: Model = "bgim",
    *,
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
        Any shape. Non-finite values are ignored. Zeros are not: mask the background first.
    model
        `bgim` or `bggm`: inverse-Gamma or Gamma tails by variational Bayes. `gim` or `ggm`: the
        same by EM with the method of moments. `melodic`: `ggm` with FSL MELODIC's bounds.
    init
        `auto` gives the fit in which the Gaussian is the noise. `kmeans` is the paper's start,
        and is followed wherever it leads.
    exact
        Iterate on every voxel instead of on bins.
    standardize
        Fit (values - mean) / SD, which the default priors assume.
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
    """
    _check_options(model, init, priors, tol, max_iter)
    sample = prepare(values, standardize)
    algorithm = _algorithm(model, sample.values.size, priors)
    points = _points(sample, algorithm.family, exact)

    search = Search(algorithm, points, tol, max_iter)
    start = kmeans_start(sample.bins, algorithm.family) if init == "kmeans" else None
    if model == "melodic":
        outcome = search.follow_melodic(start)
    elif start is not None:
        outcome = search.follow(start)
    else:
        outcome = search.find_noise(sample.bins)
    # MELODIC's own limit on updates is part of that model, and earns only the flag.
    if not outcome.converged and (model != "melodic" or max_iter < MAX_UPDATES):
        message = f"{model} did not converge in {search.n_iter} steps; raise max_iter or try bgim."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return _assemble(model, sample, search, outcome)


def _check_options(model: str, init: str, priors: object, tol: float, max_iter: int) -> None:
    for name, value, choices in (("model", model, get_args(Model)), ("init", init, get_args(Init))):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    if priors is not None and model not in ("bgim", "bggm"):
        raise ValueError(f"{model} has no priors; they apply to bgim and bggm.")
    if not tol > 0 or max_iter < 1:
        raise ValueError(f"tol and max_iter must be positive, not {tol} and {max_iter}.")


def _algorithm(model: Model, n: int, priors: Priors | Mapping[str, float] | None) -> Algorithm:
    family: Family = "inverse-gamma" if model.endswith("gim") else "gamma"
    if model in ("bgim", "bggm"):
        chosen = priors if isinstance(priors, Priors) else Priors(**(priors or {}))
        return VariationalBayes(family, n, chosen)
    return MomentsEM(family, n)


def _points(sample: Sample, family: Family, exact: bool) -> Points:
    if exact:
        z = (sample.values - sample.center) / sample.scale
        return Points(z, np.ones(z.size), family)
    return Points(sample.bins.means, sample.bins.counts, family)


def _assemble(model: Model, sample: Sample, search: Search, outcome: Outcome) -> MixtureFit:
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

    fsl_low, fsl_high = NOISE_WEIGHT_RANGE
    doubts = {
        "not_converged": not outcome.converged,
        "noise_minority": weights[0] < 0.5,
        "non_monotone": non_monotone(points, coefficients).any(),
        "thresholded": looks_thresholded(sample),
        "poor_fit": misfit(sample.bins, final, family) > _POOR_FIT or sample.bins.means.size < 5,
        "indistinct": indistinct(sample.bins, points, coefficients),
        "bounded": outcome.bounded,
        "wild_values": sample.n_wild > 0,
        "fsl_would_switch": model == "melodic" and not fsl_low <= weights[0] <= fsl_high,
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
        flags=tuple(flag for flag, raised in doubts.items() if raised),
        n_voxels=n,
        log_likelihood=points.log_evidence(MomentsEM(family, n), final),
        free_energy=free_energy,
        posterior=posterior,
        _weights=tuple(weights.tolist()),
        _coefficients=tuple(tuple(row) for row in coefficients.tolist()),
        _wild_limits=sample.limits if sample.n_wild else (None, None),
        _n_wild=sample.n_wild,
        _histogram=sample.bins.histogram,
    )
