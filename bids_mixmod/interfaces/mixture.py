"""One interface for each model."""

from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..analysis.recipe import Recipe
from ..analysis.segment import segment_file
from ..inputs.statistic import statistics_of
from ..options import FEWEST_DOF, STATISTICS, Model
from .base import FileInputs, FileInterface

_FIT_OPTIONS = ("init", "exact", "standardize", "tol", "max_iter", "priors")


def _probability(**metadata: Any) -> Any:
    return traits.Range(0.0, 1.0, 0.5, exclude_low=True, exclude_high=True, **metadata)


class _MixtureInputs(FileInputs):
    in_file = File(exists=True, mandatory=True, desc="3D or 4D image, or a surface file")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")
    threshold = _probability(usedefault=True, desc="posterior above which a voxel is active")
    fdr = _probability(desc="false discovery rate to control; replaces threshold")
    min_cluster_size = traits.Range(low=0.0, desc="drop clusters under this many cubic mm")
    atlas_file = File(exists=True, desc="label image in the same space, to name the clusters")
    mesh_files = InputMultiObject(File(exists=True), desc="the meshes of a surface file")
    statistic = traits.Enum(
        *STATISTICS, usedefault=True, desc="auto (as the file says), z, t or unknown"
    )
    dof = traits.Range(low=float(FEWEST_DOF), desc="degrees of freedom of a t map")
    null_z = traits.Bool(False, usedefault=True, desc="also write null-corrected z maps")
    init = traits.Enum(
        "auto", "kmeans", desc="the start: auto (the default), or the paper's kmeans"
    )
    exact = traits.Bool(desc="iterate on every voxel instead of on bins (default: no)")
    standardize = traits.Bool(desc="fit (values - mean) / SD (default: yes)")
    tol = traits.Float(desc="largest distance left to the fixed point (default: 1e-6)")
    max_iter = traits.Int(desc="most steps (default: 1000)")


class _PaperInputs(_MixtureInputs):
    spatial = traits.Bool(desc="let the weights depend on the neighbourhood (default: no)")
    original_file = File(exists=True, desc="for spatial: what ResampleToMNI made in_file from")


class _VariationalInputs(_PaperInputs):
    priors = traits.Dict(traits.Str, traits.Float, desc="fields of bids_mixmod.Priors")


class _MixtureOutputs(TraitedSpec):
    positive_file = File(exists=True, desc="posterior of the positive tail")
    negative_file = File(exists=True, desc="posterior of the negative tail")
    thresholded_file = File(exists=True, desc="input values where active, else 0")
    labels_file = File(exists=True, desc="0 not fitted, 1 noise, 2 positive, 3 negative")
    metrics_file = File(exists=True, desc="table with one row for each component")
    clusters_file = File(exists=True, desc="table with one row for each cluster")
    fits_file = File(exists=True, desc="the settings and each component's whole fit, as JSON")
    null_z_file = File(exists=True, desc="values less the noise mean, over the noise SD")


class _Mixture(FileInterface):
    input_spec: type = _PaperInputs
    output_spec = _MixtureOutputs
    model: ClassVar[Model]

    def _work(self, folder: Path) -> None:
        inputs = self.inputs
        given = inputs.get_traitsfree()
        options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
        rule = inputs.threshold, self._given("fdr")
        statistic = inputs.statistic, self._given("dof")
        spatial, smallest = given.get("spatial", False), given.get("min_cluster_size")
        recipe = Recipe(self.model, *rule, inputs.null_z, options, *statistic, spatial, smallest)
        in_file, mask_file = Path(inputs.in_file).absolute(), self._path("mask_file")
        stats = statistics_of(in_file, *statistic)
        original = self._path("original_file") if recipe.spatial else None
        meshes = [Path(path).absolute() for path in given.get("mesh_files", ())]
        atlas = self._path("atlas_file")
        self._set_outputs(
            segment_file(in_file, mask_file, recipe, stats, folder, original, meshes, atlas)
        )


class BGIM(_Mixture):
    """Gaussian noise and inverse-Gamma tails, by variational Bayes."""

    input_spec = _VariationalInputs
    model = "bgim"


class BGGM(_Mixture):
    """Gaussian noise and Gamma tails, by variational Bayes."""

    input_spec = _VariationalInputs
    model = "bggm"


class GIM(_Mixture):
    """Gaussian noise and inverse-Gamma tails, by EM with the method of moments."""

    model = "gim"


class GGM(_Mixture):
    """Gaussian noise and Gamma tails, by EM with the method of moments."""

    model = "ggm"


class MELODICMixture(_Mixture):
    """GGM with the bounds of FSL MELODIC, to reproduce its thresholds. Runs no ICA."""

    input_spec = _MixtureInputs
    model = "melodic"


INTERFACES = {interface.model: interface for interface in (BGIM, BGGM, GIM, GGM, MELODICMixture)}
