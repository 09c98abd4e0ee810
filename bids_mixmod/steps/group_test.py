"""The test of one effect across participants, at each voxel of their maps.

It reads each participant's maps and masks, and some columns of their table. Its settings are the
test, its covariates, any difference, a given mask and the voxel size. So by the rule in
`derivatives/currency.py`:

- it is made again if one of those files or columns has changed, if a participant is new or has
  left, or if the dual regression behind some weights was made again;
- it is outdated, and cannot be made again in full, while such a dual regression is outdated;
- other covariates, or a selection that drops participants, are refused without --overwrite.

It writes an effect map and a z map to `group/`. The z map is then fitted like any other.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from .. import products
from ..analysis.group_tests import TestedMaps
from ..derivatives.comparison import settings_in
from ..derivatives.folder import OutputFolder
from ..derivatives.moved_datasets import InputFolders
from ..derivatives.naming import Stem, plain_stem, unique_stems
from ..derivatives.record import Record, TableColumns
from ..derivatives.root import GROUP
from ..derivatives.step import Change, Output, Result, Step, Workspace
from ..derivatives.uris import split_uri
from ..errors import Failure, InputError, UsageError
from ..files import digest
from ..images.spool import takes_memory
from ..images.templates import template_grid
from ..inputs.source import Source
from ..options import Stage
from ..settings import Settings
from ..study.design import Design, label_of
from ..study.map_sets import sort_files
from ..study.output_names import difference_words, name_template
from ..study.participant_file import ParticipantFile
from ..study.participant_table import columns_digest
from ..study.plan import StudyPlan, TestedSet
from ..study.reading import Study
from ..study.weights import UNITS, RunScales
from .images import result_of_maps
from .planning.inputs import settings_for
from .planning.tested_maps import FoundStudy


def _is_of_weights(record: Record) -> bool:
    return "dualreg" in record.name.entities.get("desc", "")


def _has_averaged_analyses(record: Record) -> bool:
    """Tell whether an earlier release has put maps in a test that are now tested apart."""
    if "Averaged" in record.sidecar:
        return False
    paths = (Path(split_uri(files.source)[1]) for files in record.inputs)
    files = [ParticipantFile.in_bids(Source.at(path, Path())) for path in paths]
    try:
        return len(sort_files(files, None).map_sets) > 1
    except InputError:
        return True


class GroupTest(Step):
    """Makes one test of one set of maps.

    Parameters
    ----------
    folder
        The output, which has links to the datasets of the maps and of the table.
    stem
        What the names of all tests of these maps share.
    tested
        The maps, with the designs of the tests that can be made of them.
    test
        The name of this test, as --test gives it.
    design
        That of one of its effects, or None if it has none, and so fails.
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
        Change(
            "Maps of different nodes, prefixes or folders were averaged, so delete this test.",
            _has_averaged_analyses,
        ),
    )

    def __init__(
        self,
        folder: OutputFolder,
        stem: Stem,
        tested: TestedSet,
        test: str,
        design: Design | None,
        study: Study,
        settings: Settings,
    ) -> None:
        self.design = design
        self.study = study
        self._selected = [folder.links.uri(file.source) for file in tested.maps.selected]
        template = name_template(tested.maps)
        if template.plain is not None:
            self.command = products.PLAIN_TEST_COMMAND

        sources = design.sources if design else [file.source for file in tested.maps.files]
        inputs = [folder.describe(_with_mask(source)) for source in sources]
        metadata: dict[str, Any] = {"Sources": [files.source for files in inputs]}
        metadata |= settings.recorded(Stage.RESAMPLING)
        if template.mask and template.mask.plain is not None:  # The user has chosen it.
            metadata["Mask"] = folder.links.uri(template.mask)
        metadata |= design.described if design else {"Test": test}
        words = (*stem.words, *difference_words(tested.maps, test))
        fields: dict[str, Any] = {
            "Source": inputs[0].source,
            "Entities": template.name.entities,
            "Suffix": template.name.suffix,
            # The direction is no part of it, so a respelt level gives no second test.
            "Identity": list(words),
            "Settings": settings_in(metadata),
            "Runs": [files.fields for files in inputs],
        }
        if design:
            words += (design.word,)
            fields |= _fields_of_design(folder, design, [files.checksums for files in inputs])

        test_label = design.label if design else label_of(test.split(":"))
        stem = Stem(GROUP, f"{stem.prefix}_test-{test_label}", words)
        super().__init__(folder.root, stem, products.TESTS_PAGE, fields, metadata)
        self.subject = self.record.path.with_name(self.record.anchor)  # Its name, and no one file.
        if not design:
            self.failure = Failure(self.subject, tested.errors[test], is_user_error=True)
        if template.dataset == folder.root and template.plain is None:
            self.new_folder_advice = (
                f"There, add --derivatives {folder.root} to test the same dual regressions."
            )

    @property
    def selected(self) -> list[str]:
        """The URIs of all maps in the set, also of participants whom the design leaves out."""
        return self._selected

    def maps_behind(self, stored: Record) -> TestedMaps | None:
        """Return what its `stored` result was made from, unless the study now gives other maps.

        That is so if an earlier release has tested weights in other units than they get now.
        """
        if not self.design or stored.sidecar.get(UNITS) != self.study.units(self.design):
            return None
        return self.study.tested_maps(self.design, stored.file("maps"))

    def compute(self, workspace: Workspace) -> Result | None:
        """Run the interface on the maps that the study has read."""
        if not self.design:
            return None
        about = self.study.about(self.design)  # It words a missing file better than Nipype does.
        paths = [source.path for source in self.design.sources]
        prepared = self.study, self.design
        files = workspace.run_interface(self.interface, Settings(), prepared, in_files=paths)
        result = result_of_maps(self.record, files)
        result.metadata |= about
        return result


