"""The metrics table: one row for each component."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..advice import Flag
from ..flags import FLAGS, THRESHOLDED
from ..images.map_statistic import MapStatistic
from ..images.smoothness import Smoothness
from ..mixture import MixtureFit
from ..mixture.evidence import tail_evidence
from ..mixture.families import Gaussian
from ..spatial.refinement import SpatialSummary
from ..tables import MISSING, read_table, unguarded
from .selection import Selection

COLUMNS = {
    "component": "Number of the map in the input, counted from 1.",
    "name": "Name of the map in a CIFTI, GIFTI or AFNI input, or of an atlas label.",
    "model": "The mixture model, with +spatial and +guided for what its weights depend on.",
    "n_voxels": "Voxels or vertices in the mask that are finite and not zero.",
    "weight_noise": "Mixing proportion of the Gaussian.",
    "weight_positive": "Mixing proportion of the positive tail.",
    "weight_negative": "Mixing proportion of the negative tail.",
    "noise_mean": "Mean of the Gaussian, in input units; as z for a t map.",
    "noise_sd": "Standard deviation of the Gaussian, in input units; as z for a t map.",
    "positive_shape": "Shape of the positive tail.",
    "positive_rate": "Its rate (Gamma) or scale (inverse-Gamma), for (value - center) / scale.",
    "negative_shape": "Shape of the negative tail.",
    "negative_rate": "Its rate (Gamma) or scale (inverse-Gamma), for (center - value) / scale.",
    "center": "Mean of the fitted values, in input units; 0 for a z or t map.",
    "scale": "Standard deviation of the fitted values, in input units; 1 for a z or t map.",
    "threshold": "Posterior above which a voxel is active, on a side whose rule is the mixture; "
    "found from the FDR if one was given.",
    "cutoff_negative": "Input value below which voxels are active; n/a if there is no one such.",
    "cutoff_positive": "Input value above which voxels are active; n/a if there is no one such.",
    "n_positive": "Voxels labelled positive.",
    "n_negative": "Voxels labelled negative.",
    "fraction_positive": "n_positive over n_voxels.",
    "fraction_negative": "n_negative over n_voxels.",
    "estimated_fdr": "Mean posterior of noise among the active voxels; n/a if there are none, or "
    "if Benjamini-Hochberg has added voxels that would take it above the FDR that was given.",
    "log_likelihood": "Log-likelihood of the standardised values.",
    "free_energy": "Negative free energy of the standardised values; variational models only.",
    "n_iter": "Steps taken, over all starts.",
    "converged": "Whether the iteration reached a fixed point.",
    "flags": "Comma-separated reasons to doubt the fit; n/a if there are none.",
    "statistic": "z or t if the noise was held near N(0, 1). Else F, chi-square, p or unknown.",
    "dof": "Degrees of freedom with which a t map was converted to z.",
    "statistic_reason": "What the statistic was decided by.",
    "fwhm": "Smoothness of the map in millimetres, at least one voxel; n/a on a surface.",
    "n_independent": "Independent voxels at that smoothness (resels); n/a if it is not known.",
    "evidence_positive": "Log Bayes factor for the positive tail, from n_independent voxels.",
    "evidence_negative": "Log Bayes factor for the negative tail, from n_independent voxels.",
    "effect_positive": "Mean effect in noise SDs, if neighbours or a guide refined this tail.",
    "effect_negative": "Mean effect in noise SDs, if neighbours or a guide refined this tail.",
    "explained_variance": "With --ica: the component's share of the variance, in units of noise.",
    "stability": "With --ica: mean |r| of the map with its match in the other restarts.",
    "guide_correlation": "With --guide: the correlation of the map with its guide.",
    "guide_height": "With --guide: the map's mean in the guide's network, in robust SDs.",
    "rule_negative": "What set cutoff_negative: mixture, or under an FDR in a group's z or t map "
    "also Benjamini-Hochberg or adaptive Benjamini-Hochberg. A spatial or guided fit may name two.",
    "rule_positive": "What set cutoff_positive, as in rule_negative.",
    "n_benjamini_hochberg": "Under an FDR in a group's z or t map: the voxels that the two-sided "
    "Benjamini-Hochberg procedure finds alone, before any small clusters are dropped.",
}
_TEXT_COLUMNS = (
    *("name", "model", "flags", "statistic", "statistic_reason"),
    *("rule_negative", "rule_positive"),
)
_INTEGER_COLUMNS = (
    *("component", "n_voxels", "n_positive", "n_negative"),
    *("n_iter", "n_independent", "n_benjamini_hochberg"),
)


def parameters(fit: MixtureFit) -> dict[str, Any]:
    """Return the cells of a row that hold the fitted parameters and the fit's convergence."""
    return _noise_and_weights(fit, fit.noise, fit.weights.tolist()) | {
        "positive_shape": fit.positive.shape,
        "positive_rate": fit.positive.rate,
        "negative_shape": fit.negative.shape,
        "negative_rate": fit.negative.rate,
        "center": fit.center,
        "scale": fit.scale,
        "log_likelihood": fit.log_likelihood,
        "free_energy": fit.free_energy,
        "n_iter": fit.n_iter,
        "converged": fit.converged,
    }


