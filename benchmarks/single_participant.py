"""One participant's z maps of designs that never took place: bgim beside Benjamini-Hochberg.

A condition of random blocks is added to the model of each of four real runs of one person, which
nilearn fits with AR(1) noise. Twelve such designs for each run give 48 nulls.
"""

from common import print_table, real_data  # isort: split

import warnings

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from nilearn.maskers import NiftiMasker
from scipy import stats

from bids_mixmod import segment_img

Q, DESIGNS, REPETITION_TIME = 0.05, 12, 2.0
#: The made-up condition has this many blocks, of this many seconds.
BLOCKS, BLOCK_SECONDS = 10, 12


def null_maps(fwhm):
    """Yield z maps of random blocks. The real task and the motion are in the model too."""
    folder, rng = real_data() / "retest", np.random.default_rng(0)
    masker = NiftiMasker(folder / "mask.nii.gz", smoothing_fwhm=fwhm).fit()
    for run in range(1, 5):
        data = masker.transform(folder / f"run-{run}_bold.nii.gz")
        times = REPETITION_TIME * np.arange(len(data))
        task, motion = (pd.read_table(folder / f"run-{run}_{k}.tsv") for k in ("events", "motion"))
        for _ in range(DESIGNS):
            onsets = rng.choice(
                np.arange(0, times[-1] - BLOCK_SECONDS, BLOCK_SECONDS), BLOCKS, False
            )
            blocks = pd.DataFrame(
                {"onset": onsets, "duration": BLOCK_SECONDS, "trial_type": "none"}
            )
            events = pd.concat([task, blocks])
            design = make_first_level_design_matrix(times, events, add_regs=motion)
            fit = run_glm(data, design.to_numpy(), noise_model="ar1")
            contrast = compute_contrast(*fit, (design.columns == "none") * 1.0)
            yield masker.inverse_transform(contrast.z_score())


def scores(image):
    z = image.get_fdata()[image.get_fdata() != 0]
    theirs = stats.false_discovery_control(2 * stats.norm.sf(abs(z))) <= Q
    image.set_filename("sub-01_zstat.nii.gz")  # The name decides the rule; no file is written.
    clusters = segment_img(image, statistic="z").clusters
    return (
        bool(segment_img(image, statistic="z", fdr=Q).clusters),
        theirs.any(),
        sum(row["n_voxels"] for row in clusters) > 0.01 * z.size,
        theirs.mean() > 0.01,
        any(row["min_true_share"] for row in clusters),
        any(row["min_true_share"] * row["n_voxels"] > 10 for row in clusters),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, fwhm in {"Unsmoothed": None, "6 mm": 6}.items():
        found = list(map(scores, null_maps(fwhm)))
        shares = [f"{share:.0%}" for share in np.mean(found, axis=0)]
        rows.append(
            [name, len(found), " / ".join(shares[:2]), " / ".join(shares[2:4]), *shares[4:]]
        )
    print("Cells give bgim / BH.\n")
    header = ["Runs", "Maps", "With a discovery", "With over 1% marked", "With a guarantee"]
    print_table([*header, "Of over 10 voxels"], rows)
