"""The experiments of Llera et al. (2016). Prints the tables, and draws into docs/figures.

It takes about four minutes. The noise is free. Each synthetic map has 10,000 values from unit
Gaussians at 0 and ±SNR, and each condition is repeated 100 times, from the default start and from
the paper's k-means start. The AUC is the area under the ROC curve up to a false positive rate of
0.05, normalised to 1. The best possible AUC ranks voxels by their true posterior. A paired test is
a t test of two models' AUC in one condition, at p < 0.01.

Eight group ICA maps (2 mm) and fifteen of one participant (4 mm) stand in for the paper's
NeuroIMAGE maps. They have no known truth, and are fitted on each grid from the default start.
"""

from common import (
    CONDITIONS,
    DATASETS,
    FIGURES,
    MODELS,
    SNRS,
    draw,
    group_maps,
    print_table,
    real_data,
)  # isort: split

import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import permutations
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm, ttest_rel

from bids_mixmod import ConvergenceWarning, fit_mixture
from bids_mixmod.images.nifti import Volumes
from bids_mixmod.images.resample import resample_file
from bids_mixmod.images.templates import template_grid

COLOURS = ("#009e73", "#d55e00", "#0072b2", "#cc79a7")
STARTS, REPEATS, MAX_FPR, RESOLUTIONS = ("auto", "kmeans"), 100, 0.05, (4, 3, 2, 1)
AUC, POSITIVE, NEGATIVE, CONVERGED = range(4)


def partial_auc(scores, truth):
    """Return the area under the ROC curve up to MAX_FPR, over MAX_FPR. Ties share a segment."""
    order = np.argsort(-scores)
    ends = np.append(np.diff(scores[order]) != 0, True)
    tpr, fpr = (np.append(0, np.cumsum(k[order])[ends] / k.sum()) for k in (truth, ~truth))
    inside = fpr < MAX_FPR
    x, y = np.append(fpr[inside], MAX_FPR), np.append(tpr[inside], np.interp(MAX_FPR, fpr, tpr))
    return np.diff(x) @ (y[1:] + y[:-1]) / 2 / MAX_FPR


