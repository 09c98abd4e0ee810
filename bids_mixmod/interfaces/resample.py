"""The resampling interface."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..analysis.unresampled import with_unresampled
from ..extensions import short_stem
from ..images.resample import resample_file
from ..images.templates import template_grid
from ..inputs.statistic import notes_for_resampled
from ..options import RESOLUTION_RANGE
from ..spaces import TEMPLATES, parse_template
from .base import FileInputs, FileInterface


class _Template(traits.BaseStr):
    """Takes any spelling of a template, and holds its name. Its cohorts share their grids."""

    default_value, info_text = TEMPLATES[0], f"one of {', '.join(TEMPLATES)}"

    def validate(self, objekt: Any, name: str, value: Any) -> Any:
        try:
            return parse_template(super().validate(objekt, name, value)).name
        except ValueError:
            return self.error(objekt, name, value)


class _ResampleInputs(FileInputs):
    in_file = File(exists=True, mandatory=True, desc="3D or 4D image that is already in the space")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")
    space = _Template(mandatory=True, desc="the image's template")
    resolution = traits.Range(*RESOLUTION_RANGE, 2.0, usedefault=True, desc="in millimetres")


class _ResampleOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the maps on the template's grid, zero outside the mask")


class ResampleToMNI(FileInterface):
    """Bring maps to a voxel size on the grid of their own MNI template. Nothing is warped."""

    input_spec = _ResampleInputs
    output_spec = _ResampleOutputs

    def _work(self, folder: Path) -> None:
        in_file = Path(self.inputs.in_file).absolute()
        out_file = folder / f"{short_stem(in_file)}_resampled.nii.gz"
        grid = template_grid(self.inputs.space, self.inputs.resolution)
        mask_file = self._path("mask_file")
        notes = with_unresampled(notes_for_resampled(in_file), in_file, mask_file, grid)
        resample_file(in_file, mask_file, grid, out_file, notes)
        self._set_outputs({"out": out_file})
