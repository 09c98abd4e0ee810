"""Tests across participants on real data: nulls, planted differences, TFCE, time and memory."""

from common import group_maps, medians, print_table, span  # isort: split

import argparse
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import chdir
from functools import cache, partial
from itertools import cycle, product
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from bids_mixmod.analysis.component import segment_map
from bids_mixmod.analysis.linear_model import LinearModel
from bids_mixmod.images.map_statistic import MapStatistic
from bids_mixmod.settings import Settings

import resting
from app_cost import APP, QUIET, dataset, run
from studies import STUDIES, benjamini_hochberg, cell, participants, planted, scored, t_as_z

Q, NULLS, PLANTS, PERMUTATIONS = 0.05, 240, 24, 200
#: The share of the brain and the size of each effect that is compared with TFCE.
EXTENTS = (0.1, 2), (0.5, 1.4), (0.9, 1.4)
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
    maps = resting.group_maps()
    weights = [[weights_of(resting.series(p, s), maps) for s in (1, 2)] for p in resting.EVERYONE]
    found["Resting weights"] = np.mean(weights, axis=1).swapaxes(0, 1)
    return {name: own - own.mean(axis=1, keepdims=True) for name, own in found.items()}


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


def with_difference(study, size, count, share=0.1):
    """Yield values in which half of the participants gain `size` SDs in a `share` of voxels."""
    maps, rng = studies()[study], np.random.default_rng(0)
    if study in TASKS:
        truths = [truth for _, truth in planted(study, share, count, 0)]
    else:  # Parcels have no neighbours in the file.
        truths = rng.random((count, maps.shape[-1])) < share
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


def with_z(values, threshold):
    return threshold(difference(values, len(values) // 2))


def with_tfce(values, masker):
    """Return the signs of nilearn's discoveries, at a family-wise error rate of 0.05."""
    is_first = (np.arange(len(values)) < len(values) // 2)[:, None] * 1.0
    found = permuted_ols(
        is_first, values, n_perm=PERMUTATIONS, random_state=0, masker=masker, tfce=True, verbose=0
    )
    return np.sign(found["t"][0]) * (found["logp_max_tfce"][0] >= -np.log10(Q))


def tfce():
    """Each cell is the mean of four maps, since the permutations take minutes."""
    rows = []
    for (share, size), study in product(EXTENTS, TASKS):
        group = participants(study)
        masker = NiftiMasker(nib.Nifti1Image(group.mask.astype("u1"), group.affine)).fit()
        maps = list(with_difference(study, size, 4, share))
        rows.append(row := [study, f"{size} SDs in {share:.0%}"])
        methods = [partial(with_z, threshold=threshold) for threshold in (ours, bh)]
        for method in (*methods, partial(with_tfce, masker=masker)):
            start = time.perf_counter()
            row.append(cell([scored(method(own), truth) for own, truth in maps]))
            row.append(f"{(time.perf_counter() - start) / len(maps):.3g}")
    print_table(["Study", "Effect", "Ours: FDR/power", "s", "BH", "s", "TFCE", "s"], rows)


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
    parts = {part.__name__: part for part in (nulls, differences, tfce, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        parts[name]()
