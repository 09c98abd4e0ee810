"""The options of a run. This module loads no numerical library, so that --help is instant."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from .spaces import Space

Model = Literal["bgim", "bggm", "gim", "ggm", "melodic"]
MODELS: tuple[Model, ...] = get_args(Model)
#: `melodic` is there to give FSL's result, so it has no spatial form.
SPATIAL_MODELS = MODELS[:4]
Statistic = Literal["auto", "z", "t", "unknown"]
STATISTICS: tuple[Statistic, ...] = get_args(Statistic)
#: Of ICA components.
Count = int | Literal["auto"]
#: A t statistic has at least this many degrees of freedom.
FEWEST_DOF = 1
#: In millimetres.
RESOLUTION_RANGE, WIDEST_KERNEL = (0.5, 20.0), 50.0


def result_name(model: str, spatial: bool) -> str:
    """Return what the results of a model are called, in file names, tables and pages."""
    return f"{model}+spatial" if spatial else model


def naming_settings(model: str, spatial: bool) -> dict[str, object]:
    """Return the settings in a sidecar that decide that name."""
    return {"Model": model, **({"Spatial": True} if spatial else {})}


#: In the order in which pages show them.
RESULT_NAMES = tuple(result_name(model, spatial) for model in MODELS for spatial in (False, True))


@dataclass(frozen=True)
class Options:
    """What to compute, where to put it, and with which resources."""

    output_dir: Path
    models: tuple[Model, ...] = ("bgim",)
    spatial: bool = False
    meshes: tuple[Path, ...] = ()
    threshold: float = 0.5
    fdr: float | None = None  #: replaces `threshold`
    min_cluster_size: float | None = None  #: in cubic millimetres
    atlas: Path | str | None = None  #: a file, or a name in TemplateFlow's cache
    underlay: Path | None = None
    null_z: bool = False
    statistic: Statistic = "auto"
    dof: float | None = None  #: of t maps, in place of what their files say
    resolution: float | None = 2.0  #: None keeps each map's own grid
    group_maps: Path | None = None
    ica: Count | None = None
    seed: int = 0
    confounds: tuple[str, ...] = ()
    smooth: float | None = None  #: FWHM in millimetres
    high_pass: float | None = None  #: in seconds
    overwrite: bool = False
    reports: bool = True
    reports_only: bool = False
    dry_run: bool = False
    nprocs: int = 1
    mem_mb: int = 4096
    work_dir: Path | None = None
    plugin_file: Path | None = None
    given: frozenset[str] = frozenset()  #: those on the command line, such as `null_z`

    @property
    def reads_runs(self) -> bool:
        """Whether the inputs are BOLD runs, from which the maps are made first."""
        return bool(self.group_maps or self.ica)

    @property
    def result_names(self) -> list[str]:
        """What the results of each input are called."""
        return [result_name(model, self.spatial) for model in self.models]


@dataclass(frozen=True)
class Study:
    """Where the app looks for inputs, and which it takes. An empty field allows everything."""

    bids_dir: Path
    derivatives: tuple[Path, ...] = ()
    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    spaces: tuple[Space, ...] = ()
    filter_file: Path | None = None
