"""The flags of a doubtful result: what each means, and what can be done about it.

A remedy that changes a setting is offered only where that is possible; see `advice.Situation`.
"""

from .advice import USUAL_FDR, Flag, Placeholder, Remedy, Situation
from .options import Command

#: Every flag, by its name.
FLAGS: dict[str, Flag] = {}


def _flag(name: str, meaning: str, *remedies: Remedy | str, voids_result: bool = False) -> Flag:
    own = [Remedy(remedy) if isinstance(remedy, str) else remedy for remedy in remedies]
    FLAGS[name] = Flag(name, meaning, own, voids_result)
    return FLAGS[name]


def _wrong_map(name: str, meaning: str, remedy: str) -> Flag:
    """Declare the flag of a map whose result must not be used, whatever the settings."""
    return _flag(name, meaning, remedy, voids_result=True)


def _lacks_bids_mask(situation: Situation) -> bool:
    return situation.command is Command.APP and not (situation.has_mask or situation.is_surface)


def _lacks_node_mask(situation: Situation) -> bool:
    return situation.offered.get("mask") == "mask_file" and not situation.has_mask


_SAY_WHICH = (
    Remedy("If this is a test's z map, run with {}.", {"statistic": "z"}),
    Remedy("For a t map, that is {}.", {"statistic": "t", "dof": Placeholder("N")}),
)
_MASK = (
    Remedy("Give a brain mask with {}.", {"mask": Placeholder("MASK")}, lambda s: not s.is_surface),
    Remedy(
        "A mask on the same surfaces, in the map's format, can be given with {}.",
        {"mask": Placeholder("MASK")},
        lambda s: s.is_surface,
    ),
    Remedy("It belongs on the first node.", when=_lacks_node_mask),
    Remedy("Or put a *_desc-brain_mask file beside each input.", when=_lacks_bids_mask),
    Remedy("Check that its mask holds the brain and nothing else.", when=lambda s: s.has_mask),
)
_FREE_NOISE = Remedy("If the map is scaled as intended, run with {}.", {"statistic": "unknown"})
_COMPARE = Remedy("Compare with {}.", {"models": "bgim"})
_BETTER_MASKS = "For masks that replicate better, run with {}"
_GUIDE_BY_GROUP = Remedy(f"{_BETTER_MASKS}.", {"guide": "group"}, lambda s: s.settings.group_maps)
#: What to tell someone who fits the maps of a dual regression without a guide.
USE_A_GUIDE = (
    _GUIDE_BY_GROUP,
    Remedy(
        f"{_BETTER_MASKS}, giving the maps that the runs were regressed on.",
        {"guide": Placeholder("FILE")},
        lambda s: not s.settings.group_maps,
    ),
)
_IF_BROAD = "If an effect covers most of it,"
_PERMUTE = (
    Remedy(
        f"{_IF_BROAD} test the participants' maps with {{}}.",
        {"tests": "mean", "permutations": 5000},
    ),
    Remedy(f"{_IF_BROAD} add {{}}.", {"permutations": 5000}, lambda s: s.settings.tests),
    Remedy(f"{_IF_BROAD} go by the corrected p values.", when=lambda s: s.settings.permutations),
    Remedy(
        f"{_IF_BROAD} test the participants' maps with the permutations of GroupTest.",
        when=lambda s: s.command is None,
    ),
)
_NO_SIGN = "It has no sign and no Gaussian noise, so do not use this result."
_SINGLE_CONTRASTS = "Fit the z or t map of each single contrast instead."
_DOUBT_TAILS = "Do not rely on the active voxels without other evidence."

