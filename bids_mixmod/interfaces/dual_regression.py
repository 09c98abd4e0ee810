"""The dual regression interface."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from ..analysis.dual_regression import dual_regression
from .base import FileInputs, FileInterface


class _DualRegressionInputs(FileInputs):
    in_file = File(exists=True, mandatory=True, desc="preprocessed 4D BOLD run")
    group_maps = File(exists=True, mandatory=True, desc="maps in the run's space, on any grid")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")
    confounds_file = File(exists=True, requires=["confounds"], desc="table with a row per volume")
    confounds = traits.List(traits.Str, requires=["confounds_file"], desc="its columns for stage 2")


class _DualRegressionOutputs(TraitedSpec):
    timeseries_file = File(exists=True, desc="table with one time course for each group map")
    maps_file = File(exists=True, desc="one z map for each group map, on the run's grid")


class DualRegression(FileInterface):
    """Make a run's own time courses and z maps from group maps."""

    input_spec = _DualRegressionInputs
    output_spec = _DualRegressionOutputs

    def _work(self, folder: Path) -> None:
        table = self._path("confounds_file")
        files = dual_regression(
            Path(self.inputs.in_file).absolute(),
            Path(self.inputs.group_maps).absolute(),
            self._path("mask_file"),
            None if table is None else (table, self.inputs.confounds),
            folder,
        )
        self._set_outputs(files)
