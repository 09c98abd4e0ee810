"""Real maps, and tests with a known truth that are made from them."""

from common import real_data  # isort: split

from functools import cache
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

from bids_mixmod.images.grid import MNI_WORLD, Grid
from bids_mixmod.images.smoothness import estimate_smoothness

#: The constants of the z model were chosen on the first half alone. The two flanker contrasts
#: share their participants, and so stay together.
STUDIES = {
    "tuning": ("flanker_cope1_effects", "flanker_cope3_effects"),
    "held out": ("faces_effects", "speech_zstat"),
}
PLANTED_HEIGHT, PATCH_SD_MM = 3.5, 8
#: The height of planted networks, in noise SDs.
SNR = 2
FWHM_PER_SD = np.sqrt(8 * np.log(2))


class Map(NamedTuple):
    """The values inside a mask."""

    values: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    dof: float | None = None  #: of a t map

    @property
    def z(self):
        """The values as z scores, by SciPy."""
        return self.values if self.dof is None else t_as_z(self.values, self.dof)

    def volume(self):
        """Return the whole image's array."""
        full = np.zeros(self.mask.shape)
        full[self.mask] = self.values
        return full

    def image(self):
        return nib.Nifti1Image(self.volume(), self.affine)

    @property
    def grid(self):
        return Grid(self.mask.shape, self.affine, MNI_WORLD)


def smoothness(one):
    return estimate_smoothness(one.volume().ravel("F"), one.mask.ravel("F"), one.grid)


def dice(first, second):
    return 2 * np.sum(first & second) / max(first.sum() + second.sum(), 1)


def correlations(first, second):
    """Return the |r| of each map in `first` with each in `second`."""
    return np.abs(np.corrcoef(first, second)[: len(first), len(first) :])


def matched(first, second):
    """Return the |r| of each pair in the best one-to-one match."""
    sizes = correlations(first, second)
    return sizes[linear_sum_assignment(sizes, maximize=True)]


def false_share(signs, truth):
    """Return the share of discoveries that are false. One with the wrong sign is.

    `truth` has the sign of each voxel's effect, or is a mask of a positive one.
    """
    return np.sum((signs != 0) & (signs != truth)) / max(np.count_nonzero(signs), 1)


def scored(signs, truth):
    """Return the `false_share` and the power."""
    return false_share(signs, truth), np.sum(signs * truth > 0) / np.count_nonzero(truth)


def cell(scores):
    """Return the mean of some results of `scored`, or a single one, as FDR/power."""
    false, power = np.mean(np.atleast_2d(scores), axis=0)
    return f"{false:.3f}/{power:.2f}"


def benjamini_hochberg(z, q):
    """Return the sign of each discovery in a z map, by two-sided p values."""
    return np.sign(z) * (stats.false_discovery_control(2 * stats.norm.sf(abs(z))) <= q)


def auc(score, truth, reach=0.05):
    """Return the normalised area under the ROC curve, up to a false positive rate of `reach`."""
    _, ranks = np.unique(-score, return_inverse=True)
    hits, false = (
        np.append(0, np.cumsum(np.bincount(ranks, t))) / t.sum() for t in (truth, ~truth)
    )
    return np.interp(np.linspace(0, reach, 2001), false, hits).mean()


def noise(mask, fwhm, rng):
    """Return Gaussian noise of unit variance, smoothed to `fwhm` voxels."""
    field = gaussian_filter(rng.normal(size=mask.shape), fwhm / FWHM_PER_SD, mode="wrap")
    return field[mask] / field.std()


def t_as_z(t, dof):
    return np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof))


def read(name, dof=None):
    """Return each volume of a file as a map."""
    image = nib.load(real_data() / (name if "." in name else f"{name}.nii.gz"))
    volumes = np.moveaxis(image.get_fdata().reshape(*image.shape[:3], -1), -1, 0)
    masks = np.isfinite(volumes) & (volumes != 0)
    return [Map(v[m], m, image.affine, dof) for v, m in zip(volumes, masks, strict=True)]


@cache
def participants(study):
    """Return a study's (participants, voxels) values in the voxels that all of them have."""
    maps = read(f"task/{study}")
    mask = np.all([one.mask for one in maps], axis=0)
    return Map(np.array([one.volume()[mask] for one in maps]), mask, maps[0].affine)


def one_sample(group):
    """Return the z map of a one-sample t test."""
    t = stats.ttest_1samp(group.values, 0).statistic
    return group._replace(values=t_as_z(t, len(group.values) - 1))


def flipped_residuals(group, rng):
    """Return the participants' values less their mean, each participant with a random sign."""
    residuals = group.values - group.values.mean(axis=0)
    signs = rng.choice([-1, 1], (len(residuals), 1))
    while abs(signs.sum()) == len(residuals):  # Equal signs give a map of zeros.
        signs = rng.choice([-1, 1], (len(residuals), 1))
    return signs * residuals


