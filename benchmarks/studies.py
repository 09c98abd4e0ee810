"""Real maps, and tests with a known truth that are made from them."""

from common import real_data  # isort: split

from functools import cache
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter

#: The constants of the z model were chosen on the first half alone. The two flanker contrasts
#: share their participants, and so stay together.
STUDIES = {
    "tuning": ("flanker_cope1_effects", "flanker_cope3_effects"),
    "held out": ("faces_effects", "speech_zstat"),
}
PLANTED_HEIGHT, PATCH_SD_MM = 3.5, 8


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


def nulls(study, count, seed):
    """Yield group maps in which nothing is active: residuals with random signs."""
    group, rng = participants(study), np.random.default_rng([seed, *study.encode()])
    residuals = group.values - group.values.mean(axis=0)
    for _ in range(count):
        signs = rng.choice([-1, 1], (len(residuals), 1))
        while abs(signs.sum()) == len(residuals):  # Equal signs give a map of zeros.
            signs = rng.choice([-1, 1], (len(residuals), 1))
        yield one_sample(group._replace(values=signs * residuals))


def planted(study, share, count, seed):
    """Yield nulls with activation added to a `share` of the voxels, each with those voxels."""
    rng = np.random.default_rng([seed, round(100 * share), *study.encode()])
    for null in nulls(study, count, seed + 1):
        sigmas = PATCH_SD_MM / nib.affines.voxel_sizes(null.affine)
        field = gaussian_filter(rng.normal(size=null.mask.shape), sigmas)[null.mask]
        truth = field > np.quantile(field, 1 - share)
        yield null._replace(values=null.values + PLANTED_HEIGHT * truth), truth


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
