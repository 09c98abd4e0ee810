"""The dual regression interface."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec

from ..analysis.dual_regression import dual_regression
from .runs import RunInputs, RunInterface


class _DualRegressionInputs(RunInputs):
    group_maps = File(exists=True, mandatory=True, desc="maps or an atlas in the run's space")


class _DualRegressionOutputs(TraitedSpec):
    timeseries_file = File(exists=True, desc="table with one time course for each group map")
    weights_file = File(exists=True, desc="the weights of stage 2, on the run's grid")
    maps_file = File(exists=True, desc="one z map for each group map, on the run's grid")


class DualRegression(RunInterface):
    """Make a run's own time courses, weights and z maps from group maps."""

    input_spec = _DualRegressionInputs
    output_spec = _DualRegressionOutputs

    def _work(self, folder: Path) -> None:
        bold, mask, confounds, smooth, high_pass = self._cleaning()
        maps = Path(self.inputs.group_maps).absolute()
        self._set_outputs(dual_regression(bold, maps, mask, confounds, folder, smooth, high_pass))
