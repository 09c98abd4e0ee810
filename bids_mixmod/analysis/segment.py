"""Fitting every map of a file and writing the results, one map at a time."""

import json
import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..errors import InputError
from ..extensions import short_stem
from ..files import write_table, write_text
from ..images.claims import Claim
from ..images.classes import NEGATIVE, NOISE, POSITIVE
from ..images.formats import open_maps
from ..images.maps import Content, Values
from ..images.masking import masked
from ..images.smoothness import Smoothness, estimate_smoothness
from ..mixture import ConvergenceWarning, MixtureFit, Priors, UnfittableError, fit_mixture
from ..mixture.families import Array
from ..mixture.internals import cutoffs_at, discoveries, standard_units
from ..mixture.sample import MIN_VOXELS
from ..options import Model, Statistic
from . import metrics
from .doubts import doubts, fills_view, misses_network
from .originals import Original, read_original

LOGGER = logging.getLogger(__name__)
_CONTENTS: dict[str, Content] = {"thresholded": "same units", "labels": "classes"}
#: Smaller posteriors are stored as zero: their digits mean nothing and do not compress.
_SMALLEST_POSTERIOR = 1e-9


@dataclass(frozen=True)
class Recipe:
    """How to fit and threshold."""

    model: Model
    threshold: float = 0.5
    fdr: float | None = None  #: replaces `threshold`
    null_z: bool = False
    fit_options: Mapping[str, Any] = field(default_factory=dict)
    statistic: Statistic = "auto"  #: this and `dof` are what the user gave
    dof: float | None = None

    def taken(self, claim: Claim) -> Claim:
        """Return what this model makes of a claim."""
        if self.model == "melodic" and claim.is_score:
            return Claim("unknown", None, f"melodic leaves the noise free, though {claim.reason}")
        return claim

    def assumed(self, claims: Sequence[Claim]) -> str:
        """Return what this model takes the maps of a file for."""
        return ", ".join(dict.fromkeys(self.taken(claim).assumed for claim in claims))

    def settings(self, claims: Sequence[Claim]) -> dict[str, Any]:
        """Return what the sidecars say of it, for a file with these maps."""
        rule = {"Threshold": self.threshold} if self.fdr is None else {"FDR": self.fdr}
        options = dict(fit_mixture.__kwdefaults__ or {}) | dict(self.fit_options)
        del options["statistic"], options["dof"]
        priors = options.pop("priors") or {}
        if self.model in ("bgim", "bggm"):
            options["priors"] = asdict(Priors(**priors))
        return {
            "Model": self.model,
            **rule,
            "Statistic": self.statistic,
            **({} if self.dof is None else {"DegreesOfFreedom": self.dof}),
            "AssumedStatistic": self.assumed(claims),
            "FitOptions": options,
        }


class Component(NamedTuple):
    """The result for one map."""

    images: dict[str, Values]  #: by role, at the masked voxels
    row: dict[str, Any]
    flags: list[str]
    fit: MixtureFit | None = None


