"""The interface that tests maps across participants."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, InputMultiObject, traits

from ..analysis.group_tests import write_test
from ..inputs.design import MEAN, Design
from ..inputs.source import Source
from ..inputs.study import Study
from ..inputs.weights import RunScales, weight_cautions
from ..names import PREFIX, label
from ..settings import OPTIONS, Settings
from ..steps import group_test
from .base import FileInputs, StepInterface, outputs_for, trait_for

LOGGER = logging.getLogger(__name__)
_LONGEST_LABEL = 40


class _GroupTestInputs(FileInputs):
    in_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="effect maps or weights in one space, with sub-LABEL and any ses-LABEL in their names",
    )
    mask_file = File(exists=True, desc="brain mask for all, on any grid in the same space")
    participants_file = File(exists=True, desc="participants.tsv, with the columns to use")
    test = traits.Str(MEAN, usedefault=True, desc="mean, session, or a column of that table")
    covariates = trait_for(OPTIONS["covariates"], requires=["participants_file"])


class _GroupTestOutputs(outputs_for(group_test.GroupTest)):
    summary_file = File(exists=True, desc="The design, and who was left out, as JSON.")


class GroupTest(StepInterface):
    """Test maps across participants: their mean, a difference, or a slope.

    The test is that of the app's `--test`, on the commonest grid of `in_files`. A participant's
    files are averaged first. The weights of `DualRegression` are tested as a percentage of their
    run's mean. Connect `maps_file`, which holds z scores, to a model's `in_file`. The outputs'
    names have the entities that all inputs share, such as the task, the space and the contrast.

    Examples
    --------
    >>> outputs = GroupTest(in_files=effects, participants_file=table, test="group").run().outputs
    >>> Path(outputs.maps_file).name.split("_")[-4:]
    ['test-group', 'stat-z', 'desc-simulated+patientMinusControl', 'statmap.nii.gz']
    """

    input_spec, output_spec = _GroupTestInputs, _GroupTestOutputs

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        study = self._prepared or self._study(settings, files, folder)
        design = study.designs[self.inputs.test]
        about = design.described | study.scaled(design).about
        name = _name_pattern(design)
        return write_test(study.maps(design), list(design.runs), design.model, folder, name, about)

    def _study(self, settings: Settings, files: dict[str, Path], folder: Path) -> Study:
        """Return the study of the inputs, and log the cautions on its test."""
        mask = Source.in_its_dataset(files["mask_file"]) if "mask_file" in files else None
        sources = [replace(Source.in_its_dataset(f), mask=mask) for f in self.inputs.in_files]
        table = files.get("participants_file")
        design = Design(self.inputs.test, settings.covariates, sources, table)
        study = Study([design], RunScales({}, folder), None, folder)
        cautions = design.cautions()
        about_scale = study.scaled(design).about
        if about_scale:
            cautions += weight_cautions(design.described | about_scale)
        for text in cautions:
            LOGGER.warning("%s", text)
        return study


def _name_pattern(design: Design) -> str:
    """Return the start of the outputs' names, with a place for the entity of the statistic."""
    shared = _shared_entities(design.sources)
    words = filter(None, [shared.pop("desc", None), design.word])
    entities = [f"{key}-{value}" for key, value in shared.items()] or ["group"]
    return "_".join([*entities, f"test-{label(design.test)}", "{}", f"desc-{'+'.join(words)}"])


def _shared_entities(sources: Sequence[Source]) -> dict[str, str]:
    """Return the entities that all sources have, apart from those that a test changes."""
    entities = sources[0].name.without(PREFIX, "stat", "test")
    return {
        key: label(value)[:_LONGEST_LABEL]
        for key, value in entities.items()
        if all(source.name.entities.get(key) == value for source in sources)
    }
