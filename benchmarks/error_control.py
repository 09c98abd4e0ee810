"""False discoveries against Benjamini-Hochberg, pure noise, and agreement with FSL MELODIC.

Discoveries are scored on 100 maps of each of the paper's 24 conditions (`common.CONDITIONS`). A
shifted map is the same map times 1.3, plus 0.5, which changes nothing for the free fit. Pure noise
ranges from white to an FWHM of 4.7 voxels, and from 10,000 to 216,000 voxels.
"""

from common import CONDITIONS, MODELS, draw, print_table, real_data  # isort: split

import warnings

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.stats import false_discovery_control, norm

from bids_mixmod import ConvergenceWarning, fit_mixture

Q, REPEATS = 0.05, 100


def rate_and_power(kept, truth):
    return np.sum(kept & ~truth) / max(kept.sum(), 1), np.sum(kept & truth) / truth.sum()


def discoveries():
    rows = []
    for number, (name, weights, snr) in enumerate(CONDITIONS):
        scores = []
        for repeat in range(REPEATS):
            values, truth = draw([1, number, repeat], weights, snr)
            low, high = fit_mixture(values).fdr_cutoffs(Q)
            # The fit standardises, so shifting and widening changes nothing for it.
            kept = [(values < low) | (values > high)]
            kept += [
                false_discovery_control(2 * norm.sf(abs(z))) <= Q
                for z in (values, 0.5 + 1.3 * values)
            ]
            scores.append([rate_and_power(k, truth) for k in kept])
        cells = [f"{rate:.3f} / {power:.2f}" for rate, power in np.mean(scores, axis=0)]
        rows.append([name, f"{1 - weights[0]:.0%}", snr, *cells])
    print_table(
        ["Dataset", "Active", "SNR", "bgim, either null", "BH, true null", "BH, shifted null"], rows
    )


def pure_noise():
    rows = []
    for name, shape, sigma in (
        ("White, 10,000 voxels", (10_000,), 0),
        ("White, 216,000 voxels", (60, 60, 60), 0),
        ("FWHM 3 voxels, 216,000 (8,000 resels)", (60, 60, 60), 3 / 2.355),
        ("FWHM 4.7 voxels, 216,000 (2,000 resels)", (60, 60, 60), 2),
        ("FWHM 4.7 voxels, 125,000 (1,200 resels)", (50, 50, 50), 2),
        ("FWHM 4.7 voxels, 48,000 (460 resels)", (40, 40, 30), 2),
    ):
        marked = []
        for seed in range(50):
            noise = gaussian_filter(
                np.random.default_rng(seed).normal(size=shape), sigma, mode="wrap"
            )
            fits = [fit_mixture(noise, model) for model in (*MODELS, "melodic")]
            marked.append([np.mean(fit.predict_proba(noise)[:, 0] < 0.5) for fit in fits])
        rows.append([name, *(f"{m.mean():.2%} ({m.max():.1%})" for m in np.array(marked).T)])
    print_table(["Noise", *MODELS, "melodic"], rows)


def against_fsl():
    folder = real_data() / "melodic_subject"
    maps, fsl = (
        nib.load(folder / f"{n}.nii.gz").get_fdata().T for n in ("melodic_IC", "fsl_thresholded")
    )
    rows = []
    for model in ("melodic", "ggm", "bgim"):
        dice = []
        for volume, kept in zip(maps, fsl, strict=True):
            values, theirs = volume[volume != 0], kept[volume != 0] != 0
            ours = fit_mixture(values, model).predict_proba(values)[:, 0] < 0.5
            dice.append(2 * np.sum(ours & theirs) / (ours.sum() + theirs.sum()))
        rows.append([f"`{model}`", f"{np.median(dice):.3f}", f"{min(dice):.3f}"])
    print_table(["Model", "Median Dice", "Lowest"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    discoveries()
    pure_noise()
    against_fsl()
