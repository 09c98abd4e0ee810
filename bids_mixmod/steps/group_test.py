"""The test of one effect across participants, at each voxel of their maps.

It reads each participant's maps and masks, and some columns of participants.tsv. Its settings are
the test, its covariates and the voxel size. So by the rule in `derivatives/currency.py`:

- it is made again if one of those files or columns has changed, if a participant is new or has
  left, or if the dual regression behind some weights was made again;
- it is outdated, and cannot be made again in full, while such a dual regression is outdated;
- other covariates, or a selection that drops participants, are refused without --overwrite.

It writes an effect map and a z map to `group/`. The z map is then fitted like any other.
"""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from .. import products
from ..derivatives.comparison import settings_in
from ..derivatives.folder import OutputFolder
from ..derivatives.moved_datasets import InputFolders
from ..derivatives.naming import Stem, plain_stem, unique_stems
from ..derivatives.record import Record
from ..derivatives.root import GROUP
from ..derivatives.step import Change, Output, Result, Step, Workspace
from ..errors import Failure, UsageError
from ..files import digest
from ..images.spool import takes_memory
from ..images.templates import template_grid
from ..inputs.design import Design, columns_of
from ..inputs.participants import columns_digest
from ..inputs.source import Source
from ..inputs.study import Study
from ..inputs.weights import RunScales
from ..names import label
from ..options import Stage
from ..settings import Settings
from .images import result_of_maps
from .planning.inputs import settings_for
from .planning.tested_maps import MapSet


def _is_of_weights(record: Record) -> bool:
    return "dualreg" in record.name.entities.get("desc", "")


class GroupTest(Step):
    """Makes one test of one set of maps.

    Parameters
    ----------
    folder
        The output, which has links to the datasets of the maps and of the table.
    stem
        What the names of all tests of these maps share.
    maps
        The maps, with the design of each test that can be made of them.
    test
        The name of this test, as --test gives it.
    study
        Reads the maps, once for all their tests.
    settings
        As they apply to these maps.
    """

    kind = products.GROUP_TEST
    command = "the group level with --test"
    interface = "GroupTest"
    outputs: ClassVar = {
        "effect": Output(
            "{P}_stat-effect_desc-{D}_statmap",
            "Group test: the tested mean, difference or slope, in the units of the participants' "
            "maps, or for weights in the EffectUnits. 0 where there is no test.",
        ),
        "maps": Output(
            "{P}_stat-z_desc-{D}_statmap",
            "Group test: the z score of that effect, without assuming equal variances.",
        ),
    }
    changes = (
        Change(
            "Weights were tested in the scanner's units, in which brighter runs have larger ones.",
            _is_of_weights,
        ),
    )

    def __init__(
        self,
        folder: OutputFolder,
        stem: Stem,
        maps: MapSet,
        test: str,
        study: Study,
        settings: Settings,
    ) -> None:
        self.study = study
        self._maps = maps
        self._test = test
        self._settings = settings
        self._selected = [folder.links.uri(source) for source in maps.sources]

        design = maps.designs.get(test)
        sources = design.sources if design else maps.all_files
        inputs = [folder.describe(_with_mask(source)) for source in sources]
        metadata: dict[str, Any] = {"Sources": [files.source for files in inputs]}
        metadata |= settings.recorded(Stage.RESAMPLING)
        metadata |= design.described if design else {"Test": test}
        fields: dict[str, Any] = {
            "Source": inputs[0].source,
            "Entities": maps.name_template.name.entities,
            "Suffix": maps.name_template.name.suffix,
            # The direction is no part of it, so a respelt level gives no second test.
            "Identity": list(stem.words),
            "Settings": settings_in(metadata),
            "Runs": [files.fields for files in inputs],
        }
        words = stem.words
        if design:
            words += (design.word,)
            table = _table_field(folder, design)
            checksums = [files.checksums for files in inputs]
            fields["Digest"] = digest([design.described, checksums, table])
            fields["Table"] = table

        stem = Stem(GROUP, f"{stem.prefix}_test-{label(test)}", words)
        super().__init__(folder.root, stem, products.TESTS_PAGE, fields, metadata)
        self.subject = self.record.path.with_name(self.record.anchor)  # Its name, and no one file.
        if not design:
            self.failure = Failure(self.subject, maps.errors[test], is_user_error=True)
        if maps.name_template.dataset == folder.root:
            self.new_folder_advice = (
                f"There, add --derivatives {folder.root} to test the same dual regressions."
            )

    @property
    def design(self) -> Design:
        """Who takes part and what is compared. A step that has a `failure` may have none."""
        return self._maps.designs[self._test]

    @property
    def selected(self) -> list[str]:
        """The URIs of all maps in the set, also of participants whom the design leaves out."""
        return self._selected

    def compute(self, workspace: Workspace) -> Result:
        """Run the interface on the maps that the study has read."""
        design = self.design
        self.study.maps(design)  # Reading them first words a missing file better than Nipype does.
        paths = [source.path for source in design.sources]
        inputs: dict[str, Any] = {"in_files": paths, "test": design.test}
        if design.table:
            inputs["participants_file"] = design.table
        files = workspace.run_interface(self.interface, self._settings, self.study, **inputs)
        result = result_of_maps(self.record, files)
        result.metadata |= self.study.scaled(design).about
        return result