# What a fit can tell from its values.
NOT_CONVERGED = _flag(
    "not_converged",
    "The iteration stopped before it reached a fixed point.",
    "Check the fit on its histogram.",
    Remedy(
        "For melodic this is common and needs no action: it stops at a fixed limit to match FSL.",
        when=lambda s: s.settings.model == "melodic",
    ),
    Remedy(
        "Allow more steps with {}.", {"max_iter": 5000}, lambda s: s.settings.model != "melodic"
    ),
    _COMPARE,
    Remedy("Compare with {}.", {"models": "gim"}, lambda s: s.settings.model == "bgim"),
)
NOISE_MINORITY = _flag(
    "noise_minority",
    "The Gaussian holds under half of the voxels, so it may not be the noise.",
    "Check the mask and the histogram.",
    *_SAY_WHICH,
)
MOSTLY_ACTIVE = _flag(
    "mostly_active",
    "Over half of this z or t map is active. That is right only if its noise is N(0, 1).",
    "Check how the map was scaled.",
    Remedy("For its strongest part, run with {}.", {"threshold": 0.99}),
    Remedy("If it was scaled, run with {}.", {"statistic": "unknown"}),
)
NARROW_NOISE = _flag(
    "narrow_noise",
    "This z or t map is under half as wide as N(0, 1), so activation may be missed. It may have "
    "been smoothed or scaled, or include background.",
    "Fit the map as its test gave it.",
    _FREE_NOISE,
)
NON_MONOTONE = _flag(
    "non_monotone",
    "Some values between the cut-offs are active, or some beyond them are not.",
    "Go by the posterior maps and not by the cut-offs.",
    _COMPARE,
)
THRESHOLDED = _wrong_map(
    "thresholded",
    "The input looks already thresholded or cut at zero: it has no noise to fit.",
    "Fit the unthresholded, signed map instead.",
)
NOT_Z = _flag(
    "not_z",
    "The map is called z or t, but its values are far too narrow, wide or shifted for that. Its "
    "noise was estimated from the map, and not taken as N(0, 1).",
    "Check how the file was scaled.",
    _FREE_NOISE,
)
NO_DOF = _flag(
    "no_dof",
    "The degrees of freedom of this t map are not known, so it was taken as z. With fewer than "
    "about 30, noise passes for activation.",
    Remedy("Run with {}.", {"dof": Placeholder("N")}),
    "A sidecar of the map can state them too, as DegreesOfFreedom.",
)
POOR_FIT = _flag(
    "poor_fit",
    "The fitted distribution is far from the histogram: the map may not be Gaussian noise plus "
    "activation.",
    "Look at the histogram, which may hold background.",
    *_MASK,
)
INDISTINCT = _flag(
    "indistinct",
    "One wider Gaussian would put about as many voxels beyond a cut-off, so they may be noise.",
    _DOUBT_TAILS,
    *_SAY_WHICH,
    _GUIDE_BY_GROUP,
)
BOUNDED = _flag(
    "bounded",
    "In a first fit, a tail took over part of the noise. The fit was repeated with that tail kept "
    "away from the noise.",
    "Check the cut-offs on the histogram.",
    *_SAY_WHICH,
)
WILD_VALUES = _flag(
    "wild_values",
    "A few voxels lie absurdly far out. They were left out of the fit and count as active.",
    "They are usually artefacts, to be masked out.",
    *_MASK,
)
FSL_WOULD_SWITCH = _flag(
    "fsl_would_switch",
    "The noise weight is below 0.4 or above 0.999, where FSL MELODIC changes to another model.",
    "Do not expect FSL's threshold for this map.",
    _COMPARE,
)

# Why there is no fit.
EMPTY = _flag(
    "empty",
    "No finite, non-zero value lies in the mask. The outputs are zero.",
    "Check the map and its mask.",
)
TOO_FEW_VOXELS = _flag(
    "too_few_voxels",
    "There are too few voxels to fit. The outputs are zero.",
    "Check that the map is unthresholded, and check its mask.",
    Remedy("To keep its own grid, run with {}.", {"resolution": "native"}),
)
CONSTANT = _wrong_map(
    "constant", "All values are equal. The outputs are zero.", "Give a statistical map, not a mask."
)
UNFITTABLE = _flag(
    "unfittable",
    "The values could not be fitted. The outputs are zero.",
    "Check the range of the values, and keep the solver's defaults.",
    _COMPARE,
)

