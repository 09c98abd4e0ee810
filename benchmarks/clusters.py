"""Tables of clusters on real maps: against nilearn, and their expected shares of false voxels."""

from common import print_table  # isort: split

import logging
import tempfile
import warnings
from itertools import pairwise
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.reporting import get_clusters_table
from scipy.ndimage import label

from bids_mixmod.interfaces import BGIM

from studies import STUDIES, ica_maps, planted, task_maps

SIZES = (0, 100, 300, 1000, np.inf)
REPEATS = 25


def fitted(one, **inputs):
    """Return a map's table of clusters and its thresholded image."""
    with tempfile.TemporaryDirectory() as folder:
        one.image().to_filename(path := Path(folder, "map.nii"))
        outputs = BGIM(in_file=path, **inputs).run(cwd=folder).outputs
        image = nib.load(outputs.thresholded_file)
        rows = pd.read_csv(outputs.clusters_file, sep="\t")
        return rows, nib.Nifti1Image(image.get_fdata(), image.affine)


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
    for study in (study for half in STUDIES.values() for study in half):
        for one, truth in planted(study, 0.05, REPEATS, 0):
            rows, image = fitted(one, statistic="z")
            values, is_true = image.get_fdata(), one._replace(values=truth).volume() > 0
            groups = {"positive": label(values > 0)[0], "negative": label(values < 0)[0]}
            voxels = nib.affines.apply_affine(np.linalg.inv(one.affine), rows[list("xyz")])
            rows["true"] = [
                is_true[groups[sign] == groups[sign][tuple(voxel)]].sum() * (sign == "positive")
                for sign, voxel in zip(rows.sign, np.rint(voxels).astype(int), strict=True)
            ]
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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    against_nilearn()
    false_shares()