def plan_group_tests(
    folder: OutputFolder, map_sets: Sequence[MapSet], settings: Settings, work_dir: Path
) -> list[GroupTest]:
    """Return a step for each test of each set of maps. One that has no valid design has failed."""
    _link_inputs(folder, map_sets, settings)
    templates = [maps.name_template for maps in map_sets]
    settings_of_each = [settings_for(template, settings) for template in templates]
    resolutions = [settings_of_set.resolution for settings_of_set in settings_of_each]
    stems = unique_stems(templates, list(map(plain_stem, templates, resolutions)), [])

    steps = []
    for maps, stem, settings_of_set in zip(map_sets, stems, settings_of_each, strict=True):
        study = _study_of(maps, settings_of_set, folder.root, work_dir)
        for test in settings.tests:
            steps.append(GroupTest(folder, stem, maps, test, study, settings_of_set))
    for path, count in Counter(str(step.record.path).casefold() for step in steps).items():
        if count > 1:
            raise UsageError(f"Two of the tests would write {path}. Give one.")
    return steps


def _link_inputs(folder: OutputFolder, map_sets: Sequence[MapSet], settings: Settings) -> None:
    """Read the checksums of the maps, and give the output a link to each dataset that is read."""
    files = [
        file
        for maps in map_sets
        for source in maps.all_files
        for file in _with_mask(source).values()
    ]
    folder.checksums.read_all((file.path for file in files), settings.nprocs)
    datasets = dict.fromkeys(file.dataset for file in files)
    for maps in map_sets:
        tables = filter(None, (design.table for design in maps.designs.values()))
        datasets |= dict.fromkeys(table.parent for table in tables)
    datasets.pop(folder.root, None)
    folder.connect(InputFolders(list(datasets), (), settings.bids_dir), fitting=True)


def _study_of(maps: MapSet, settings: Settings, root: Path, work_dir: Path) -> Study:
    grid = None
    if settings.resolution:
        grid = template_grid(str(maps.name_template.name.space.name), settings.resolution)
    # All participants' values go to a temporary file, which must not lie in memory.
    spool_folder = root if takes_memory(work_dir) else work_dir
    scales = RunScales(maps.runs, work_dir)
    return Study(list(maps.designs.values()), scales, grid, spool_folder, settings.nprocs)


def _with_mask(source: Source) -> dict[str, Source]:
    return {"Source": source, "Mask": source.mask} if source.mask else {"Source": source}


def _table_field(folder: OutputFolder, design: Design) -> dict[str, Any] | None:
    """Return what the record says of the columns of participants.tsv that a test reads."""
    if not design.table:
        return None
    columns = columns_of(design.test, design.covariates)
    return {
        "URI": folder.links.uri(Source.at(design.table, design.table.parent)),
        "Columns": columns,
        "Digest": columns_digest(design.table, columns),
    }
