"""Tables of clusters on real maps: against nilearn, their false voxels, and after resampling.

The nulls and planted patches are those of fixed_threshold.py, and the threshold is the default. The
guarantee is checked on 800 nulls, and on 200 maps each with 5 and 20% active, and on half as many
at 2 mm. Its peer is nilearn's `cluster_level_inference`, on nilearn's clusters beyond 3.1. A
cluster is overstated if it has fewer true voxels than are guaranteed.
"""

from common import print_table, real_data  # isort: split

import argparse
import logging
import tempfile
import warnings
from itertools import pairwise, product
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm import cluster_level_inference
from nilearn.reporting import get_clusters_table
from scipy.ndimage import label

from bids_mixmod.interfaces import BGIM, DualRegression, ResampleToMNI

from real_maps import GRIDS, each_study, on_grid, shown
from studies import ica_maps, nulls, planted, read, task_maps

SIZES = (0, 100, 300, 1000, np.inf)
REPEATS = 25
#: nilearn forms its clusters beyond this z.
FIXED_THRESHOLD = 3.1


def fitted(one, resample=False, name="map", **inputs):
    """Return a map's table of clusters and its thresholded image, on its own grid or at 2 mm."""
    with tempfile.TemporaryDirectory() as folder:
        one.image().to_filename(path := Path(folder, f"{name}.nii"))
        if resample:
            node = ResampleToMNI(in_file=path, space="MNI152NLin6Asym")
            inputs["original_file"], path = path, node.run(cwd=folder).outputs.out_file
        outputs = BGIM(in_file=path, **inputs).run(cwd=folder).outputs
        image = nib.load(outputs.thresholded_file)
        rows = pd.read_csv(outputs.clusters_file, sep="\t")
        return rows, nib.Nifti1Image(image.get_fdata(), image.affine)


def with_truth(rows, image, is_true):
    """Add to a table the number of planted voxels in each cluster. All of those are positive."""
    groups = label(image.get_fdata() > 0)[0]
    peaks = nib.affines.apply_affine(np.linalg.inv(image.affine), rows[list("xyz")].to_numpy(float))
    counts = np.bincount(groups.ravel(), is_true.ravel())[groups[*np.rint(peaks).astype(int).T]]
    return rows.assign(true=counts * (rows.sign == "positive"))


def against_nilearn():
    groups = [(half, "z") for half in task_maps().values()]
    groups += [(half, "unknown") for half in ica_maps().values()]
    maps = [(one, kind) for half, kind in groups for study in half.values() for one in study[:2]]
    counts = np.zeros(4, int)
    for one, statistic in maps:
        ours, image = fitted(one._replace(values=one.z), statistic=statistic)
        theirs = get_clusters_table(image, 1e-6, two_sided=True)
        theirs = theirs[theirs["Cluster Size (mm3)"] != ""]
        points = theirs[["X", "Y", "Z"]].to_numpy(float)
        nearest = np.abs(ours[list("xyz")].to_numpy()[:, None] - points).max(axis=2)
        sizes = theirs["Cluster Size (mm3)"].to_numpy(float)[nearest.argmin(axis=1)]
        same_size = np.isclose(ours.volume_mm3, sizes, rtol=1e-5, atol=1)
        counts += len(theirs), len(ours), same_size.sum(), np.sum(nearest.min(axis=1) < 0.01)
    header = ["Maps", "nilearn's clusters", "Ours", "With its size", "With its peak"]
    print_table(header, [[len(maps), *counts]])


def false_shares():
    """Each cluster's real share of false voxels, in activation planted in real noise."""
    found, rates = [], {size: [] for size in SIZES[:-1]}
    for _, study in each_study():
        for one, truth in planted(study, 0.05, REPEATS, 0):
            rows = with_truth(*fitted(one, statistic="z"), one._replace(values=truth).volume())
            found.append(rows)
            for size, own in rates.items():
                kept = rows[rows.volume_mm3 >= size]
                own.append(
                    [1 - kept.true.sum() / kept.n_voxels.sum(), kept.true.sum() / truth.sum()]
                )
    rows, lines = pd.concat(found), []
    for low, high in pairwise(SIZES):
        own = rows[(rows.volume_mm3 >= low) & (rows.volume_mm3 < high)]
        expected = np.average(own.expected_false_share, weights=own.n_voxels)
        shares = expected, 1 - own.true.sum() / own.n_voxels.sum(), np.mean(own.true == 0)
        lines.append([f"{low} to {high}", len(own), *(f"{share:.0%}" for share in shares)])
    print_table(["mm³", "Clusters", "Expected false", "False", "Wholly false clusters"], lines)
    lines = [[size, *(f"{m:.1%}" for m in np.mean(own, axis=0))] for size, own in rates.items()]
    print_table(["--min-cluster-size", "False among the active", "Planted voxels found"], lines)


