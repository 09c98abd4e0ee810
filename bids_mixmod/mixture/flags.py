"""What each flag of a doubtful fit means, and what a user can type next."""

from typing import NamedTuple


class Advice(NamedTuple):
    """What a flag means, and what to do."""

    meaning: str
    remedy: str


_MASKED = "bids-mixmod-fit MAP --mask MASK -o NEW"
_SIGNED = "bids-mixmod-fit Z_OR_T_MAP -o NEW"
_STRICTER = "--fdr 0.05 --overwrite"
_SAY_WHICH = (
    "If this is a test's z or t map, and no ICA or dual regression map, run with --statistic z "
    "--overwrite, or --statistic t --dof N --overwrite."
)
_NO_SIGN = "It has no sign and no Gaussian noise, so do not use this result."

FLAGS = {
    "not_converged": Advice(
        "The iteration stopped before it reached a fixed point.",
        "Compare with --model bgim gim, or set max_iter=5000 in Python. For melodic this is "
        "common and needs no action: it stops at a fixed limit to match FSL.",
    ),
    "noise_minority": Advice(
        "The Gaussian holds under half of the voxels, so it may not be the noise.",
        f"Check the mask and the histogram. {_SAY_WHICH}",
    ),
    "mostly_active": Advice(
        "Over half of this z or t map is active. That is right only if its noise is N(0, 1).",
        "For the strongest part, run with --threshold 0.99 --overwrite. If the map was scaled, run "
        "with --statistic unknown --overwrite.",
    ),
    "narrow_noise": Advice(
        "This z or t map is under half as wide as N(0, 1), so activation may be missed. It may "
        "have been smoothed or scaled, or include background.",
        "Fit the map as its test gave it, or run with --statistic unknown --overwrite.",
    ),
    "non_monotone": Advice(
        "Some values between the cut-offs are active, or some beyond them are not.",
        "Go by the posterior maps and not by the cut-offs, or run with --model bgim.",
    ),
    "thresholded": Advice(
        "The input looks already thresholded or cut at zero: it has no noise to fit.",
        f"Fit the unthresholded, signed map: {_SIGNED}.",
    ),
    "not_z": Advice(
        "The map is called z or t, but its values are far too narrow, wide or shifted for that. "
        "Its noise was estimated from the map, and not taken as N(0, 1).",
        "Check how the file was scaled. If it is as intended, run with --statistic unknown "
        "--overwrite.",
    ),
    "no_dof": Advice(
        "The degrees of freedom of this t map are not known, so it was taken as z. With fewer "
        "than about 30, noise passes for activation.",
        "Run with --dof N --overwrite, or add DegreesOfFreedom to the map's sidecar.",
    ),
    "f_map": Advice(
        "This is an F map, or the z score of one. It has no signed activation, so do not use this "
        "result.",
        f"Fit the map of each single contrast: {_SIGNED}.",
    ),
    "chi_square_map": Advice(
        f"This is a chi-square map. {_NO_SIGN}",
        f"Fit the map of each single contrast: {_SIGNED}.",
    ),
    "p_map": Advice(
        f"This is a p map. {_NO_SIGN}",
        f"Fit the statistic that it came from: {_SIGNED}.",
    ),
    "unsigned": Advice(
        "No value is negative, as in an F or chi-square map, or one that was cut at zero. There is "
        "no Gaussian noise, so do not use this result.",
        f"Fit a signed map: {_SIGNED}.",
    ),
    "poor_fit": Advice(
        "The fitted distribution is far from the histogram: the map may not be Gaussian noise "
        "plus activation.",
        f"Look at the histogram. If background is in it, run {_MASKED}.",
    ),
    "indistinct": Advice(
        "One wider Gaussian would put about as many voxels beyond a cut-off, so they may be noise.",
        f"{_SAY_WHICH} Otherwise use {_STRICTER}.",
    ),
    "weak_evidence": Advice(
        "For a map this smooth, noise alone can make such tails. The active voxels may be noise.",
        f"{_SAY_WHICH} Otherwise use {_STRICTER}.",
    ),
    "high_fdr": Advice(
        "By the fit's own estimate, over 30% of the active voxels are noise.",
        f"Run with {_STRICTER}.",
    ),
    "bounded": Advice(
        "In a first fit, a tail took over part of the noise. The fit was repeated with that tail "
        "kept away from the noise.",
        f"Check the cut-offs on the histogram. {_SAY_WHICH}",
    ),
    "wild_values": Advice(
        "A few voxels lie absurdly far out. They were left out of the fit and count as active.",
        f"They are usually artefacts. Mask them out: {_MASKED}.",
    ),
    "fsl_would_switch": Advice(
        "The noise weight is below 0.4 or above 0.999, where FSL MELODIC changes to another model.",
        "Do not expect FSL's threshold for this map. Compare with --model bgim.",
    ),
    "empty": Advice(
        "No finite, non-zero value lies in the mask. The outputs are zero.",
        "Check the map, and the mask that --dry-run names.",
    ),
    "too_few_voxels": Advice(
        "There are too few voxels to fit. The outputs are zero.",
        "Fit the unthresholded map, check the mask that --dry-run names, or run with "
        "--resolution native.",
    ),
    "constant": Advice(
        "All values are equal. The outputs are zero.",
        f"Give a statistical map, not a mask: {_SIGNED}.",
    ),
    "unfittable": Advice(
        "The values could not be fitted. The outputs are zero.",
        "Run with --model bgim, and in Python keep standardize=True.",
    ),
    "off_center": Advice(
        "The noise is centred a noise SD or more from zero. Active means far from that centre, so "
        "activation that shifts the whole map is missed.",
        f"Fit a signed z, t or ICA map of the whole brain: {_MASKED}.",
    ),
    "raw_effect": Advice(
        "The file's name or header says that this is a raw effect, or its variance. Its noise "
        "differs from voxel to voxel, and noisy regions pass for activation.",
        f"Fit the matching z or t map: {_SIGNED}.",
    ),
    "nearly_empty": Advice(
        "This dual regression map shows little or nothing of its network. That does not mean "
        "that the network is absent: in a short or noisy run it hides in the noise.",
        "Do not count or compare its active voxels. Test the unthresholded weights across "
        "participants, or use longer runs. --model melodic marks more of it, and more noise.",
    ),
    "unstable": Advice(
        "ICA found other maps in place of this one when it started elsewhere. It may be noise, or "
        "one of several ways to split a network.",
        "Do not interpret it by itself. If many are unstable, ask for fewer: --ica N --overwrite.",
    ),
    "ica_not_converged": Advice(
        "ICA stopped at its limit of rounds while its maps were still changing.",
        "Ask for fewer components with --ica N --overwrite, or try another --seed.",
    ),
    "only_noise": Advice(
        "No principal component stands out from the noise, so this one is probably noise too.",
        "Check the runs and their masks. To look all the same, run with --ica N --overwrite.",
    ),
    "interpolated": Advice(
        "This map was resampled before the spatial model saw it. That blurs its noise unevenly, "
        "and the result then depends on the resolution.",
        "Give the map from before resampling: as original_file in Nipype, or with "
        "bids-mixmod-fit MAP --spatial --resolution MM -o NEW.",
    ),
    "no_background": Advice(
        "The fitted voxels fill nearly the whole image, so the background is fitted as noise.",
        f"Give a brain mask: {_MASKED}.",
    ),
}
