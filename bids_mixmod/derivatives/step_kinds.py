"""The kinds of step, each with the names and the descriptions of its files."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

from ..analysis import metrics
from ..analysis.cleaning import course_columns
from ..options import Stage


class Output(NamedTuple):
    """One file of a step. `name` takes P, the entities, and D, the `desc`; it has no extension."""

    name: str
    description: str


class StepKind(NamedTuple):
    """What is the same for all steps that fit, or that make maps in one way."""

    title: str
    key: str  #: the sidecar key of the setting that chooses it
    stages: tuple[Stage, ...]  #: whose settings it takes and records
    outputs: dict[str, Output]  #: by role. The sidecar of the last is the step's record
    columns: Callable[[int], Mapping[str, str]]  #: of its table, for a number of maps
    word: str = ""  #: for `desc`. Without one, the maps of a run are called `dualreg`


_FIT_OUTPUTS = {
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
_REGRESSION_OUTPUTS = {
    "timeseries": Output(
        "{P}_desc-{D}_timeseries",
        "Dual regression, stage 1: each group map's least-squares weight in each volume, with "
        "any confounds and drifts regressed out; n/a for a volume that is blank or not steady.",
    ),
    "weights": Output(
        "{P}_stat-effect_desc-{D}_statmap",
        "Dual regression, stage 2: each voxel's weights for time courses of unit standard "
        "deviation (before confounds are removed), in the units of the BOLD run.",
    ),
    "maps": Output(
        "{P}_desc-{D}_components", "Dual regression, stage 2: one z map for each group map."
    ),
}
_ICA_OUTPUTS = {
    "mixing": Output(
        "{P}_desc-{D}_mixing",
        "ICA: each map's weight in each volume, in SDs of the voxels' noise; n/a for a volume "
        "that is blank or not steady.",
    ),
    "maps": Output(
        "{P}_desc-{D}_components",
        "ICA: spatially independent maps in order of variance, each with its heavier tail "
        "positive, and scaled so that its noise has mean 0 and SD 1.",
    ),
}
_MIXING, _COMPONENTS = _ICA_OUTPUTS.values()

FIT = StepKind(
    "fit", "Model", (Stage.FITTING, Stage.SOLVER), _FIT_OUTPUTS, lambda _: metrics.COLUMNS
)
ICA = StepKind("ICA", "ICA", (Stage.ICA, Stage.CLEANING), _ICA_OUTPUTS, course_columns, "ica")
DUAL_REGRESSION = StepKind(
    "dual regression",
    "GroupMaps",
    (Stage.REGRESSION, Stage.CLEANING),
    _REGRESSION_OUTPUTS,
    partial(course_columns, of="group map"),
)
GROUP_ICA = ICA._replace(
    title="group ICA",
    outputs={
        "mixing": Output(_MIXING.name, f"{_MIXING.description} The runs follow one another."),
        "maps": Output(_COMPONENTS.name, f"Group {_COMPONENTS.description}"),
    },
)
GROUP_TEST = StepKind(
    "group test",
    "Test",
    (Stage.TESTING,),
    {
        "effect": Output(
            "{P}_stat-effect_desc-{D}_statmap",
            "Group test: the tested mean, difference or slope, in the units of the participants' "
            "maps, or for weights in the EffectUnits. 0 where there is no test.",
        ),
        "maps": Output(
            "{P}_stat-z_desc-{D}_statmap",
            "Group test: the z score of that effect, without assuming equal variances.",
        ),
    },
    lambda _: {},
)
#: The ways to make maps from one BOLD run.
METHODS = (ICA, DUAL_REGRESSION)


def method_in(keys: Collection[str]) -> StepKind | None:
    """Return the way of making maps that settings with these sidecar keys choose, if any."""
    return next((kind for kind in METHODS if kind.key in keys), None)