# What only the file, the neighbourhoods, the guide or the threshold can show.
F_MAP = _wrong_map(
    "f_map",
    "This is an F map, or the z score of one. It has no signed activation, so do not use this "
    "result.",
    _SINGLE_CONTRASTS,
)
CHI_SQUARE_MAP = _wrong_map(
    "chi_square_map", f"This is a chi-square map. {_NO_SIGN}", _SINGLE_CONTRASTS
)
P_MAP = _wrong_map(
    "p_map", f"This is a p map. {_NO_SIGN}", "Fit the z or t map that it came from instead."
)
UNSIGNED = _wrong_map(
    "unsigned",
    "No value is negative, as in an F or chi-square map, or one that was cut at zero. There is no "
    "Gaussian noise, so do not use this result.",
    "Fit a signed map instead.",
)
WEAK_EVIDENCE = _flag(
    "weak_evidence",
    "For a map this smooth, noise alone can make such tails. The active voxels may be noise.",
    _DOUBT_TAILS,
    *_SAY_WHICH,
    _GUIDE_BY_GROUP,
)
HIGH_FDR = _flag(
    "high_fdr",
    "By the fit's own estimate, over 30% of the active voxels are noise.",
    "Threshold more strictly.",
    Remedy("To keep only the surer voxels, run with {}.", {"fdr": USUAL_FDR}),
)
OFF_CENTER = _flag(
    "off_center",
    "The mixture's noise is centred a noise SD or more from zero, so weak activation that shifts "
    "the whole map can be missed.",
    "Fit a signed z, t or ICA map of the whole brain.",
    *_PERMUTE,
    *_MASK,
)
HIDDEN_BY_SHIFT = _flag(
    "hidden_by_shift",
    "The whole map is shifted, and the mixture took that for noise. It hides much of what the "
    "Benjamini-Hochberg procedure finds at a false discovery rate of 0.05.",
    Remedy("To find those voxels, run with {}.", {"fdr": USUAL_FDR}),
    Remedy(
        "To find those voxels, give the option fdr as {fdr}, in place of the threshold.",
        when=lambda s: s.settings.is_set("threshold"),
    ),
    "Do not read this result as the absence of an effect.",
)
RAW_EFFECT = _flag(
    "raw_effect",
    "The file's name or header says that this is a raw effect, or its variance. Its noise differs "
    "from voxel to voxel, and noisy regions pass for activation.",
    "Fit the matching z or t map instead.",
)
NEARLY_EMPTY = _flag(
    "nearly_empty",
    "This dual regression map shows little or nothing of its network. That does not mean that the "
    "network is absent: in a short or noisy run it hides in the noise.",
    "Do not count or compare its active voxels.",
    *USE_A_GUIDE,
)
UNLIKE_GUIDE = _flag(
    "unlike_guide",
    "This map does not follow its guide, so it was fitted without one. The network may be absent "
    "or too weak to see, or the guide may be another map's.",
    "If most maps have this flag, check the order and the signs of the guides.",
)
INTERPOLATED = _flag(
    "interpolated",
    "This map was resampled before the spatial model saw it. That blurs its noise unevenly, and "
    "the result then depends on the resolution.",
    "Give the map from before resampling.",
    Remedy("A Nipype interface takes it as original_file.", when=lambda s: s.command is None),
)
NO_BACKGROUND = _flag(
    "no_background",
    "The fitted voxels fill nearly the whole image, so the background is fitted as noise.",
    *_MASK,
)

# What ICA has noted of one of its components.
UNSTABLE = _flag(
    "unstable",
    "ICA found other maps in place of this one when it started elsewhere. It may be noise, or one "
    "of several ways to split a network.",
    "Do not interpret it by itself. If many are unstable, ask ICA for fewer components.",
)
ICA_NOT_CONVERGED = _flag(
    "ica_not_converged",
    "ICA stopped at its limit of rounds while its maps were still changing.",
    "Ask ICA for fewer components.",
    Remedy("Or start it elsewhere, with {}.", {"seed": 1}, lambda s: s.settings.ica),
)
ONLY_NOISE = _flag(
    "only_noise",
    "No principal component stands out from the noise, so this one is probably noise too.",
    "Check the runs and their masks. To look all the same, ask ICA for a number of components.",
)
