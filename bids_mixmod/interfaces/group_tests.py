"""The interface that tests maps across participants."""

import logging
from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import BaseInterfaceInputSpec, File, InputMultiObject, traits

from ..analysis.group_tests import write_test
from ..analysis.participant_maps import ParticipantMaps
from ..derivatives.step_kinds import GROUP_TEST
from ..inputs.design import MEAN, Design
from ..inputs.source import Source
from ..inputs.weights import RunScales, on_common_scale, weight_cautions
from ..names import label
from ..settings import OPTIONS, Settings
from .base import StepInterface, outputs_for, trait_for

LOGGER = logging.getLogger(__name__)


class _GroupTestInputs(BaseInterfaceInputSpec):
    in_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="effect maps or weights in one space, with sub-LABEL and any ses-LABEL in their names",
    )
    mask_file = File(exists=True, desc="brain mask for all, on any grid in the same space")
    participants_file = File(exists=True, desc="participants.tsv, with the columns to use")
    test = traits.Str(MEAN, usedefault=True, desc="mean, session, or a column of that table")
    covariates = trait_for(OPTIONS["covariates"], requires=["participants_file"])


class _GroupTestOutputs(outputs_for(GROUP_TEST)):
    summary_file = File(exists=True, desc="The design, and who was left out, as JSON.")


class GroupTest(StepInterface):
    """Test maps across participants: their mean, a difference, or a slope.

    The test is that of the app's `--test`, on the commonest grid of `in_files`. A participant's
    files are averaged first. The weights of `DualRegression` are tested as a percentage of their
    run's mean. Connect `maps_file`, which holds z scores, to a model's `in_file`.

    Examples
    --------
    >>> outputs = GroupTest(in_files=effects, participants_file=table, test="group").run().outputs
    >>> Path(outputs.maps_file).name
    'group_test-group_stat-z_desc-patientMinusControl_statmap.nii.gz'
    """

    input_spec, output_spec = _GroupTestInputs, _GroupTestOutputs

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        mask = Source.in_its_dataset(files["mask_file"]) if "mask_file" in files else None
        sources = [replace(Source.in_its_dataset(f), mask=mask) for f in self.inputs.in_files]
        table = files.get("participants_file")
        design = Design(self.inputs.test, settings.covariates, sources, table)
        scaled = on_common_scale(design, RunScales({}, folder))
        about = design.described | scaled.about
        of_weights = weight_cautions(about) if scaled.about else []
        for text in design.cautions() + of_weights:
            LOGGER.warning("%s", text)
        name = f"group_test-{label(design.test)}_{{}}_desc-{design.word}"
        maps = ParticipantMaps(scaled.files, None, folder)
        return write_test(maps, list(design.runs), design.model, folder, name, about)
