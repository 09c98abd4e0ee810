"""The one table of output names, and what each file's sidecar says of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..images.classes import CLASSES


class Output(NamedTuple):
    """`name` takes P, the entities, and D, the description, and has no extension."""

    name: str
    description: str


FIT_OUTPUTS = {
    "positive": Output(
        "{P}_label-pos_desc-{D}_probseg",
        "Posterior probability of the positive tail, one map for each component of the source.",
    ),
    "negative": Output(
        "{P}_label-neg_desc-{D}_probseg",
        "Posterior probability of the negative tail, one map for each component of the source.",
    ),
    "labels": Output(
        "{P}_desc-{D}_dseg",
        "0 not fitted, 1 noise, 2 positive, 3 negative; one map for each component of the source.",
    ),
    "thresholded": Output(
        "{P}_desc-{D}+thresholded_statmap", "The source's values where active, and 0 elsewhere."
    ),
    "null_z": Output(
        "{P}_desc-{D}+nullz_statmap", "The source's values less the noise mean, over the noise SD."
    ),
    "fits": Output(
        "{P}_desc-{D}_fits", "Each component's whole plain fit, for MixtureFit.from_dict."
    ),
    "metrics": Output("{P}_desc-{D}_metrics", "One row for each component of the source."),
}
REGRESSION_OUTPUTS = {
    "timeseries": Output(
        "{P}_desc-{D}_timeseries",
        "Dual regression, stage 1: each group map's least-squares weight in each volume; n/a "
        "for a volume that is not steady.",
    ),
    "weights": Output(
        "{P}_stat-effect_desc-{D}_statmap",
        "Dual regression, stage 2: each voxel's weights for time courses of unit standard "
        "deviation, in the units of the BOLD run.",
    ),
    "maps": Output(
        "{P}_desc-{D}_components", "Dual regression, stage 2: one z map for each group map."
    ),
}
ICA_OUTPUTS = {
    "mixing": Output(
        "{P}_desc-{D}_mixing",
        "ICA: each map's weight in each volume, in SDs of the voxels' noise; n/a for a volume "
        "that is not steady.",
    ),
    "maps": Output(
        "{P}_desc-{D}_components",
        "ICA: spatially independent maps in order of variance, each with its heavier tail "
        "positive, and scaled so that its noise has mean 0 and SD 1.",
    ),
}
#: The lookup table that goes beside the labels.
LABELS_TABLE = "index\tname\n" + "".join(f"{code}\t{name}\n" for code, (name, _) in CLASSES.items())


def outputs_of(settings: Mapping[str, Any]) -> dict[str, Output]:
    """Return the files of a result with these settings, by role."""
    if "Model" in settings:
        return FIT_OUTPUTS
    return ICA_OUTPUTS if "ICA" in settings else REGRESSION_OUTPUTS
