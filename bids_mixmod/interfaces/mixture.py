"""One interface for each model."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from nipype.interfaces.base import File

from ..advice import Situation
from ..analysis.metrics import flagged_components, read_metrics
from ..analysis.regions import read_atlas
from ..analysis.segment_files import segment_file
from ..images.formats import open_image, open_maps, open_volumes
from ..images.maps import Maps
from ..images.mesh_choice import mesh_warning
from ..inputs.guides import require_same_place
from ..inputs.plain import plain_source
from ..inputs.statistic import statistics_in
from ..options import Stage
from ..settings import Model, Settings
from ..steps.fit import Fit
from .base import ImageInputs, StepInterface, inputs_for, outputs_for, settings_taken

LOGGER = logging.getLogger(__name__)
_STAGES = (Stage.FITTING, Stage.SOLVER, Stage.CLUSTERS)


class _OriginalInputs(ImageInputs):
    original_file = File(exists=True, desc="in_file before resampling; mask_file is then its mask")


class _MixtureInputs(inputs_for(*_STAGES, model="melodic"), _OriginalInputs):
    pass


class _PaperInputs(inputs_for(*_STAGES, model="gim"), _OriginalInputs):
    pass


class _VariationalInputs(_PaperInputs, inputs_for(Stage.SOLVER, model="bgim")):
    pass


class _MixtureOutputs(outputs_for(Fit)):
    clusters_file = File(exists=True, desc="One row for each cluster.")


#: The names of a model's outputs.
FIT_FILES = list(_MixtureOutputs().get())


def _require_guide_in_place(guide: Maps, maps: Maps, original_file: Path | None) -> None:
    """Refuse a guide that may lie elsewhere. It may have the maps' grid from before resampling."""
    if original_file:
        original = open_volumes(original_file)
        if guide.grid and original.grid and guide.grid.shares_voxels(original.grid):
            maps = original
    require_same_place(guide, plain_source(maps.path).name, maps)


class _Mixture(StepInterface):
    input_spec: type = _PaperInputs
    output_spec = _MixtureOutputs
    model: ClassVar[Model]

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        in_file, mask = files["in_file"], files.get("mask_file")
        settings = replace(settings, models=(self.model,))
        if settings.fdr and settings.is_set("threshold"):
            LOGGER.warning("threshold is ignored, since fdr takes its place.")
        maps = open_maps(in_file)
        stats = statistics_in(maps, settings.statistic, settings.dof)
        guide, original = files.get("guide_file"), files.get("original_file")
        if guide:
            _require_guide_in_place(open_image(guide), maps, original)
        of_atlas = read_atlas(files["atlas_file"]).warnings if settings.atlas else []
        for warning in filter(None, [*of_atlas, mesh_warning(maps, settings.meshes)]):
            LOGGER.warning("%s", warning)
        upstream = self._upstream(files, {"Guide": guide} if guide else {})
        effect = self._prepared
        made = segment_file(in_file, mask, settings, stats, folder, original, upstream, effect)
        offered = {name: own.trait for name, own in settings_taken(self.inputs).items()}
        situation = Situation(
            settings,
            offered | {"mask": "mask_file"},
            has_mask="mask_file" in upstream,
            is_surface=maps.grid is None,
            holds_components=stats[0].kind == "component",
        )
        for flag, numbers in flagged_components(read_metrics(made["metrics"])).items():
            LOGGER.warning("%s, %s, %s", in_file, self.model, flag.message(numbers, situation))
        return made


class BGIM(_Mixture):
    """Segment maps with Gaussian noise and inverse-Gamma tails, fitted by variational Bayes.

    This is the default model. Each map of `in_file` is fitted and thresholded, and its clusters
    are listed. The flags of doubtful fits are logged, and are in `metrics_file`.

    Examples
    --------
    >>> outputs = BGIM(in_file=z_map, fdr=0.05).run().outputs
    >>> np.unique(nib.load(outputs.labels_file).dataobj).tolist()
    [0, 1, 2, 3]
    """

    input_spec, model = _VariationalInputs, "bgim"


class BGGM(_Mixture):
    """Segment maps with Gaussian noise and Gamma tails, fitted by variational Bayes.

    Examples
    --------
    >>> outputs = BGGM(in_file=z_map, priors={"tail_mean": 5}).run().outputs
    >>> nib.load(outputs.positive_file).shape
    (53, 63, 46)
    """

    input_spec, model = _VariationalInputs, "bggm"


class GIM(_Mixture):
    """Segment maps with Gaussian noise and inverse-Gamma tails, fitted by EM with moments.

    Examples
    --------
    >>> outputs = GIM(in_file=z_map, spatial=True).run().outputs
    >>> nib.load(outputs.thresholded_file).shape
    (53, 63, 46)
    """

    model = "gim"


class GGM(_Mixture):
    """Segment maps with Gaussian noise and Gamma tails, fitted by EM with moments.

    Examples
    --------
    >>> outputs = GGM(in_file=z_map, threshold=0.9).run().outputs
    >>> nib.load(outputs.thresholded_file).shape
    (53, 63, 46)
    """

    model = "ggm"


class MELODICMixture(_Mixture):
    """Segment maps by GGM with the bounds of FSL MELODIC, to reproduce its thresholds.

    It runs no ICA, and always estimates the noise from the map.

    Examples
    --------
    >>> outputs = MELODICMixture(in_file=components).run().outputs
    >>> nib.load(outputs.thresholded_file).shape
    (46, 55, 46, 4)
    """

    input_spec, model = _MixtureInputs, "melodic"


INTERFACES = {interface.model: interface for interface in (BGIM, BGGM, GIM, GGM, MELODICMixture)}
