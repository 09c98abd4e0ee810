"""The resampling interface."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec

from ..analysis.upstream import with_upstream
from ..extensions import short_stem
from ..images.formats import open_volumes
from ..images.resample import resample_file, with_resampling
from ..images.templates import template_grid
from ..inputs.statistic import notes_for_resampled
from ..settings import OPTIONS, VOXEL_SIZE, Settings
from ..spaces import parse_template
from .base import Checked, ImageInputs, StepInterface, trait_for


def _template_name(text: str) -> str | None:
    """Take any spelling of a template. Its cohorts share their grids."""
    return parse_template(str(text)).name


class _ResampleInputs(ImageInputs):
    in_file = File(exists=True, mandatory=True, desc="3D or 4D image that is already in the space")
    space = Checked("", _template_name, mandatory=True, desc="the image's MNI template")
    resolution = trait_for(replace(OPTIONS["resolution"], type=VOXEL_SIZE))


class _ResampleOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the maps on the template's grid, zero outside the mask")


class ResampleToMNI(StepInterface):
    """Bring maps to a voxel size on the grid of their own MNI template. Nothing is warped.

    Each new voxel is a copy of the nearest one, except that ICA maps are interpolated linearly.
    The header of `out_file` passes on each map's statistic and smoothness. Give a fit `in_file`
    as its `original_file` too, so that it sees the maps on their own grid.

    Examples
    --------
    >>> outputs = ResampleToMNI(in_file=z_map, space="MNI152NLin6Asym", resolution=2).run().outputs
    >>> nib.load(outputs.out_file).shape
    (91, 109, 91)
    """

    input_spec, output_spec = _ResampleInputs, _ResampleOutputs

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        in_file, mask_file = files["in_file"], files.get("mask_file")
        out_file = folder / f"{short_stem(in_file)}_resampled.nii.gz"
        grid = template_grid(self.inputs.space, self.inputs.resolution)
        notes = with_resampling(
            notes_for_resampled(in_file), open_volumes(in_file), mask_file, grid
        )
        resample_file(
            in_file, mask_file, grid, out_file, with_upstream(notes, self._upstream(files, {}))
        )
        return {"out": out_file}
