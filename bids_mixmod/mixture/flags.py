"""What each flag of a doubtful fit means, and what a user can do about it."""

from typing import NamedTuple


class Advice(NamedTuple):
    """What a flag means, and what to do."""

    meaning: str
    remedy: str


FLAGS = {
    "not_converged": Advice(
        "The iteration stopped before it reached a fixed point.",
        "Use bgim, or raise max_iter in Python. For melodic this is common and needs no "
        "action: it stops at a fixed limit to match FSL.",
    ),
    "noise_minority": Advice(
        "The Gaussian holds under half of the voxels, so it may not be the noise.",
        "Check the mask and the histogram; use bgim with the default start.",
    ),
    "non_monotone": Advice(
        "The active values are not two outer half-lines, so the cut-offs do not describe them.",
        "Use bgim, or go by the posterior maps and not by the cut-offs.",
    ),
    "thresholded": Advice(
        "The input looks already thresholded or cut at zero: it has no noise to fit.",
        "Fit the unthresholded, signed map.",
    ),
    "poor_fit": Advice(
        "The fitted distribution is far from the histogram.",
        "Look at the histogram: the map may not be Gaussian noise plus activation.",
    ),
    "indistinct": Advice(
        "One wider Gaussian would put about as many voxels beyond a cut-off, so they may be noise.",
        "Small or very smooth noise maps do this. Check that the noise SD suits the statistic.",
    ),
    "bounded": Advice(
        "Left free, a tail took over part of the noise, so it was held outside the noise.",
        "The noise is not quite Gaussian. Check the mask, and the cut-offs on the histogram.",
    ),
    "wild_values": Advice(
        "A few voxels lie absurdly far out. They were left out of the fit and count as active.",
        "Look at them: they are usually artefacts to mask out.",
    ),
    "fsl_would_switch": Advice(
        "The noise weight is below 0.4 or above 0.999, where FSL MELODIC changes to another model.",
        "Do not expect FSL's threshold for this map; compare with bgim.",
    ),
    "empty": Advice(
        "No finite, non-zero value lies in the mask. The outputs are zero.",
        "Check the map and its mask.",
    ),
    "too_few_voxels": Advice(
        "There are too few voxels to fit. The outputs are zero.",
        "Check the mask, fit the unthresholded map, or choose a finer resolution.",
    ),
    "constant": Advice(
        "All values are equal. The outputs are zero.",
        "Give a statistical map, not a mask.",
    ),
    "unfittable": Advice(
        "The values could not be fitted. The outputs are zero.",
        "Look at the map, and keep standardisation on.",
    ),
    "off_center": Advice(
        "The noise is centred more than one noise SD from zero. Active means far from that centre.",
        "Check that this is an unthresholded z, t or ICA map, not an F, p or amplitude map.",
    ),
    "raw_effect": Advice(
        "The file's name or header says that this is a raw effect. Its noise differs from voxel "
        "to voxel, and noisy regions pass for activation.",
        "Fit the matching z or t map.",
    ),
    "no_background": Advice(
        "The fitted voxels fill nearly the whole image, so the background is fitted as noise.",
        "Give a brain mask.",
    ),
}