def nulls(study, count, seed):
    """Yield group maps in which nothing is active: residuals with random signs."""
    group, rng = participants(study), np.random.default_rng([seed, *study.encode()])
    for _ in range(count):
        yield one_sample(group._replace(values=flipped_residuals(group, rng)))


def patches(one, share, rng):
    """Return which voxels lie in smooth, random patches that cover a `share` of the mask."""
    sigmas = PATCH_SD_MM / nib.affines.voxel_sizes(one.affine)
    field = gaussian_filter(rng.normal(size=one.mask.shape), sigmas)[one.mask]
    return field > np.quantile(field, 1 - share)


def planted(study, share, count, seed):
    """Yield nulls with activation added to a `share` of the voxels, each with those voxels."""
    rng = np.random.default_rng([seed, round(100 * share), *study.encode()])
    for null in nulls(study, count, seed + 1):
        truth = patches(null, share, rng)
        yield null._replace(values=null.values + PLANTED_HEIGHT * truth), truth


def graded(group, share):
    """Return an effect with the shape of a study's own: a few peaks on broad, low shoulders.

    It is the root of how far the size of mean over SD exceeds the cut that keeps this `share`.
    """
    ratios = group.values.mean(axis=0) / group.values.std(axis=0)
    excess = np.maximum(abs(ratios) - np.quantile(abs(ratios), 1 - share), 0)
    return np.sign(ratios) * np.sqrt(excess)


def with_effect(study, kind, share, height, count, seed):
    """Yield the z maps of participants who gain a `graded` or an `even` effect, with its signs.

    The effect covers a `share` of the voxels. `height` is its mean size there, in standard errors.
    """
    group = participants(study)
    rng = np.random.default_rng([seed, round(100 * share), *f"{kind}{study}".encode()])
    errors = stats.sem(group.values)
    for _ in range(count):
        shape = graded(group, share) if kind == "graded" else 1.0 * patches(group, share, rng)
        effect = height * errors * shape / abs(shape[shape != 0]).mean()
        values = flipped_residuals(group, rng) + effect
        yield one_sample(group._replace(values=values)), np.sign(effect)


def top(one):
    """Return a map's highest 5% as its values."""
    return one._replace(values=one.values > np.quantile(one.values, 0.95))


@cache
def networks(step):
    """Return those of the eight group ICA maps, at every `step`th voxel of 2 mm."""
    found = []
    for (one,) in (read(f"group_ica/component{k}") for k in range(1, 9)):
        volume = one.volume()[::step, ::step, ::step]
        found.append(top(Map(volume[volume != 0], volume != 0, one.affine * [step, step, step, 1])))
    return found


def subject_networks():
    """Return those of one participant's ICA maps, which are more ragged."""
    return [top(one) for one in read("melodic_subject/melodic_IC")]


def in_noise(seed, truths, fwhm, height=SNR):
    """Yield each map times `height` plus Gaussian noise, with where it was positive."""
    rng = np.random.default_rng([seed, fwhm])
    for one in truths:
        values = height * one.values + noise(one.mask, fwhm, rng)
        yield one._replace(values=values), one.values > 0


def moved(region, to):
    """Return a region at the voxels of another map."""
    return resample_from_to(region.image(), (to.mask.shape, to.affine), 0).get_fdata()[to.mask] > 0


def task_maps():
    """Return the real z and t maps, by half and by study."""
    glm = [*read("glm/fsl_zstat1"), *read("glm/fsl_zstat2"), *read("glm/spmT_0001", 98)]
    glm += [*read("glm/box_0b_vs_1b.hdr", 14), read("glm/afni_saccade_5d", 22)[1]]
    groups = {half: [one_sample(participants(s)) for s in STUDIES[half]] for half in STUDIES}
    return {
        "tuning": {
            "glm": glm,
            "flanker": [*read("task/flanker_cope1_zstat"), *read("task/flanker_cope2_zstat")],
            "flanker, group": groups["tuning"],
        },
        "held out": {
            "single": [
                *read("task/single/fsl_course_zstat2"),
                *read("task/single/spm_auditory_t", 84),
            ],
            "retest": [*read("retest/fwhm-0_zstat"), *read("retest/fwhm-6_zstat")],
            "speech": read("task/speech_zstat"),
            "faces and speech, group": groups["held out"],
        },
    }


def ica_maps():
    """Return the real volumes of ICA, by half and by study."""
    group = [one for k in range(1, 9) for one in read(f"group_ica/component{k}")]
    runs = [one for k in range(1, 5) for one in read(f"retest/run-{k}_melodic_IC")]
    return {
        "tuning": {"group ICA": group, "subject ICA": read("melodic_subject/melodic_IC")},
        "held out": {"retest ICA": runs},
    }