def segment_file(
    in_file: Path, mask_file: Path | None, recipe: Recipe, claims: Sequence[Claim], out_dir: Path
) -> dict[str, Path]:
    """Fit each map of `in_file` as what its claim says, and return the files written, by role."""
    maps = open_maps(in_file)
    dtypes: dict[str, Any] = {"positive": np.float32, "negative": np.float32, "labels": np.uint8}
    dtypes |= {"thresholded": maps.dtype} | ({"null_z": np.float32} if recipe.null_z else {})
    stem = f"{short_stem(in_file)}_{recipe.model}"
    files = {role: out_dir / f"{stem}_{role}{maps.extension}" for role in dtypes}
    files["labels"] = out_dir / f"{stem}_labels{maps.label_extension}"
    rows, fits, refusals = [], [], []
    with ExitStack() as stack:
        writers = {
            role: stack.enter_context(
                maps.writer(path, dtypes[role], _CONTENTS.get(role, "other units"))
            )
            for role, path in files.items()
        }
        for index, (values, support) in enumerate(masked(maps, mask_file)):
            where, claim = np.flatnonzero(support), recipe.taken(claims[index])
            inside, original = values[where], None
            if claim.is_score:
                original = read_original(maps.notes[index], inside)
            smoothness = (
                original.smoothness if original else estimate_smoothness(values, support, maps.grid)
            )
            try:
                component = segment_map(inside, recipe, claim, original, smoothness)
            except UnfittableError as error:
                row = {"converged": False, **metrics.statistic(claim, None)}
                component = Component({}, row, [error.flag])
                refusals.append(error)
            for role, append in writers.items():
                full = np.zeros(maps.size, dtype=dtypes[role])
                full[where] = component.images.get(role, 0)
                append(full)
            if mask_file is None and fills_view(maps, where.size):
                component.flags.append("no_background")
            if misses_network(claim, maps.notes[index], component.row):
                component.flags.append("nearly_empty")
            label = maps.labels[index]
            if label.is_effect or claim.kind == "effect":
                component.flags.append("raw_effect")
            flags = ",".join(component.flags)
            if flags:
                LOGGER.warning("%s, component %d, %s: %s", in_file, index + 1, recipe.model, flags)
            place = {"component": index + 1, "name": label.name, "model": recipe.model}
            rows.append({**place, "n_voxels": where.size, **component.row, "flags": flags})
            fits.append(
                json.dumps(component.fit and component.fit.to_dict(), separators=(",", ":"))
            )
        if len(refusals) == maps.count:
            raise InputError(f"No map in {in_file} can be fitted. {refusals[0]}")

    files["metrics"] = out_dir / f"{stem}_metrics.tsv"
    write_table(files["metrics"], list(metrics.COLUMNS), rows)
    files["fits"] = out_dir / f"{stem}_fits.json"
    settings, lines = json.dumps(recipe.settings(claims)), ",\n".join(fits)
    write_text(files["fits"], f'{{"Settings": {settings}, "Fits": [\n{lines}\n]}}\n')
    return files


def _fit(x: Array, recipe: Recipe, claim: Claim, original: Original | None) -> MixtureFit:
    options = dict(recipe.fit_options)
    if claim.is_score:
        options |= {"statistic": claim.kind, "dof": claim.dof}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The flag reports it.
        if original is None or min(x.size, original.values.size) < MIN_VOXELS:
            return fit_mixture(x, recipe.model, **options)
        fit = fit_mixture(original.values, recipe.model, **options)
        if fit.statistic != "unknown":
            return fit
        # Free noise is fitted to the values at hand, like that of any other map.
        free = fit_mixture(x, recipe.model, **recipe.fit_options)
    cause = [flag for flag in fit.flags if flag in ("not_z", "thresholded")]
    return replace(free, flags=tuple(dict.fromkeys([*cause, *free.flags])))


def segment_map(
    values: Values,
    recipe: Recipe,
    claim: Claim,
    original: Original | None = None,
    smoothness: Smoothness | None = None,
) -> Component:
    """Fit and threshold the masked values of one map."""
    x = values.astype(float)
    fit = _fit(x, recipe, claim, original)
    noise, positive, negative = fit.predict_proba(x).T
    if recipe.fdr is None:
        level = float(logit(recipe.threshold))
        active = positive + negative > recipe.threshold
    else:
        active, level = discoveries(fit, x, recipe.fdr)
    low, high = cutoffs_at(fit, level)
    labels = NOISE + active.astype(np.uint8) + (active & (x < fit.center))
    n_positive, n_negative = (int(np.count_nonzero(labels == k)) for k in (POSITIVE, NEGATIVE))
    row: dict[str, Any] = metrics.parameters(fit) | {
        "threshold": float(expit(level)),
        "cutoff_negative": low,
        "cutoff_positive": high,
        "n_positive": n_positive,
        "n_negative": n_negative,
        "fraction_positive": n_positive / x.size,
        "fraction_negative": n_negative / x.size,
        "estimated_fdr": float(noise[active].mean()) if n_positive + n_negative else None,
    }
    row |= metrics.statistic(claim, fit) | metrics.evidence(fit, smoothness)
    images = {
        "positive": positive * (positive >= _SMALLEST_POSTERIOR),
        "negative": negative * (negative >= _SMALLEST_POSTERIOR),
        "labels": labels,
        "thresholded": np.where(active, values, 0),
    }
    if recipe.null_z:
        largest = np.finfo(np.float32).max
        z = (standard_units(fit, x) - fit.noise.mean) / fit.noise.sd
        images["null_z"] = np.clip(z, -largest, largest)
    return Component(images, row, doubts(fit, claim, x, active, row), fit)