def selection(chosen: Selection) -> dict[str, Any]:
    """Return the cells that say how the active voxels were chosen."""
    cells: dict[str, Any] = {
        "threshold": chosen.threshold,
        "n_benjamini_hochberg": chosen.n_benjamini_hochberg,
    }
    for tail, rule in chosen.rules.items():
        cells |= {f"cutoff_{tail}": chosen.cutoffs[tail], f"rule_{tail}": rule}
    return cells


def spatial(fit: MixtureFit, summary: SpatialSummary) -> dict[str, Any]:
    """Return the cells in which a refined result differs from the plain `fit` that it refines."""
    cells: dict[str, Any] = {}
    for tail, effect in summary.effects.items():
        cells |= {f"effect_{tail}": effect.mean, f"{tail}_shape": None, f"{tail}_rate": None}
        cells |= {"log_likelihood": None, "free_energy": None}
    ending = {
        "n_iter": fit.n_iter + summary.n_iter,
        "converged": fit.converged and summary.converged,
    }
    return cells | ending | _noise_and_weights(fit, summary.noise, summary.weights)


def _noise_and_weights(
    fit: MixtureFit, noise: Gaussian, weights: Sequence[float]
) -> dict[str, Any]:
    cells = dict(zip(("weight_noise", "weight_positive", "weight_negative"), weights, strict=True))
    return cells | {
        "noise_mean": fit.center + fit.scale * noise.mean,
        "noise_sd": fit.scale * noise.sd,
    }


def statistic(stat: MapStatistic, fit: MixtureFit | None) -> dict[str, Any]:
    """Return the cells that say what the map was taken for, and why."""
    if fit is not None and stat.is_score and fit.statistic == "unknown":
        fault = "is thresholded" if THRESHOLDED.name in fit.flags else f"cannot be {stat.statistic}"
        stat = MapStatistic("unknown", None, f"{stat.reason}, but the map {fault}")
    return {"statistic": stat.statistic, "dof": stat.dof, "statistic_reason": stat.reason}


def evidence(fit: MixtureFit, smoothness: Smoothness | None) -> dict[str, Any]:
    """Return the cells for a map's smoothness and each tail's log Bayes factor, if known."""
    if smoothness is None:
        return {}
    positive, negative = tail_evidence(fit, smoothness.n_independent)
    return smoothness._asdict() | {"evidence_positive": positive, "evidence_negative": negative}


def read_metrics(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a metrics table, with numbers as numbers.

    None stands for n/a, and for the columns that an earlier release did not write.
    """
    table = read_table(path)
    rows = (
        {key: _parse(key, cell) for key, cell in zip(table.names, cells, strict=True)}
        for _, cells in table.filled_rows
    )
    return [dict.fromkeys(COLUMNS) | row for row in rows]


def flags_of(row: dict[str, Any]) -> list[str]:
    """Return the flags in one row that a user should heed.

    Of a result that must not be used, that is the flag which says so, alone.
    """
    names = row["flags"].split(",") if row["flags"] else []
    return [name for name in names if FLAGS[name].voids_result][:1] or names


def flagged_components(rows: Iterable[dict[str, Any]]) -> dict[Flag, list[int]]:
    """Return the numbers of the components that have each flag."""
    flagged: dict[Flag, list[int]] = {}
    for row in rows:
        for name in flags_of(row):
            flagged.setdefault(FLAGS[name], []).append(row["component"])
    return flagged


def _parse(column: str, cell: str) -> Any:
    if cell == MISSING:
        return None
    if column in _TEXT_COLUMNS:
        return unguarded(cell)
    if column == "converged":
        return cell == "true"
    return int(cell) if column in _INTEGER_COLUMNS else float(cell)
