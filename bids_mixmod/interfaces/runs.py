"""The interfaces that make maps from a BOLD run."""

import logging
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File

from ..analysis.cleaning import CleanRun
from ..analysis.decomposition import decompose_run
from ..analysis.dual_regression import dual_regression
from ..analysis.group_maps import GroupMaps
from ..inputs.timing import time_for_filter
from ..options import Stage
from ..settings import OPTIONS, Settings
from ..steps import run_maps
from ..steps.planning.inputs import settings_of_method
from .base import StepInterface, inputs_for, outputs_for, trait_for

LOGGER = logging.getLogger(__name__)


class _RunInputs(inputs_for(Stage.CLEANING)):
    in_file = File(exists=True, mandatory=True, desc="preprocessed BOLD run: 4D or CIFTI")
    confounds_file = File(exists=True, desc="table with a row per volume; marks those not steady")
    confounds = trait_for(OPTIONS["confounds"], requires=["confounds_file"])
    mesh_files = trait_for(OPTIONS["meshes"])


class _ICAInputs(_RunInputs, inputs_for(Stage.ICA)):
    n_components = trait_for(OPTIONS["ica"], default="auto")


class _DualRegressionInputs(_RunInputs, inputs_for(Stage.REGRESSION)):
    group_maps = trait_for(OPTIONS["group_maps"], mandatory=True)


class _ICAOutputs(outputs_for(run_maps.RunICA)):
    summary_file = File(exists=True, desc="Explained variance, stability and convergence, as JSON.")


class _DualRegressionOutputs(outputs_for(run_maps.DualRegression)):
    pass


class ICA(StepInterface):
    """Decompose a run into spatially independent components, with the mixture as their model.

    The run is first cleaned as the commands clean it. Connect `maps_file` to a model's `in_file`.

    Examples
    --------
    >>> outputs = ICA(in_file=bold, n_components=4, smooth=6).run().outputs
    >>> nib.load(outputs.maps_file).shape
    (46, 55, 46, 4)
    """

    input_spec, output_spec = _ICAInputs, _ICAOutputs

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        upstream = self._upstream(files, _making(settings))
        return decompose_run(_cleaned(settings, files, folder), folder, upstream)


class DualRegression(StepInterface):
    """Make a run's own time courses, weights and z maps from group maps.

    The run is first cleaned as the commands clean it. Connect `maps_file` to a model's `in_file`.

    Examples
    --------
    >>> outputs = DualRegression(in_file=bold, group_maps=networks, high_pass=100).run().outputs
    >>> nib.load(outputs.maps_file).shape == nib.load(networks).shape
    True
    """

    input_spec, output_spec = _DualRegressionInputs, _DualRegressionOutputs

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        maps = GroupMaps(Path(self.inputs.group_maps).absolute())
        if maps.warning and not self._is_in_command:
            LOGGER.warning("%s", maps.warning)
        upstream = self._upstream(files, _making(settings))
        return dual_regression(_cleaned(settings, files, folder), maps, folder, upstream)


def _making(settings: Settings) -> dict[str, Any]:
    """Return what the sink must know of these settings to record them."""
    meshes = [str(path) for path in settings.meshes if settings.smooth]
    return settings_of_method(settings) | ({"mesh_files": meshes} if meshes else {})


def _cleaned(settings: Settings, files: dict[str, Path], folder: Path) -> CleanRun:
    time = time_for_filter(files["in_file"], settings)
    others = files.get("mask_file"), files.get("confounds_file"), time.seconds if time else None
    return CleanRun(files["in_file"], settings, *others, folder)