def run_condition(number):
    """Return the best AUCs, and the (repeat, start, model, measure) results."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    _, weights, snr = CONDITIONS[number]
    best, results = [], np.empty((REPEATS, len(STARTS), len(MODELS), 4))
    for repeat in range(REPEATS):
        values, truth = draw([0, number, repeat], weights, snr)
        tails = weights[1] * norm.pdf(values, snr) + weights[2] * norm.pdf(values, -snr)
        best.append(partial_auc(tails / norm.pdf(values), truth))
        for start, model in np.ndindex(len(STARTS), len(MODELS)):
            fit = fit_mixture(values, MODELS[model], init=STARTS[start])
            p = fit.predict_proba(values)[:, 1:]
            scores = partial_auc(p.sum(axis=1), truth), *np.mean(p > 0.5, axis=0), fit.converged
            results[repeat, start, model] = scores
    return best, results


def wins(aucs):
    """Return the share of its comparisons that each model wins, for (condition, repeat, model)."""
    won = np.zeros(len(MODELS))
    for a, b in permutations(range(len(MODELS)), 2):
        with np.errstate(invalid="ignore"):
            test = ttest_rel(aucs[..., a], aucs[..., b], axis=1)
        won[a] += np.mean((test.pvalue < 0.01) & (test.statistic > 0)) / (len(MODELS) - 1)
    return won


def violins(ax, groups, sign=1):
    drawn = ax.violinplot(
        [sign * 100 * g for g in groups], showmedians=True, showextrema=False, widths=0.8
    )
    drawn["cmedians"].set_color(COLOURS)
    for body, colour in zip(drawn["bodies"], COLOURS, strict=True):
        body.set(facecolor=colour, alpha=0.55)
    ax.set_xticks(range(1, len(MODELS) + 1), MODELS)


def draw_fractions(name, start, results):
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplots(3, 4, sharex=True)
    conditions = [(weights, snr) for weights in DATASETS[name] for snr in SNRS]
    for ax, (weights, snr), result in zip(axes.flat, conditions, results, strict=True):
        for sign, measure in ((1, POSITIVE), (-1, NEGATIVE)):
            violins(ax, result[:, STARTS.index(start), :, measure].T, sign)
            ax.axhline(sign * 100 * weights[measure], color="black", linestyle="--", linewidth=0.8)
        ax.set_title(f"SNR {snr}, {1 - weights[0]:.0%} active", fontsize=10)
    figure.suptitle(f"Dataset {name}, init={start}. Dashed lines are the truth.")
    figure.supylabel("active voxels (%), negative ones downwards")
    figure.savefig(FIGURES / f"dataset-{name}-{start}.png", dpi=80)


def synthetic():
    with ProcessPoolExecutor(2) as pool:
        best, results = map(
            np.array, zip(*pool.map(run_condition, range(len(CONDITIONS))), strict=True)
        )
    best, aucs = best.mean(axis=1), results[..., AUC].mean(axis=1)
    rows = [
        [name, f"{1 - w[0]:.0%}", snr, f"{top:.3f}", *(f"{a:.3f} / {k:.3f}" for a, k in auc.T)]
        for (name, w, snr), top, auc in zip(CONDITIONS, best, aucs, strict=True)
    ]
    print_table(["Dataset", "Active", "SNR", "Best", *MODELS], rows)

    rows, truth = [], np.array([1 - weights[0] for _, weights, _ in CONDITIONS])
    for index, start in enumerate(STARTS):
        own = results[:, :, index]
        active = own[..., POSITIVE] + own[..., NEGATIVE]
        measures = {
            "Conditions within 0.01 of the best AUC": (
                np.sum(best[:, None] - aucs[:, index] <= 0.01, axis=0),
                "d",
            ),
            "Paired tests won, dataset I": (wins(own[:12, ..., AUC]), ".0%"),
            "Paired tests won, dataset II": (wins(own[12:, ..., AUC]), ".0%"),
            "Mean active fraction (truth 7.8%)": (active.mean(axis=(0, 1)), ".1%"),
            "The same where 1% are active": (active[truth < 0.02].mean(axis=(0, 1)), ".1%"),
            "Its SD over repeats, mean of conditions": (active.std(axis=1).mean(axis=0), ".2%"),
            "Negative fraction in dataset II (truth 0)": (
                own[12:, ..., NEGATIVE].mean(axis=(0, 1)),
                ".2%",
            ),
            "Fits not converged, of 2,400": (np.sum(own[..., CONVERGED] == 0, axis=(0, 1)), "d"),
        }
        rows += [[start, k, *(format(v, style) for v in vs)] for k, (vs, style) in measures.items()]
        for name, part in zip(DATASETS, (results[:12], results[12:]), strict=True):
            draw_fractions(name, start, part)
    print_table(["Start", "Measure", *MODELS], rows)


def real_maps(folder, resolution):
    files = {
        "MNI152NLin6Asym": folder / "group.nii",
        "MNI152NLin2009cAsym": real_data() / "melodic_subject/melodic_IC.nii.gz",
    }
    for space, file in files.items():
        resample_file(file, None, template_grid(space, resolution), folder / "moved.nii.gz")
        yield from (v[v != 0].astype(float) for v in Volumes(folder / "moved.nii.gz"))


def measure(values, model):
    start = time.perf_counter()
    p = fit_mixture(values, model).predict_proba(values)
    return time.perf_counter() - start, *np.mean(p[:, 1:] > 0.5, axis=0)


def real(folder):
    group_maps().to_filename(folder / "group.nii")
    figure, rows = Figure(figsize=(11, 5.5), layout="constrained"), []
    axes = figure.subplots(2, 4, sharex=True, sharey="row")
    for resolution, (top, bottom) in zip(RESOLUTIONS, axes.T, strict=True):
        measured = [[measure(v, model) for model in MODELS] for v in real_maps(folder, resolution)]
        cost, positive, negative = np.array(measured).T
        violins(top, positive)
        violins(top, negative, -1)
        violins(bottom, 10 * cost)
        top.set_title(f"{resolution} mm")
        cells = [
            f"{p.mean():.1%} ± {100 * p.std():.1f}, {n.mean():.1%}, {1000 * np.median(c):.0f} ms"
            for c, p, n in zip(cost, positive, negative, strict=True)
        ]
        rows.append([f"{resolution} mm", *cells])
    axes[0, 0].set_ylabel("active voxels (%)")
    axes[1, 0].set(ylabel="fit and posterior (ms)", ylim=0)
    figure.savefig(FIGURES / "real-maps.png", dpi=80)
    print_table(["Grid", *MODELS], rows)


if __name__ == "__main__":
    real_data()
    synthetic()
    with tempfile.TemporaryDirectory() as scratch:
        real(Path(scratch))
