"""Dual regression of real runs, beside the same analysis put together from nilearn.

Three task runs are regressed on MELODIC's 30 components of the other, which include its artefacts.
The usual cleaning is 6 mm smoothing and a 100 s high-pass. Dice is between runs, and r is over the
90 z maps. Bright volumes are the first three, made 30, 10 and 3% too bright. nilearn's smoothing
ignores the mask, so it agrees best without smoothing.

Eight ABIDE networks are then regressed on three resting runs of 50 volumes.
"""

from common import group_maps, print_table, real_data  # isort: split

import tempfile
import warnings
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from nilearn.image import resample_to_img, smooth_img

from bids_mixmod import fit_mixture
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.dual_regression import dual_regression
from bids_mixmod.analysis.group_maps import GroupMaps
from bids_mixmod.analysis.metrics import flags_of, read_metrics
from bids_mixmod.analysis.segment_files import segment_file
from bids_mixmod.images.map_statistic import DUAL_REGRESSION
from bids_mixmod.settings import Settings

import studies

RETEST = real_data() / "retest"
MAPS, MASK = RETEST / "run-1_melodic_IC.nii.gz", RETEST / "mask.nii.gz"
BRAIN = nib.load(MASK).get_fdata() > 0
PAPER = {"smooth": 6, "high_pass": 100}
#: How much brighter than the rest the first volumes are made.
EXCESS = np.array([0.3, 0.1, 0.03])


def analyse(bold, maps, mask, folder, table=None, **cleaning):
    """Return a run's z maps, their positive voxels and their metrics."""
    run = CleanRun(bold, Settings(**cleaning), mask, table, repetition_time=2)
    z = dual_regression(run, GroupMaps(maps), folder)["maps"]
    stats = [DUAL_REGRESSION] * nib.load(z).shape[3]
    files = segment_file(z, None, Settings(), stats, folder)
    positive = nib.load(files["labels"]).get_fdata() == 2
    return nib.load(z).get_fdata(), positive, read_metrics(files["metrics"])


def by_nilearn(bold, first, smooth=None, high_pass=None):
    """Return the (voxels, maps) z scores. Its smoothing ignores the mask."""
    data = smooth_img(bold, smooth).get_fdata()[BRAIN][:, first:]
    maps = nib.load(MAPS).get_fdata()[BRAIN]
    courses = np.linalg.lstsq(np.c_[maps, np.ones(len(maps))], data, rcond=None)[0][:-1].T
    design = make_first_level_design_matrix(
        2.0 * np.arange(len(courses)),
        add_regs=courses - courses.mean(axis=0),
        drift_model=high_pass and "cosine",
        high_pass=1 / high_pass if high_pass else 0,
    ).to_numpy()
    fitted = run_glm(data.T, design, noise_model="ols")
    contrasts = np.eye(design.shape[1])[: maps.shape[1]]
    return np.array([compute_contrast(*fitted, c, "t").z_score() for c in contrasts]).T


def changed(run, folder, volumes, brightened):
    image = nib.load(RETEST / f"run-{run}_bold.nii.gz")
    data = image.get_fdata(dtype=np.float32)[..., :volumes]
    if brightened:
        # Fluid is brightest, and relaxes most slowly.
        mean = data.mean(axis=3, keepdims=True)
        data[..., :3] *= 1 + EXCESS * mean / np.median(mean[BRAIN])
    nib.Nifti1Image(data, image.affine).to_filename(folder / "bold.nii")
    return folder / "bold.nii"


def correlations(first, second):
    return [np.corrcoef(a, b)[0, 1] for a, b in zip(first.T, second.T, strict=True)]


def summary(rows):
    flagged = sum("nearly_empty" in flags_of(row) for row in rows)
    return f"{flagged} of {len(rows)}", f"{np.median([row['noise_sd'] for row in rows]):.1f}"


def retest(folder):
    task = nib.load(RETEST / "fwhm-6_zstat.nii.gz").get_fdata()[BRAIN].sum(axis=1)
    likeness = np.corrcoef(task, nib.load(MAPS).get_fdata()[BRAIN].T)[0, 1:]
    network = np.argmax(likeness)
    marks = folder / "confounds.tsv"
    marks.write_text("non_steady_state_outlier00\n" + "1\n" * 3 + "0\n" * 201)
    reference = {}
    for name, volumes, bright, table, cleaning in (
        ("6 mm and 100 s", 204, False, None, PAPER),
        ("The same, three bright volumes unmarked", 204, True, None, PAPER),
        ("The same, marked in the table", 204, True, marks, PAPER),
        ("6 mm and 100 s, first 50 volumes", 50, False, None, PAPER),
        ("Not smoothed or filtered", 204, False, None, {}),
    ):
        found, rows, agreement, kept = [], [], [], []
        for run in (2, 3, 4):
            bold = changed(run, folder, volumes, bright)
            z, positive, own = analyse(bold, MAPS, MASK, folder, table, **cleaning)
            peer = by_nilearn(bold, 3 if table else 0, **cleaning)
            agreement += correlations(z[BRAIN], peer)
            kept += correlations(z[BRAIN], reference.setdefault(run, z[BRAIN]))
            found.append(positive[..., network])
            rows += own
        dice = [studies.dice(a, b) for a, b in combinations(found, 2)]
        spans = (f"{min(v):.2f} to {max(v):.2f}" for v in (dice, kept, agreement))
        yield name, *spans, *summary(rows)


def rest(folder):
    mask = real_data() / "templates/tpl-MNI152NLin6Asym_res-02_desc-brain_mask.nii.gz"
    group_maps().to_filename(maps := folder / "maps.nii")
    rows, heights, held = [], [], []
    for bold in sorted(real_data().glob("rest/*_bold.nii.gz")):
        z, _, own = analyse(bold, maps, mask, folder)
        brain = z.any(axis=3)
        group = resample_to_img(maps, bold, "linear").get_fdata()[brain].T
        for values, template, row in zip(z[brain].T, group, own, strict=True):
            core = np.median(values[template > np.percentile(template, 95)])
            heights.append((core - row["noise_mean"]) / row["noise_sd"])
            held.append(
                np.mean(fit_mixture(values, statistic="z").predict_proba(values)[:, 0] < 0.5)
            )
        rows += own
    sparse = [row for row in rows if row["fraction_positive"] < 0.005]
    unflagged = sum("nearly_empty" not in flags_of(row) for row in sparse)
    yield (
        *summary(rows),
        f"{unflagged} of {len(sparse)}",
        f"{np.median(heights):.1f}",
        f"{np.median(held):.0%}",
    )


def main():
    warnings.simplefilter("ignore")
    shared = "Flagged nearly_empty", "Noise SD"
    with tempfile.TemporaryDirectory() as name:
        header = "Runs", "Dice of the task network", "r with row 1", "r with nilearn", *shared
        print_table(header, list(retest(Path(name))))
        header = (
            *shared,
            "Under 0.5% active, not so flagged",
            "Network, in noise SDs",
            "Active if held",
        )
        print_table(header, list(rest(Path(name))))


if __name__ == "__main__":
    main()
