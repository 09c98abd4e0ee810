"""Tests across participants on real data: nulls, planted differences, checks and cost.

It takes about 40 minutes. The data are the flanker's cope1 and cope3 (13 participants), faces (16),
speech (21), and the weights of 12 resting networks (24). Each study's mean is taken off, and its
participants are assigned at random. The differences within a participant are those of the flanker's
conditions and of the resting sessions. The rule for the degrees of freedom, and the limits of the
checks, were chosen with these studies in view.

A planted difference is scored as the mean over 24 maps of each study, for our fit and for
Benjamini-Hochberg on the same z map. The cost is that of `group --test mean` at 2 mm, on one core
and without reports, against a nibabel script that only reads the files. Each cluster adds a value
for each participant to that cost.
"""

from common import group_maps, medians, print_table, real_data, span  # isort: split

import argparse
import json
import shutil
import sys
import tempfile
import warnings
from contextlib import chdir
from functools import cache, partial
from itertools import cycle
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import stats

from bids_mixmod.analysis.component import segment_map
from bids_mixmod.analysis.linear_model import LinearModel
from bids_mixmod.images.map_statistic import MapStatistic
from bids_mixmod.inputs.source import Source
from bids_mixmod.interfaces import GroupTest
from bids_mixmod.settings import Settings
from bids_mixmod.study.plain_files import plan_plain_study

import resting
from app_cost import APP, QUIET, dataset, run
from studies import STUDIES, benjamini_hochberg, cell, participants, planted, scored, t_as_z

Q, NULLS, PLANTS = 0.05, 240, 24
TASKS = [study for half in STUDIES.values() for study in half]
READ_SCRIPT = """
import sys, nibabel, pathlib
for path in pathlib.Path(sys.argv[1]).rglob("*.nii.gz"):
    nibabel.load(path).get_fdata(dtype="float32")
"""


@cache
def studies():
    """Return by study its maps' (participants, voxels) values, less their mean."""
    found = {study: participants(study).values[None] for study in TASKS}
    found["Resting weights"] = resting_weights().mean(axis=0)
    return {name: own - own.mean(axis=1, keepdims=True) for name, own in found.items()}


@cache
def resting_weights():
    """Return the weights by session, network, participant and parcel."""
    maps = resting.group_maps()
    weights = [[weights_of(resting.series(p, s), maps) for p in resting.EVERYONE] for s in (1, 2)]
    return np.swapaxes(weights, 1, 2)


def weights_of(data, maps):
    data = data - data.mean(axis=0)
    return np.linalg.lstsq(stats.zscore(resting.time_courses(data, maps)), data)[0]


def difference(values, count):
    """Return our z map of the first `count` participants minus the others."""
    is_first = np.arange(len(values)) < count
    matrix = np.column_stack([is_first, np.ones(len(values))])
    return LinearModel(matrix, np.where(is_first, count, len(values) - count)).test(values).z


def scipys(values, count, equal_var):
    test = stats.ttest_ind(values[:count], values[count:], equal_var=equal_var)
    return t_as_z(test.statistic, test.df)


def ours(z):
    """Return the sign of each of our discoveries."""
    kept = segment_map(z, Settings(fdr=Q), MapStatistic("z")).images["thresholded"]
    return np.sign(kept)


def bh(z):
    return benjamini_hochberg(z, Q)


def null_scores(values, design, rng):
    """Tell for each method whether it makes a discovery in one random assignment."""
    values = rng.permutation(values)
    if design == "Slope":
        x = rng.normal(size=len(values))
        z = LinearModel(np.column_stack([x, np.ones(x.size)])).test(values).z
        r = stats.pearsonr(x[:, None], values).statistic
        others = [t_as_z(r * np.sqrt((x.size - 2) / (1 - r**2)), x.size - 2)]
    else:
        count = len(values) // 2 if design == "Even" else round(len(values) / 4)
        values[:count] *= 1 if design == "Even" else 2
        z = difference(values, count)
        others = [scipys(values, count, equal) for equal in (True, False)]
    return [found.any() for found in (ours(z), *map(bh, (z, *others)))]


