"""The dual regression interface."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from ..analysis.cleaning import HighPass
from ..analysis.dual_regression import dual_regression
from ..inputs.timing import repetition_time, stated_time
from ..options import WIDEST_KERNEL
from .base import FileInputs, FileInterface


class _DualRegressionInputs(FileInputs):
    in_file = File(exists=True, mandatory=True, desc="preprocessed BOLD run: 4D or CIFTI")
    group_maps = File(exists=True, mandatory=True, desc="maps or an atlas in the run's space")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")
    confounds_file = File(exists=True, desc="table with a row per volume; marks those not steady")
    confounds = traits.List(
        traits.Str, requires=["confounds_file"], desc="its columns for stage 2, or patterns"
    )
    smooth = traits.Range(0.0, WIDEST_KERNEL, desc="FWHM in millimetres (default: none)")
    high_pass = traits.Range(low=0.0, desc="longest period to keep, in seconds (default: all)")

    def _said_beside(self, in_file: Path) -> list[object]:
        return super()._said_beside(in_file) + ([stated_time(in_file)] if self.high_pass else [])


class _DualRegressionOutputs(TraitedSpec):
    timeseries_file = File(exists=True, desc="table with one time course for each group map")
    weights_file = File(exists=True, desc="the weights of stage 2, on the run's grid")
    maps_file = File(exists=True, desc="one z map for each group map, on the run's grid")


class DualRegression(FileInterface):
    """Make a run's own time courses, weights and z maps from group maps."""

    input_spec = _DualRegressionInputs
    output_spec = _DualRegressionOutputs

    def _work(self, folder: Path) -> None:
        bold, table = Path(self.inputs.in_file).absolute(), self._path("confounds_file")
        cutoff = self._given("high_pass")
        files = dual_regression(
            bold,
            Path(self.inputs.group_maps).absolute(),
            self._path("mask_file"),
            None if table is None else (table, self._given("confounds") or ()),
            folder,
            self._given("smooth"),
            HighPass(cutoff, repetition_time(bold).seconds) if cutoff else None,
        )
        self._set_outputs(files)