def plan_group_tests(
    folder: OutputFolder, found: FoundStudy, settings: Settings, work_dir: Path
) -> list[GroupTest]:
    """Return a step for each tested effect in each set of maps. One with no design has failed."""
    _link_inputs(folder, found.plan, settings)
    scales = RunScales(found.runs, work_dir)
    # All participants' values go to a temporary file, which must not lie in memory.
    spool_folder = folder.root if takes_memory(work_dir) else work_dir

    steps = []
    for sets in found.plan.by_pairing:
        templates = [name_template(tested.maps) for tested in sets]
        stems = _stems_of(templates, settings)
        for tested, template, stem in zip(sets, templates, stems, strict=True):
            settings_of_set = settings_for(template, settings)
            grid = None
            if settings_of_set.resolution:
                grid = template_grid(str(template.name.space.name), settings_of_set.resolution)
            study = Study(tested.designs, scales, grid, spool_folder, settings.nprocs)
            effects = [(design.test, design) for design in tested.designs]
            for test, design in (*effects, *dict.fromkeys(tested.errors).items()):
                steps.append(GroupTest(folder, stem, tested, test, design, study, settings_of_set))
    for path, count in Counter(str(step.record.path).casefold() for step in steps).items():
        if count > 1:
            raise UsageError(f"Two of the tests would write {path}. Give one.")
    return steps


def _stems_of(templates: Sequence[Source], settings: Settings) -> list[Stem]:
    """Return a stem for each set of maps that no other set has."""
    wanted = []
    for template in templates:
        stem = plain_stem(template, settings_for(template, settings).resolution)
        desc = template.name.entities.get("desc")
        wanted.append(stem._replace(words=(desc,)) if template.plain and desc else stem)
    in_bids = [replace(template, plain=None) for template in templates]  # For words in ASCII.
    return unique_stems(in_bids, wanted, [])


def _link_inputs(folder: OutputFolder, plan: StudyPlan, settings: Settings) -> None:
    """Read the checksums of the maps, and give the output a link to each dataset that is read."""
    sources = [
        source
        for tested in plan.sets
        for file in (*tested.maps.files, *tested.maps.selected)
        for source in _with_mask(file.source).values()
    ]
    in_use = [_with_mask(source) for design in plan.designs for source in design.sources]
    paths = (file.path for files in in_use for file in files.values())
    folder.checksums.read_all(paths, settings.nprocs)
    datasets = dict.fromkeys(source.dataset for source in sources)
    in_bids = {source.dataset for source in sources if source.plain is None}
    for table in filter(None, (design.sample.table for design in plan.designs)):
        folders = [part.table.path.parent for part in table.parts]
        datasets |= dict.fromkeys(folders)
        in_bids.update(() if settings.table else folders)
    datasets.pop(folder.root, None)
    input_folders = InputFolders(list(datasets), datasets.keys() - in_bids, settings.bids_dir)
    folder.connect(input_folders, fitting=True)


def _with_mask(source: Source) -> dict[str, Source]:
    return {"Source": source, "Mask": source.mask} if source.mask else {"Source": source}


def _fields_of_design(
    folder: OutputFolder, design: Design, checksums: Sequence[Mapping[str, str]]
) -> dict[str, Any]:
    """Return what a record says of the tables that a test reads, and the digest of all it reads."""
    names = [column.name for column in design.sample.columns]
    tables = []
    for part in design.sample.table.parts if design.sample.table else ():
        path, keys = part.table.path, list(part.key_columns)
        code = columns_digest(path, names, keys, part.is_ordered)
        uri = folder.links.uri(Source.at(path, path.parent))
        tables.append(TableColumns(uri, names, code, keys, part.is_ordered).fields)
    first = tables[0] if tables else None
    others = tables[1:]

    read: list[object] = [design.specified, checksums, first, *others]
    if design.is_of_stack:
        read.append([[f.volume for side in sides for f in side] for sides in design.runs.values()])
    fields = {"Digest": digest(read), "Table": first}
    return fields | {"OtherTables": others} if others else fields