def nilearns_clusters(one, is_true):
    """Return the clusters of nilearn's own all-resolutions inference, at 0.025 for each sign."""
    mask, rows = nib.Nifti1Image(one.mask.astype("u1"), one.affine), []
    for sign in (1, -1):
        image = one._replace(values=sign * one.values).image()
        groups, count = label(image.get_fdata() > FIXED_THRESHOLD)
        shares = cluster_level_inference(image, mask, FIXED_THRESHOLD, 0.025).get_fdata()
        sums = (np.bincount(groups.ravel(), w.ravel())[1:] for w in (one.mask, is_true, shares))
        sizes, true, guaranteed = sums
        rows += zip(sizes, true * (sign > 0), guaranteed / sizes, strict=True) if count else []
    return pd.DataFrame(rows, columns=["n_voxels", "true", "min_true_share"], dtype=float)


def guarantee_scores(one, truth, resample):
    """Return, for us and for nilearn, whether a cluster is overstated, and four counts of truth."""
    moved, planted_part = (on_grid(m, resample)[0] for m in (one, one._replace(values=truth)))
    is_true = planted_part.volume()
    ours = with_truth(*fitted(one, resample, statistic="z"), is_true)
    scores = []
    for rows in (ours, nilearns_clusters(moved, is_true)):
        claimed = rows.min_true_share * rows.n_voxels
        counts = rows.true[claimed > 0].sum(), rows.true.sum(), claimed.sum(), is_true.sum()
        scores.append([any(claimed > rows.true + 1e-6), *counts])
    return np.transpose(scores)


def guarantee():
    """In a null map, any guarantee above zero is an overstatement."""
    lines = []
    for (grid, resample), share in product(GRIDS.items(), (0, 0.05, 0.2)):
        count, by_study = (2 if share else 8) * REPEATS // (2 if resample else 1), []
        for _, study in each_study():
            empty = ((one, 0 * one.values) for one in nulls(study, count, 0))
            maps = planted(study, share, count, 0) if share else empty
            by_study.append(np.mean([guarantee_scores(*m, resample) for m in maps], axis=0))
        wrong, covered, found, claimed, true = np.mean(by_study, axis=0)
        worst = np.max(by_study, axis=0)[0]
        cells = [shown(covered / found, ".0%"), shown(claimed / true, ".0%")] if share else ["", ""]
        lines.append(
            [grid, f"{share:.0%}", 4 * count, *(shown(w, ".1%") for w in (wrong, worst)), *cells]
        )
    print("Cells give ours / nilearn's.\n")
    header = ["Grid", "Active", "Maps", "Overstated", "In the worst study"]
    print_table([*header, "Found truth in guaranteed clusters", "Truth guaranteed"], lines)


def dual_regression_maps():
    folder = real_data() / "retest"
    files = {"in_file": "run-1_bold", "group_maps": "run-4_melodic_IC", "mask_file": "mask"}
    node = DualRegression(**{k: folder / f"{name}.nii.gz" for k, name in files.items()}, smooth=6)
    with tempfile.TemporaryDirectory() as scratch:
        return read(node.run(cwd=scratch).outputs.maps_file)


def resampling():
    """The active volume and the highest peak at 2 mm, as shares of those on a map's own grid."""
    speech, lines = read("task/speech_zstat"), []
    for title, maps, name, inputs in (
        ("z, 3 mm", speech, "zstat1", {}),
        ("z, 3 mm, `--fdr 0.05`", speech, "zstat1", {"fdr": 0.05}),
        ("z, 3 mm, `--spatial`", speech, "zstat1", {"spatial": True}),
        ("z, 4 mm", read("task/flanker_cope1_zstat"), "zstat1", {}),
        ("z, 3 mm, oblique", read("retest/fwhm-0_zstat"), "zstat1", {}),
        ("Unknown statistic, 3 mm", speech, "map", {}),
        ("Dual regression, 3 mm", dual_regression_maps(), "dr_stage2_subject00000", {}),
        ("ICA, 4 mm", read("melodic_subject/melodic_IC"), "melodic_IC", {}),
    ):
        kept = []
        for one in maps:
            own, moved = (fitted(one, resample, name, **inputs)[0] for resample in GRIDS.values())
            if len(own):
                peak = moved.peak_value.abs().max() / own.peak_value.abs().max()
                kept.append([moved.volume_mm3.sum() / own.volume_mm3.sum(), peak])
        cells = (f"{np.median(k):.0%} ({k.min():.0%} to {k.max():.0%})" for k in np.transpose(kept))
        lines.append([title, len(kept), *cells])
    print_table(["Maps", "Number", "Volume: median (range)", "Highest peak"], lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (against_nilearn, false_shares, guarantee, resampling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name in parser.parse_args().only:
        parts[name]()
