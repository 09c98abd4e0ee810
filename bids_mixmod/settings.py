"""Every setting, declared once.

The commands' arguments, the Nipype inputs, the sidecar keys, the Boutiques descriptor and the
reference are made from the fields of `Settings`. No numerical library is loaded here, so that
--help is instant.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, get_args

from .files import absolute
from .options import Command, Mode, Option, Stage, option
from .spaces import Space, parse_template
from .values import (
    COUNT,
    FILE,
    PROBABILITY,
    Choice,
    EntityAndLabels,
    Megabytes,
    NamedNumbers,
    Number,
    Switch,
    Text,
    ValueType,
    atlas_file_or_name,
    dataset_path,
    guide_file_or_group,
    label_after,
)

Model = Literal["bgim", "bggm", "gim", "ggm", "melodic"]
MODELS: tuple[Model, ...] = get_args(Model)
#: `melodic` is there to give FSL's result, so it has no spatial or guided form.
SPATIAL_MODELS, VARIATIONAL_MODELS = MODELS[:4], MODELS[:2]
Statistic = Literal["auto", "z", "t", "unknown"]
#: A number of ICA components.
Count = int | Literal["auto"]
#: A t statistic has at least this many degrees of freedom.
FEWEST_DOF = 1
#: The voxel sizes, in millimetres, that maps can be resampled to.
RESOLUTION_RANGE = (0.5, 20.0)
VOXEL_SIZE = Number(
    "{:g} to {:g} mm".format(*RESOLUTION_RANGE), *RESOLUTION_RANGE, unit="mm", decimals=3
)

_APP, _FIT = (Command.APP,), (Command.FIT,)
_EVERY_MODE, _SELECTS_RESULTS = tuple(Mode), (Mode.FITTING, Mode.SUMMARY)
#: The settings that each choose a way to make maps from BOLD runs.
_METHODS = ("ica", "group_maps")


def _solver(key: str, default: Any, type: ValueType, help: str) -> Any:
    """Return a setting of the solver that no command takes, and that sidecars always state."""
    return option(default, type, Stage.SOLVER, help, key=key, always_recorded=True, commands=())


@dataclass(frozen=True)
class Settings:
    """What to compute, from which inputs, and with which resources.

    Values are checked as they are set, and a wrong one raises a ValueError.
    """

    output_dir: Path = Path()
    bids_dir: Path | None = None  #: None outside the BIDS App
    given: frozenset[str] = frozenset()  #: the settings that were on the command line

    participants: tuple[str, ...] = option(
        (),
        label_after("sub-"),
        Stage.INPUTS,
        "only these participants, with or without sub-",
        flags=("--participant-label", "--participant_label"),
        metavar="LABEL",
        commands=_APP,
        modes=_EVERY_MODE,
    )
    sessions: tuple[str, ...] = option(
        (),
        label_after("ses-"),
        Stage.INPUTS,
        "only these sessions, with or without ses-",
        flags=("--session-label", "--session_label"),
        metavar="LABEL",
        commands=_APP,
        modes=_SELECTS_RESULTS,
    )
    tasks: tuple[str, ...] = option(
        (),
        label_after("task-"),
        Stage.INPUTS,
        "only these tasks, with or without task-",
        flags=("--task-id", "--task_id", "-t"),
        metavar="LABEL",
        commands=_APP,
        modes=_SELECTS_RESULTS,
    )
    spaces: tuple[Space, ...] = option(
        (),
        Text(Space.parse),
        Stage.INPUTS,
        "only these spaces, such as T1w, MNI152NLin6Asym:res-2 or MNIInfant:cohort-1",
        flags=("--space",),
        metavar="SPACE",
        commands=_APP,
        modes=_SELECTS_RESULTS,
    )
    bids_filter_file: Path | None = option(
        None,
        FILE,
        Stage.INPUTS,
        "JSON file of entities to match; overrides the default choice of maps",
        commands=_APP,
        modes=_SELECTS_RESULTS,
    )
    derivatives: tuple[Path, ...] = option(
        (),
        Text(dataset_path, is_file=True),
        Stage.INPUTS,
        "search these derivative datasets instead",
        flags=("--derivatives", "-d"),
        metavar="DIR",
        commands=_APP,
        modes=_EVERY_MODE,
    )
    skip_bids_validation: bool = option(
        False,
        Switch(),
        Stage.INPUTS,
        "accepted, as by other BIDS Apps; the input is never validated",
        flags=("--skip-bids-validation", "--skip_bids_validation"),
        commands=_APP,
        modes=_EVERY_MODE,
    )
    mask: Path | None = option(
        None,
        FILE,
        Stage.INPUTS,
        "brain mask, in place of the inputs' own; in the app, for every input of its space",
    )
    template: Space | None = option(
        None,
        Text(parse_template),
        Stage.INPUTS,
        "the MNI template that the maps are in, such as MNI152NLin6Asym",
        flags=("--space",),
        metavar="SPACE",
        commands=_FIT,
    )

    ica: Count | None = option(
        None,
        Number("auto or a whole number above 0", 1, whole=True, words={"auto": "auto"}),
        Stage.ICA,
        "decompose preprocessed BOLD runs into this many components, or auto",
        key="ICA",
        metavar="{N,auto}",
        trait="n_components",
    )
    seed: int = option(
        0,
        Number("a whole number of at least 0", 0, whole=True),
        Stage.ICA,
        "random seed of ICA and of the permutations",
        key="Seed",
        always_recorded=True,
        metavar="N",
        needs=("ica", "permutations"),
    )
    group_maps: Path | None = option(
        None,
        FILE,
        Stage.REGRESSION,
        "maps or an atlas in the runs' space, from which dual regression makes each run's maps; "
        "the app also takes the group folder of a group ICA",
        key="GroupMaps",
        metavar="PATH",
        commands=_APP,
        modes=_SELECTS_RESULTS,
        replaces="ica",
    )
    confounds: tuple[str, ...] = option(
        (),
        Text(),
        Stage.CLEANING,
        "columns of the confounds table to regress out, or patterns such as 'cosine*'",
        key="Confounds",
        always_recorded=True,
        metavar="COLUMN",
        needs=_METHODS,
    )
    smooth: float | None = option(
        None,
        Number("0 to 50 mm", 0, 50, zero_is_off=True, unit="mm"),
        Stage.CLEANING,
        "smooth each run inside its mask, with this FWHM in millimetres",
        key="SmoothingFWHM",
        metavar="MM",
        needs=_METHODS,
    )
    high_pass: float | None = option(
        None,
        # Other tools take this in hertz, so a value under 1 is refused.
        Number("seconds, such as 100 for 0.01 Hz", 1, zero_is_off=True, unit="s"),
        Stage.CLEANING,
        "remove drifts slower than this many seconds",
        key="HighPassPeriod",
        flags=("--high-pass", "--high_pass"),
        metavar="SECONDS",
        needs=_METHODS,
    )

    tests: tuple[str, ...] = option(
        (),
        Text(),
        Stage.TESTING,
        "test the participants' maps: mean, session, a column of their table, or the interaction "
        "of two columns as A:B; the app does this at the group level, with the dual regression "
        "weights or else the input's stat-effect maps",
        key="Test",
        flags=("--test",),
        metavar="NAME",
    )
    covariates: tuple[str, ...] = option(
        (),
        Text(),
        Stage.TESTING,
        "columns of the participants' table that each test allows for",
        key="Covariates",
        metavar="COLUMN",
        needs=("tests",),
    )
    difference: tuple[str, ...] = option(
        (),
        EntityAndLabels(),
        Stage.TESTING,
        "test each participant's A minus B, of a session, contrast, task or acquisition, as in: "
        "session post pre",
        key="Difference",
        metavar=("ENTITY", "A", "B"),
        needs=("tests",),
    )
    table: Path | None = option(
        None,
        FILE,
        Stage.TESTING,
        "the participants' table, as TSV or CSV; in the app, in place of participants.tsv",
        trait="participants_file",
        needs=("tests",),
    )
    permutations: int | None = option(
        None,
        Number("a whole number from 1 to 1000000, such as 5000", 1, 10**6, whole=True),
        Stage.TESTING,
        "also give family-wise corrected p values, by TFCE and this many sign flips, such as 5000",
        key="Permutations",
        metavar="N",
        needs=("tests",),
    )

    resolution: float | None = option(
        2.0,
        replace(VOXEL_SIZE, expected=f"native, or {VOXEL_SIZE.expected}", words={"native": None}),
        Stage.RESAMPLING,
        "voxel size in millimetres for maps in an MNI space",
        key="VoxelSize",
        always_recorded=True,
        metavar="{MM,native}",
        modes=_SELECTS_RESULTS,
    )

    models: tuple[Model, ...] = option(
        ("bgim",),
        Choice(MODELS),
        Stage.FITTING,
        f"one or more of {', '.join(MODELS)}",
        flags=("--model",),
        metavar="MODEL",
        modes=_SELECTS_RESULTS,
    )
    spatial: bool = option(
        False,
        Switch(),
        Stage.FITTING,
        "let each voxel's neighbours count too; helps most on unsmoothed maps",
        key="Spatial",
        word="spatial",
        modes=_SELECTS_RESULTS,
        models=SPATIAL_MODELS,
    )
    guide: Path | str | None = option(
        None,
        Text(guide_file_or_group, is_file=True),
        Stage.FITTING,
        "maps or an atlas that say where each map's activation is likely: one for each map, or one "
        "for all; the app also takes group, for the group maps",
        key="Guide",
        word="guided",
        metavar="{group,FILE}",
        trait="guide_file",
        modes=_SELECTS_RESULTS,
        models=SPATIAL_MODELS,
    )
    threshold: float = option(
        0.5,
        PROBABILITY,
        Stage.FITTING,
        "probability of activation above which a voxel is kept; not a p value",
        key="Threshold",
        always_recorded=True,
        metavar="P",
    )
    fdr: float | None = option(
        None,
        PROBABILITY,
        Stage.FITTING,
        "false discovery rate to control in place of the threshold, such as 0.05",
        key="FDR",
        metavar="Q",
        replaces="threshold",
    )
    min_cluster_size: float | None = option(
        None,
        Number("cubic millimetres, such as 200", 0, zero_is_off=True, unit="mm[3³]"),
        Stage.FITTING,
        "drop clusters under this many cubic millimetres from the results",
        key="MinClusterSize",
        flags=("--min-cluster-size", "--min_cluster_size"),
        metavar="MM3",
    )
    statistic: Statistic = option(
        "auto",
        Choice(get_args(Statistic)),
        Stage.FITTING,
        "what the maps hold: auto asks each file, and the noise of z and t is held near N(0, 1)",
        key="Statistic",
        always_recorded=True,
    )
    dof: float | None = option(
        None,
        Number(f"a number of at least {FEWEST_DOF}", FEWEST_DOF),
        Stage.FITTING,
        "take statistical maps for t maps with these degrees of freedom, whatever their files say",
        key="DegreesOfFreedom",
        metavar="N",
    )
    null_z: bool = option(
        False, Switch(), Stage.FITTING, "also write each map as z scores of its own noise"
    )

    # These go to `fit_mixture` as they are, which checks them. Sidecars have them in FitOptions.
    init: Literal["auto", "kmeans"] = _solver(
        "init",
        "auto",
        Choice(("auto", "kmeans")),
        "how the fit starts: auto, or the paper's kmeans",
    )
    exact: bool = _solver("exact", False, Switch(), "iterate on every voxel instead of on bins")
    standardize: bool = _solver("standardize", True, Switch(), "fit (values - mean) / SD")
    tol: float = _solver(
        "tol",
        1e-6,
        Number("a number above 0", 0, exclusive=True),
        "largest distance left to the fixed point",
    )
    max_iter: int = _solver("max_iter", 1000, COUNT, "most steps, over all starts")
    priors: Mapping[str, float] | None = option(
        None,
        NamedNumbers(),
        Stage.SOLVER,
        "fields of bids_mixmod.Priors",
        key="priors",
        commands=(),
        models=VARIATIONAL_MODELS,
    )

    atlas: Path | str | None = option(
        None,
        Text(atlas_file_or_name, is_file=True),
        Stage.CLUSTERS,
        "label image with its table, to name the clusters by; the commands also take an atlas in "
        "TemplateFlow's cache, such as HOCPA:th25",
        trait="atlas_file",
        modes=(Mode.FITTING, Mode.REPORTS),
    )
    meshes: tuple[Path, ...] = option(
        (),
        FILE,
        Stage.CLUSTERS,
        "meshes of surface data, in place of a template's",
        flags=("--mesh",),
        trait="mesh_files",
        modes=_EVERY_MODE,
    )

    underlay: Path | None = option(
        None,
        FILE,
        Stage.RUNNING,
        "image to draw maps over, in place of the template, boldref or T1w",
        modes=_EVERY_MODE,
    )
    no_reports: bool = option(
        False, Switch(), Stage.RUNNING, "write no HTML pages", modes=_SELECTS_RESULTS
    )
    reports_only: bool = option(
        False,
        Switch(),
        Stage.RUNNING,
        "fit nothing; rebuild the pages, and add any missing tables of clusters",
        modes=(Mode.REPORTS,),
        replaces="no_reports",
    )
    dry_run: bool = option(
        False,
        Switch(),
        Stage.RUNNING,
        "list the inputs that would be used or passed over; write nothing",
        modes=_EVERY_MODE,
    )
    overwrite: bool = option(
        False, Switch(), Stage.RUNNING, "replace earlier results, also those with other settings"
    )
    nprocs: int = option(
        None,
        COUNT,
        Stage.RUNNING,
        "inputs to work on at once, if not as many as this job has CPUs",
        flags=("--nprocs", "--n-cpus", "--n_cpus", "--nthreads", "--n_procs"),
        metavar="N",
        modes=_EVERY_MODE,
    )
    mem_mb: int = option(
        None,
        Megabytes("megabytes, or a size such as 8G", 1, whole=True),
        Stage.RUNNING,
        "memory to plan with, if not all that this job has",
        flags=("--mem-mb", "--mem_mb", "--mem"),
        metavar="MB",
        modes=_EVERY_MODE,
    )
    work_dir: Path | None = option(
        None,
        Text(absolute),
        Stage.RUNNING,
        "where intermediate files stay while the command runs, if not in the temporary folder",
        flags=("--work-dir", "--work_dir", "-w"),
        metavar="DIR",
        modes=_EVERY_MODE,
    )
    use_plugin: Path | None = option(
        None, FILE, Stage.RUNNING, "YAML file that names a Nipype plugin"
    )
    verbose: bool = option(
        False,
        Switch(),
        Stage.RUNNING,
        "also show what the log says of each input",
        flags=("--verbose", "-v"),
        modes=_EVERY_MODE,
    )

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            value, check = getattr(self, name), declared.type.check
            try:
                if declared.is_list and not declared.n_values:
                    # Without repeats. Spaces that compare equal may differ in their resolution.
                    value = tuple({str(item): check(item) for item in value}.values())
                elif value is not None or declared.default is not None:
                    value = check(value)
            except ValueError as error:
                raise ValueError(f"{name} {error}.") from None
            object.__setattr__(self, name, value)

    @property
    def model(self) -> Model:
        """The model of a single fit. A command makes one `Settings` for each of its `models`."""
        return self.models[0]

    @property
    def reads_runs(self) -> bool:
        """Whether the inputs are BOLD runs, from which the maps are made first."""
        return any(getattr(self, name) for name in _METHODS)

    @property
    def is_refined(self) -> bool:
        """Whether the plain fit is refined, by neighbours or by a guide."""
        return bool(self.spatial or self.guide)

    @property
    def needs_anatomical_mesh(self) -> bool:
        """Whether the fit of surface data depends on the areas of its clusters."""
        return bool(self.min_cluster_size)

    def is_set(self, name: str) -> bool:
        """Tell whether a setting was on the command line, or differs from its default."""
        return name in self.given or getattr(self, name) != OPTIONS[name].default

    def without(self, *stages: Stage) -> "Settings":
        """Return these settings with those of some stages back at their defaults."""
        defaults = {name: own.default for name, own in options_of(*stages).items()}
        return replace(self, given=self.given - defaults.keys(), **defaults)

    def recorded(self, *stages: Stage) -> dict[str, Any]:
        """Return what sidecars say of the settings of these stages, by key."""
        replaced = {own.replaces for name, own in OPTIONS.items() if getattr(self, name)}
        return {
            own.key: list(value) if own.is_list else value_word(own, value)
            for name, own in options_of(*stages).items()
            if own.key and name not in replaced
            if (value := getattr(self, name)) != own.default or own.always_recorded
        }

    @classmethod
    def from_recorded(cls, recorded: Mapping[str, Any], **others: Any) -> "Settings":
        """Return the settings that a sidecar states. `others` come first, by their own names."""
        stated = {**recorded.get("FitOptions", {}), **recorded}
        values: dict[str, Any] = {
            name: stated[own.key] for name, own in OPTIONS.items() if own.key in stated
        }
        values |= {"resolution": None} if values.get("resolution") == "native" else {}
        values["meshes"] = stated.get("mesh_files", ())  # As a node that smooths has noted them.
        values["models"] = (recorded.get("Model", "bgim"),)
        return cls(**values | others)


#: By the name of each setting, its declaration.
OPTIONS: dict[str, Option] = {
    field.name: replace(
        own,
        flags=own.flags or (f"--{field.name.replace('_', '-')}",),
        trait=own.trait or field.name,
    )
    for field in fields(Settings)
    if (own := field.metadata.get("option"))
}
#: The stages that make maps from BOLD runs.
RUN_STAGES = (Stage.ICA, Stage.REGRESSION, Stage.CLEANING)
#: By sidecar key, the settings that give a fit a name of its own, with the word that each adds.
NAMING_KEYS = {str(own.key): own.word for own in OPTIONS.values() if own.word}
#: By sidecar key, the settings whose file is an input of the steps that record them. The key is
#: that file's role in their records.
FILE_SETTINGS = {own.key: name for name, own in OPTIONS.items() if own.key and own.is_file}
#: The roles of the files that a result may be made from, in the order of its `Sources`.
INPUT_ROLES = ("Source", "Mask", "Confounds", *FILE_SETTINGS)
#: Those of them that are read only to fit maps, and not to make them.
ROLES_OF_FITTING = [
    role for role, name in FILE_SETTINGS.items() if OPTIONS[name].stage is Stage.FITTING
]


def options_of(*stages: Stage) -> dict[str, Option]:
    """Return the declarations of the settings of these stages, by name."""
    return {name: own for name, own in OPTIONS.items() if own.stage in stages}


def keys_of(*stages: Stage) -> list[str]:
    """Return the sidecar keys of the settings of these stages."""
    return [own.key for own in options_of(*stages).values() if own.key]


def value_word(declared: Option, value: Any) -> Any:
    """Return the word for a value, such as `native` for no resolution, or else the value."""
    words = declared.type.words if isinstance(declared.type, Number) else {}
    return next((word for word, meaning in words.items() if meaning == value), value)


def fit_name(model: str, keys: Collection[str]) -> str:
    """Return what a fit with these sidecar keys is called, such as `bgim+spatial`."""
    return "+".join([model, *(word for key, word in NAMING_KEYS.items() if key in keys)])


def fit_order(name: str) -> tuple[int, str]:
    """Return a key that sorts the names of fits as pages show them."""
    model, _, rest = name.partition("+")
    return MODELS.index(model), rest
