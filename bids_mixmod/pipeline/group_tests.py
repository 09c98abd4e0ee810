"""The group level with --test: test the participants' maps, and fit the z maps."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..analysis.group_tests import write_test
from ..analysis.participant_maps import ParticipantMaps
from ..derivatives.cluster_values import has_values, write_values
from ..derivatives.folder import OutputFolder, Review
from ..derivatives.group_tests import record_of_test
from ..derivatives.inputs import Input, settings_for
from ..derivatives.moved_datasets import InputFolders
from ..derivatives.naming import plain_stem, unique_stems
from ..derivatives.publish import publish
from ..derivatives.records import Record
from ..derivatives.root import GROUP_TESTS, page_of
from ..derivatives.steps import Step, dropped_inputs, refuse_conflicts
from ..errors import InputError, UsageError
from ..group.tested_maps import MapSet, MapSets, effects_in, weights_in
from ..images.spool import takes_memory
from ..images.templates import template_grid
from ..inputs.design import SESSION, Design, columns_of
from ..inputs.discovery import InputChoice
from ..inputs.filters import Filters
from ..inputs.participants import list_participants, table_with
from ..inputs.source import Source
from ..inputs.weights import UNITS, RunScales, ScaledFiles, on_common_scale
from ..options import Stage
from ..reports.group_tests import TestedEffect
from ..settings import RUN_STAGES, Settings
from .group import selection_of
from .job import Console, Job
from .notices import many_warnings
from .participant import fit_sources

LOGGER = logging.getLogger(__name__)


@dataclass
class _Study:
    """One set of corresponding maps, with its tests. The maps are read when first needed."""

    like: Source  #: stands for them all
    maps: MapSet
    designs: list[Design]

    def __post_init__(self) -> None:
        self._read: dict[tuple[bool, str | None], ParticipantMaps] = {}
        self._scaled: dict[str, ScaledFiles] = {}

    def scaled(self, design: Design, job: Job) -> ScaledFiles:
        """Return the files that a test takes, with their scale."""
        if not self._scaled:
            scales = RunScales(self.maps.runs, job.work_dir)
            self._scaled = {each.test: on_common_scale(each, scales) for each in self.designs}
        return self._scaled[design.test]

    def values(self, design: Design, job: Job) -> ParticipantMaps:
        """Return the maps that a test takes. Tests share them if their pairing and units agree."""

        def form_of(design: Design) -> tuple[bool, str | None]:
            return design.test == SESSION, self.scaled(design, job).about.get(UNITS)

        form = form_of(design)
        if form not in self._read:
            alike = (self.scaled(each, job) for each in self.designs if form_of(each) == form)
            files = {name: sides for each in alike for name, sides in each.files.items()}
            size = settings_for(self.like, job.settings).resolution
            grid = template_grid(str(self.like.name.space.name), size) if size else None
            folder = job.folder.root if takes_memory(job.work_dir) else job.work_dir
            LOGGER.info("Reading the maps of %d participants.", len(files))
            self._read[form] = ParticipantMaps(files, grid, folder, job.settings.nprocs)
        return self._read[form]


def plan_tests(
    folder: OutputFolder,
    given: InputFolders,
    filters: Filters,
    settings: Settings,
    console: Console,
) -> tuple[list[_Study], list[str]]:
    """Return the sets of maps with their valid tests, and why the other tests cannot be made."""
    study, labels = given.study or Path(), set(settings.participants)
    raw = [study.parents[1]] if study.parent.name == "derivatives" else []
    roots = [study, *given.datasets, *raw]
    known = list_participants(roots)
    columns = {test: columns_of(test, settings.covariates) for test in settings.tests}
    tables = {test: table_with(own, roots) if own else None for test, own in columns.items()}
    folder.connect(given)
    sets = _map_sets(folder, given, filters, settings, console)
    known.require(labels - {s.name.entities["sub"] for _, own in sets for s in own.sources})
    expected = [f"sub-{name}" for name in labels or known.labels if filters.has_participant(name)]
    studies, errors = [], dict[str, list[str]]()
    for like, maps in sets:
        studies.append(own := _Study(like, maps, []))
        absent = dict.fromkeys(expected, "no such map") | maps.faults
        for test, table in tables.items():
            try:
                own.designs.append(Design(test, settings.covariates, maps.sources, table, absent))
            except InputError as error:
                errors.setdefault(test, []).append(f"{error} The maps are like {like.path}.")
    for texts in errors.values():
        if len(texts) == len(sets):
            raise UsageError(texts[0])
    _tell(studies, console)
    return studies, [text for texts in errors.values() for text in texts]


def run_tests(job: Job, given: InputFolders, filters: Filters) -> bool:
    """Bring the tests and the fits of their z maps up to date, and tell whether none failed."""
    studies, errors = plan_tests(job.folder, given, filters, job.settings, job.console)
    steps, settings = _steps(job, studies), job.settings
    made: dict[Path, tuple[_Study, Design]] = {}
    cautions: list[str] = []
    for step, study, design in steps:
        try:
            if step.is_due:
                _test(job, step, study, design)
            record = Record.read(step.record.path) or step.record
            made[record.file("maps")] = study, design
            cautions += TestedEffect(record).weight_cautions
        except InputError as error:
            errors.append(f"{step.record.title}: {error}")
    job.folder.refresh(GROUP_TESTS)
    for text in dict.fromkeys(cautions):
        LOGGER.warning("%s", text)

    def write_missing_values(review: Review) -> None:
        for fit in review.records:
            if fit.derived_maps in made and fit.path not in review.faults and not has_values(fit):
                study, design = made[fit.derived_maps]
                test = TestedEffect.behind(fit)
                # A test that an earlier release made may have other units than its maps get now.
                if test and test.units == study.scaled(design, job).about.get(UNITS):
                    maps = study.values(design, job)
                    write_values(fit, maps, list(design.runs), settings.meshes, job.work_dir)

    fitting = settings.without(Stage.TESTING, Stage.RESAMPLING, *RUN_STAGES)
    fitting = replace(
        fitting,
        resolution=None,
        statistic="auto",
        dof=None,
        given=fitting.given - {"statistic", "dof"},
    )
    sources = [Source.at(path, path.parent) for path in made]
    for path in made:
        job.console.say(f"Test: {path}")
    fitted = bool(made) and fit_sources(
        replace(job, settings=fitting), sources, (), write_missing_values
    )
    for text in errors:
        LOGGER.error("Failed: %s", text)
    return fitted and not errors


def _map_sets(
    folder: OutputFolder,
    given: InputFolders,
    filters: Filters,
    settings: Settings,
    console: Console,
) -> MapSets:
    """Return the dual regression weights in the output, or else the input's effect maps."""
    selection = selection_of(folder, given, filters, settings)
    sets = weights_in(folder, replace(selection, models=(), resolutions=(), ways=()))
    choices = [InputChoice(s, True, "weights to test") for _, own in sets for s in own.sources]
    if not sets and not settings.group_maps:
        sets, choices = effects_in(given.datasets, filters, folder.root)
    for choice in choices:
        (console.say if settings.dry_run else LOGGER.debug)(str(choice))
    if not sets:
        reasons = Counter(choice.reason for choice in choices).most_common(8)
        lines = [
            f"Nothing to test: {folder.root} has no dual regression that the options select, and "
            f"{given.study} no participant's *_stat-effect_*statmap in a template.",
            *(f"  {count} left: {reason}" for reason, count in reasons),
            "Run the participant level with --group-maps first, or give effect maps.",
        ]
        raise UsageError("\n".join(lines))
    return sets


