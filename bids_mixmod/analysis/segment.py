"""Fitting every map of a file and writing the results, one map at a time."""

import json
import logging
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..errors import InputError
from ..extensions import short_stem
from ..files import write_table, write_text
from ..images.formats import open_maps
from ..images.labels import named_as_effect
from ..images.maps import Maps, Values
from ..images.masking import masked
from ..mixture import ConvergenceWarning, MixtureFit, Priors, UnfittableError, fit_mixture
from ..mixture.fdr import lowest_log_odds
from ..options import Model
from . import metrics

LOGGER = logging.getLogger(__name__)
NOISE, POSITIVE, NEGATIVE = 1, 2, 3
#: Smaller posteriors are stored as zero: their digits mean nothing and do not compress.
_SMALLEST_POSTERIOR = 1e-9
#: No brain fills this share of a field of view this large, in millimetres.
_FULL, _WHOLE_HEAD = 0.9, 140


@dataclass(frozen=True)
class Recipe:
    """How to fit and threshold."""

    model: Model
    threshold: float = 0.5
    fdr: float | None = None  #: replaces `threshold`
    null_z: bool = False
    fit_options: Mapping[str, Any] = field(default_factory=dict)

    def settings(self) -> dict[str, Any]:
        """Return what the sidecars say of it."""
        rule = {"Threshold": self.threshold} if self.fdr is None else {"FDR": self.fdr}
        options = dict(fit_mixture.__kwdefaults__ or {}) | dict(self.fit_options)
        priors = options.pop("priors") or {}
        if self.model in ("bgim", "bggm"):
            options["priors"] = asdict(Priors(**priors))
        return {"Model": self.model, **rule, "FitOptions": options}


class _Component(NamedTuple):
    images: dict[str, Values]  #: by role, at the masked voxels
    row: dict[str, Any]
    flags: list[str]
    fit: MixtureFit | None = None


def segment_file(
    in_file: Path, mask_file: Path | None, recipe: Recipe, out_dir: Path
) -> dict[str, Path]:
    """Fit each map of `in_file`, and return the files written, by role."""
    maps = open_maps(in_file)
    dtypes: dict[str, Any] = {"positive": np.float32, "negative": np.float32, "labels": np.uint8}
    dtypes |= {"thresholded": maps.dtype} | ({"null_z": np.float32} if recipe.null_z else {})
    stem = f"{short_stem(in_file)}_{recipe.model}"
    files = {role: out_dir / f"{stem}_{role}{maps.extension}" for role in dtypes}
    rows, fits, refusals = [], [], []
    with ExitStack() as stack:
        writers = {r: stack.enter_context(maps.writer(files[r], dtypes[r])) for r in dtypes}
        for index, (values, support) in enumerate(masked(maps, mask_file)):
            where = np.flatnonzero(support)
            try:
                component = _segment(values[where], recipe)
            except UnfittableError as error:
                component = _Component({}, {"converged": False}, [error.flag])
                refusals.append(error)
            for role, append in writers.items():
                full = np.zeros(maps.size, dtype=dtypes[role])
                full[where] = component.images.get(role, 0)
                append(full)
            if mask_file is None and _fills_view(maps, where.size):
                component.flags.append("no_background")
            label = maps.labels[index]
            if label.is_effect or named_as_effect(in_file):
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
    lines = ",\n".join(fits)
    write_text(
        files["fits"], f'{{"Settings": {json.dumps(recipe.settings())}, "Fits": [\n{lines}\n]}}\n'
    )
    return files


def _segment(values: Values, recipe: Recipe) -> _Component:
    x = values.astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The flag reports it.
        fit = fit_mixture(x, recipe.model, **recipe.fit_options)
    noise, positive, negative = fit.predict_proba(x).T
    if recipe.fdr is None:
        level = float(logit(recipe.threshold))
        active = positive + negative > recipe.threshold
    else:
        log_odds = fit._log_odds(x)
        level = lowest_log_odds(log_odds, recipe.fdr)
        active = log_odds > level
    low, high = fit._cutoffs(level)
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
    images = {
        "positive": positive * (positive >= _SMALLEST_POSTERIOR),
        "negative": negative * (negative >= _SMALLEST_POSTERIOR),
        "labels": labels,
        "thresholded": np.where(active, values, 0),
    }
    if recipe.null_z:
        largest = np.finfo(np.float32).max
        images["null_z"] = np.clip((x - row["noise_mean"]) / row["noise_sd"], -largest, largest)

    # The fit judged its shape at a threshold of one half; here it is judged at the one in use.
    flags = [flag for flag in fit.flags if flag != "non_monotone"]
    margin = 1e-6 * fit.scale
    disputed = x[active != ((x < low) | (x > high))]
    if np.any((np.abs(disputed - low) > margin) & (np.abs(disputed - high) > margin)):
        flags.append("non_monotone")
    if abs(row["noise_mean"]) > row["noise_sd"]:
        flags.append("off_center")
    return _Component(images, row, flags, fit)


def _fills_view(maps: Maps, n_voxels: int) -> bool:
    if maps.grid is None or n_voxels < _FULL * maps.size:
        return False
    return bool(np.median(maps.grid.zooms * maps.grid.shape) > _WHOLE_HEAD)