def nulls():
    """In an uneven split, a quarter of the participants have their residuals doubled."""
    rows = []
    for name, maps in studies().items():
        rows.append(row := [name, maps.shape[1]])
        for design in ("Even", "Uneven", "Slope"):
            rng = np.random.default_rng(0)
            found = [null_scores(maps[k % len(maps)], design, rng) for k in range(NULLS)]
            row.append("/".join(f"{100 * share:.1f}" for share in np.mean(found, axis=0)))
    print("Percent with a discovery: ours / BH on our z / BH on the pooled test / on Welch's.\n")
    print_table(["Study", "Participants", "Even", "Uneven", "Slope"], rows)


def models_of(test, **columns):
    """Return the command's models for the rows of a table."""
    with tempfile.TemporaryDirectory() as name:
        table, stack = Path(name, "table.tsv"), Path(name, "stack.nii")
        rows = [columns, *zip(*columns.values(), strict=True)]
        table.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
        nib.Nifti1Image(np.ones((2, 2, 2, len(rows) - 1), "f4"), np.eye(4)).to_filename(stack)
        settings = Settings(tests=(test,), table=table)
        plan = plan_plain_study([Source.at(stack, stack.parent)], settings)
    return [design.model for design in plan.designs]


def layout_of(design, count):
    """Return the models of a design, and how many of the first participants vary more."""
    order = np.arange(count)
    sizes = {"Equal halves": count // 2, "Two by two": max(round(count / 4), 4)}
    small = sizes.get(design, round(count / 4))
    groups = np.where(order < small, "a", "b")
    if design == "Pairs":
        groups[small + max(count // 3, 3) :] = "c"
    if design == "Two by two":
        return models_of("group:sex", group=groups, sex=order % 2), small
    if design == "Equal quarters":
        quarters = np.where(order < small, 0, 1 + (order - small) % 3)
        return models_of("group:sex", group=quarters // 2, sex=quarters % 2), small
    if design == "Group by slope":
        x = np.concatenate([np.linspace(-1, 1, n) for n in (small, count - small)])
        return models_of("group:x", group=groups, x=x), small
    return models_of("group", group=groups), small


def null_rates(maps, design, factor):
    """Return the percentage of maps with a discovery, for our test and for the usual one.

    Participants are assigned at random, and one group has its residuals multiplied by `factor`.
    """
    models, small = layout_of(design, maps.shape[1])
    rng, found = np.random.default_rng(0), []
    for k in range(NULLS):
        values = rng.permutation(maps[k % len(maps)])
        values[:small] *= factor
        for model in models:
            usual = bh(pooled_z(model.matrix, values))
            found.append([ours(model.test(values).z).any(), usual.any()])
    return 100 * np.mean(found, axis=0)


def pooled_z(matrix, values):
    """Return the z of the first regressor by ordinary least squares, with one variance for all."""
    weights, squares = np.linalg.lstsq(matrix, values)[:2]
    dof = len(matrix) - matrix.shape[1]
    return t_as_z(weights[0] / np.sqrt(np.linalg.inv(matrix.T @ matrix)[0, 0] * squares / dof), dof)


def real_differences():
    """Return by study the differences between each participant's two maps, less their mean."""
    # The third contrast of the flanker study is the difference of its two conditions.
    flanker = participants("flanker_cope3_effects").values[None]
    weights = resting_weights()
    found = {"flanker_cope3_effects": flanker, "Resting weights": weights[1] - weights[0]}
    return {name: own - own.mean(axis=1, keepdims=True) for name, own in found.items()}


def designs():
    """Each cell gives the range over the studies."""
    unequal = "Pairs", "Two by two", "Group by slope", "Group by difference"
    rows = []
    for design in (*unequal, "Equal halves", "Equal quarters"):
        of_studies = real_differences() if design == "Group by difference" else studies()
        rows.append(row := [design])
        for factor in (1, 2):
            rates = [null_rates(maps, design, factor) for maps in of_studies.values()]
            row += [span(of_method, 1) for of_method in np.transpose(rates)]
    print("Percent of maps with a discovery, with equal variances and with one group's doubled.\n")
    print_table(["Design", "Equal: ours", "BH, pooled", "Doubled: ours", "BH, pooled"], rows)


def checks():
    """How far real participants' maps lie from the limits at which they would be named."""
    rows = []
    with tempfile.TemporaryDirectory() as name, chdir(name):
        stacks = {path.name.split(".")[0]: [path] for path in sorted(real_data().glob("task/*.gz"))}
        for session, of_session in enumerate(resting_weights(), 1):
            for person, weights in zip(resting.EVERYONE, of_session.swapaxes(0, 1), strict=True):
                resting.as_image(weights).to_filename(f"sub-{person}_ses-{session}_effect.nii")
        for study, files in (stacks | {"Resting weights": sorted(Path().glob("*.nii"))}).items():
            summary = json.loads(
                Path(GroupTest(in_files=files).run().outputs.summary_file).read_text()
            )
            found = summary["MapChecks"].values()
            spans = [span([each[key] for each in found], 2) for key in ("Scale", "Likeness")]
            rows.append([study, *spans, len(summary["Doubts"])])
    print_table(["Study", "Scale", "Likeness", "Warnings"], rows)


def with_difference(study, size, count):
    """Yield values in which half of the participants gain `size` SDs in a tenth of the voxels."""
    maps, rng = studies()[study], np.random.default_rng(0)
    if study in TASKS:
        truths = [truth for _, truth in planted(study, 0.1, count, 0)]
    else:  # Parcels have no neighbours in the file.
        truths = rng.random((count, maps.shape[-1])) < 0.1
    for values, truth in zip(cycle(maps), truths):
        own = rng.permutation(values)
        own[: len(own) // 2] += size * truth * values.std(axis=0, ddof=1)
        yield own, truth


def differences():
    sizes, rows = (1.4, 2, 3), []
    for study in studies():
        rows.append(row := [study])
        for size in sizes:
            maps = with_difference(study, size, PLANTS)
            tests = [(difference(own, len(own) // 2), truth) for own, truth in maps]
            row += [cell([scored(f(z), truth) for z, truth in tests]) for f in (ours, bh)]
    print("Cells give FDR/power.\n")
    print_table(["Study", *(f"{size} SD, {m}" for size in sizes for m in ("ours", "BH"))], rows)


def cost():
    """Each participant has the real group maps beyond 3, in noise that keeps the z maps alike."""
    rng, rows, kind = np.random.default_rng(0), [], "contrast-c_stat-effect_statmap"
    for count, n_maps in ((10, 20), (100, 20), (100, 2), (1000, 2)):
        maps = group_maps(n_maps)
        values = maps.get_fdata(dtype=np.float32)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            data = dataset("study", maps.slicer[:2, :2, :2], count, kind)
            for path in sorted(Path(data).rglob("*.nii.gz")):
                noise = count**0.5 * rng.standard_normal(values.shape, np.float32)
                own = values * (abs(values) > 3) + noise * (values != 0)
                path.unlink()
                nib.Nifti1Image(own, maps.affine).to_filename(path)
            peaks = []

            def test(data=data, peaks=peaks):
                shutil.rmtree("out", ignore_errors=True)
                peaks.append(run(APP, data, "out", "group", "--test", "mean", *QUIET)[1])

            read = partial(run, sys.executable, "-c", READ_SCRIPT, data)
            reading, testing = medians([read, test], 3)
            ratio = testing / reading
            rows.append([count, n_maps, f"{testing:.0f} s", f"{ratio:.2f}×", span(peaks, 0)])
    print_table(["Participants", "Maps", "Time", "Against reading", "Memory in MB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (nulls, designs, checks, differences, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        parts[name]()
