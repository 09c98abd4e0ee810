"""The interface that tests maps across participants."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, OutputMultiObject, TraitedSpec, traits

from ..analysis.cluster_table import EFFECT
from ..analysis.group_tests import TestedMaps, write_test
from ..analysis.permutation_test import reach_caution, recorded_permutations, write_permutation_test
from ..analysis.regions import read_atlas
from ..analysis.table_renewal import tabulate
from ..files import absolute, read_json, write_json
from ..inputs.plain import plain_source
from ..inputs.source import Source
from ..settings import OPTIONS, Settings
from ..steps import group_test
from ..steps.permutation_test import PermutationTest
from ..study.cautions import cautions_on
from ..study.design import MEAN, Design
from ..study.output_names import difference_words, name_template
from ..study.plain_files import plan_plain_study
from ..study.reading import Study
from ..study.weights import RunScales
from .base import FileInputs, StepInterface, trait_for

LOGGER = logging.getLogger(__name__)


class _GroupTestInputs(FileInputs):
    in_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="the participants' effect maps or weights in one space, or one 4D file of them all",
    )
    mask_file = File(exists=True, desc="brain mask for all, on any grid in the same space")
    participants_file = File(exists=True, desc="the participants' table, as TSV or CSV")
    test = traits.Str(
        MEAN, usedefault=True, desc="mean, session, a column of that table, or two as A:B"
    )
    covariates = trait_for(OPTIONS["covariates"], requires=["participants_file"])
    difference = trait_for(OPTIONS["difference"])
    permutations = trait_for(OPTIONS["permutations"])
    seed = trait_for(OPTIONS["seed"], desc="random seed of the permutations")
    atlas_file = trait_for(OPTIONS["atlas"], desc="label image, to name the corrected clusters by")
    mesh_files = trait_for(OPTIONS["meshes"])
    num_threads = traits.Range(1, usedefault=True, nohash=True, desc="for the permutations")

    def _read_beside(self, name: str, path: Path, hash_method: str | None) -> list[Any]:
        """Add a map's folders, which may say whose it is, and the sidecar of the table."""
        read = super()._read_beside(name, path, hash_method)
        if name == "participants_file":
            sidecar = str(path.with_suffix(".json"))
            return [*read, self._get_sorteddict(sidecar, hash_method=hash_method)]
        return [*read, str(path)] if name == "in_files" else read


def _one_for_each_effect(description: str) -> Any:
    return OutputMultiObject(File(exists=True), desc=description)


class _GroupTestOutputs(TraitedSpec):
    effect_file = _one_for_each_effect(group_test.GroupTest.outputs["effect"].description)
    maps_file = _one_for_each_effect(group_test.GroupTest.outputs["maps"].description)
    summary_file = _one_for_each_effect(
        "The design, who was left out, the checks of the maps and any permutations, as JSON."
    )
    p_file = _one_for_each_effect(PermutationTest.outputs["p"].description)
    thresholded_file = _one_for_each_effect(PermutationTest.outputs["thresholded"].description)
    clusters_file = _one_for_each_effect("Permutation test: one row for each cluster.")


class GroupTest(StepInterface):
    """Test maps across participants: their mean, a difference, a slope or an interaction.

    The test is that of `bids-mixmod-fit --test`, on the commonest grid of `in_files`. A
    participant's runs are averaged first. The weights of `DualRegression` are tested as a
    percentage of their run's mean. Connect `maps_file`, which holds z scores, to a model's
    `in_file`. The outputs' names have the entities that all inputs share, such as the task, the
    space and the contrast. Each output is a list if there are several effects: one for each pair
    of three or more levels, or for each analysis among the files. With `permutations`, there are
    corrected p values too, with the z map that they threshold and its clusters.

    Examples
    --------
    >>> outputs = GroupTest(in_files=effects, participants_file=table, test="group").run().outputs
    >>> Path(outputs.maps_file).name.split("_")[-4:]
    ['test-group', 'stat-z', 'desc-simulated+patientMinusControl', 'statmap.nii.gz']
    """

    input_spec, output_spec = _GroupTestInputs, _GroupTestOutputs

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Any]:
        tests = [self._prepared] if self._prepared else self._tests(settings, files, folder)
        written = defaultdict(list)
        for study, design in tests:
            tested = study.as_tested(design)
            about = study.about(design) | study.checks(design)
            name = _name_pattern(design)
            maps = study.maps(design)
            made = write_test(maps, tested.participants, tested.model, folder, name, about)
            for text in () if self._prepared else cautions_on(about):
                LOGGER.warning("%s", text)
            if settings.permutations:
                made |= self._permute(study.tested_maps(design, made["maps"]), made, name, settings)
            for role, path in made.items():
                written[role].append(path)
        return written

    def _permute(
        self, tested: TestedMaps, made: dict[str, Path], name: str, settings: Settings
    ) -> dict[str, Path]:
        """Correct a test whose files are `made`, add to its summary, and return the new files."""
        folder, extension = tested.z_file.parent, tested.maps.image.extension
        stem = name.replace("_{}_desc", "_desc") + "+tfce+thresholded"
        files = {
            "thresholded": folder / f"{stem}_statmap{extension}",
            "p": folder / f"{name.format('stat-p')}_statmap{extension}",
        }
        atlas = read_atlas(Path(settings.atlas)) if settings.atlas else None
        settings = replace(settings, nprocs=self.inputs.num_threads)
        about = recorded_permutations(settings) | write_permutation_test(tested, settings, files)
        summary = read_json(made["summary"]) | about
        write_json(made["summary"], summary)

        table = folder / f"{stem}_clusters.tsv"
        tabulate(files | {EFFECT: made["effect"]}, table, iter(()), atlas, settings.meshes)
        for text in filter(None, [reach_caution(summary), *(atlas.warnings if atlas else ())]):
            LOGGER.warning("%s", text)
        return files | {"clusters": table}

    def _tests(
        self, settings: Settings, files: dict[str, Path], folder: Path
    ) -> Iterator[tuple[Study, Design]]:
        """Yield each design with its maps, and log how the inputs were understood."""
        mask = plain_source(files["mask_file"]) if "mask_file" in files else None
        paths = dict.fromkeys(map(absolute, self.inputs.in_files))
        sources = [replace(Source.in_its_dataset(path), mask=mask, plain="") for path in paths]
        plan = plan_plain_study(sources, replace(settings, tests=(self.inputs.test,)))
        for text in plan.statements():
            LOGGER.info("%s", text)
        for text in plan.warnings():
            LOGGER.warning("%s", text)
        for tested in plan.sets:
            for text in tested.errors.values():
                LOGGER.warning("%s", text)
            study = Study(tested.designs, RunScales({}, folder), None, folder)
            yield from ((study, design) for design in tested.designs)


def _name_pattern(design: Design) -> str:
    """Return the start of the outputs' names, with a place for the entity of the statistic."""
    maps = design.sample.maps
    template = name_template(maps)
    words = [template.name.entities.get("desc"), *difference_words(maps, design.test), design.word]
    desc = "+".join(filter(None, words)) if template.plain else design.word
    return f"{template.plain or 'group'}_test-{design.label}_{{}}_desc-{desc}"
