"""The ICA interface."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from ..analysis.cleaning import CleanRun
from ..analysis.decomposition import decompose_run
from .runs import RunInputs, RunInterface


class _ICAInputs(RunInputs):
    n_components = traits.Union(
        traits.Enum("auto"), traits.Range(low=1), usedefault=True, desc="a number, or auto"
    )
    seed = traits.Range(low=0, usedefault=True, desc="random seed of the restarts")


class _ICAOutputs(TraitedSpec):
    maps_file = File(exists=True, desc="one z-scaled map for each component, on the run's grid")
    mixing_file = File(exists=True, desc="table with one time course for each component")
    summary_file = File(exists=True, desc="explained variance, stability and convergence, as JSON")


class ICA(RunInterface):
    """Decompose a run into spatially independent components, with the mixture as their model."""

    input_spec = _ICAInputs
    output_spec = _ICAOutputs

    def _work(self, folder: Path) -> None:
        count, seed = self.inputs.n_components, self.inputs.seed
        self._set_outputs(decompose_run(CleanRun(*self._cleaning()), count, seed, folder))
