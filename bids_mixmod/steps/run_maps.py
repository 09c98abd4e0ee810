"""The maps of one BOLD run, made by ICA or by dual regression."""

from pathlib import Path
from typing import ClassVar

from .. import products
from ..analysis.cleaning import estimate_brain_voxels, spooled_megabytes
from ..analysis.decomposition import bytes_to_hold
from ..derivatives.naming import Stem, derived_extension
from ..derivatives.record import RUN_FACTS
from ..derivatives.step import Change, Output, Result, Workspace
from ..images.formats import open_image
from .images import result_of_maps
from .planning.inputs import Input, settings_of_method
from .planning.one_input import BASE_MB, OneInputStep

#: What a dual regression holds at a time, apart from its regressors.
_REGRESSION_BYTES = 2**28


class RunMaps(OneInputStep):
    """Makes maps from one BOLD run. The run is spooled to `work_dir` on the way."""

    #: What the columns of its table of time courses belong to.
    courses_of: ClassVar[str]

    def __init__(self, root: Path, stem: Stem, run: Input, work_dir: Path) -> None:
        recorded = settings_of_method(run.settings)
        super().__init__(root, stem, stem.place, run, recorded, RUN_FACTS)
        self._work_dir = work_dir

    @property
    def maps_file(self) -> Path:
        """Where its maps will be."""
        return self.path_of("maps", derived_extension(self.input.source))

    @property
    def memory_mb(self) -> int:
        """An estimate from the run's header."""
        return BASE_MB + spooled_megabytes(self._work_dir) + self._bytes_held() // 2**20

    def compute(self, workspace: Workspace) -> Result:
        """Run its interface."""
        run = self.input
        files = workspace.run_interface(self.interface, run.settings, **run.interface_files)
        return result_of_maps(self.record, files, self.courses_of)

    def _bytes_held(self) -> int:
        raise NotImplementedError


class RunICA(RunMaps):
    """Decomposes a run into independent components."""

    kind = products.RUN_ICA
    interface = "ICA"
    courses_of = "component"
    outputs: ClassVar = {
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

    def _bytes_held(self) -> int:
        return bytes_to_hold(self.input.n_maps, self.input.size, self.input.is_surface)


class DualRegression(RunMaps):
    """Makes a run's own version of each group map."""

    kind = products.DUAL_REGRESSION
    interface = "DualRegression"
    courses_of = "group map"
    outputs: ClassVar = {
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
    changes = (
        Change(
            "The time courses of a dual regression still held its confounds.",
            lambda record: bool(record.settings.get("Confounds")),
        ),
    )

    @property
    def desc(self) -> str:
        """Its words. Those of a plain file may be none."""
        return super().desc or "dualreg"

    def _bytes_held(self) -> int:
        run = self.input
        confounds = run.files.facts.get("ConfoundColumns", run.settings.confounds)
        regressors = number_of_group_maps(run) + len(confounds)
        # Each regressor has a weight in double precision at each voxel.
        return _REGRESSION_BYTES + 8 * regressors * estimate_brain_voxels(run.size, run.is_surface)


def number_of_group_maps(run: Input) -> int:
    """Return how many maps a run's dual regression gives: one for each group map or label."""
    labels = run.files.facts.get("AtlasLabels")
    return len(labels) if labels else open_image(Path(str(run.settings.group_maps))).count