def _tell(studies: Sequence[_Study], console: Console) -> None:
    """Say what each test compares, and name those who are left out."""
    designs = [design for study in studies for design in study.designs]
    for text in dict.fromkeys(map(str, designs)):
        console.say(text)
    doubts = [text for design in designs for text in design.cautions()]
    doubts += [f"{who} has {what}." for own in studies for who, what in own.maps.faults.items()]
    with many_warnings() as warn:
        for text in dict.fromkeys(doubts):
            warn(text)


def _steps(job: Job, studies: Sequence[_Study]) -> list[tuple[Step, _Study, Design]]:
    """Plan the step of each test, and refuse to replace one that was made otherwise."""
    folder, settings, steps, conflicts = job.folder, job.settings, [], []
    files = [file for study in studies for s in study.maps.sources for file in (s, s.mask) if file]
    tables = [design.table.parent for study in studies for design in study.designs if design.table]
    datasets = dict.fromkeys([*(file.dataset for file in files), *tables])
    inputs = [dataset for dataset in datasets if dataset != folder.root]
    folder.checksums.read_all((file.path for file in files), settings.nprocs)
    folder.connect(InputFolders(inputs, (), settings.bids_dir), fitting=True)
    owns = [settings_for(study.like, settings) for study in studies]
    wanted = [plain_stem(s.like, own.resolution) for s, own in zip(studies, owns, strict=True)]
    stems = unique_stems([study.like for study in studies], wanted, [])
    for study, own, stem in zip(studies, owns, stems, strict=True):
        for design in study.designs:
            record = record_of_test(
                folder, design, study.like, stem, own.recorded(Stage.RESAMPLING)
            )
            step = Step.planned(
                folder, Input(study.like, own, {}, {}, {}), own, GROUP_TESTS, record
            )
            uris = map(folder.links.uri, study.maps.sources)
            conflicts.append(step.conflict() or dropped_inputs(folder, step, uris))
            steps.append((step, study, design))
    for path, count in Counter(str(step.record.path).casefold() for step, *_ in steps).items():
        if count > 1:
            raise UsageError(f"Two of the tests would write {path}. Give one.")
    refuse_conflicts(() if settings.overwrite else conflicts)
    return steps


def _test(job: Job, step: Step, study: _Study, design: Design) -> None:
    maps = study.values(design, job)
    sidecar = step.record.sidecar | study.scaled(design, job).about
    step = replace(step, record=replace(step.record, sidecar=sidecar))
    page_of(job.folder.root, GROUP_TESTS).unlink(missing_ok=True)
    publish(step, write_test(maps, list(design.runs), design.model, job.work_dir))
