"""The ICA of many BOLD runs together.

Each run is first reduced to a working file under `group/reductions/`. Those are a cache and no
output: a file's name holds a code of all that it depends on, and any may be deleted.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from .. import __version__, products
from ..analysis.cleaning import CleanRun, spooled_megabytes
from ..analysis.decomposition import bytes_to_hold
from ..analysis.reductions import Group, is_intact, maps_kept, reduce_run
from ..derivatives.folder import OutputFolder
from ..derivatives.naming import Stem, derived_extension, plain_stem
from ..derivatives.record import RUN_FACTS, InputFiles, Record
from ..derivatives.root import GROUP
from ..derivatives.step import Output, Result, Step, Task, Workspace
from ..derivatives.uris import split_uri
from ..errors import Failure, InputError
from ..files import digest
from ..inputs.source import Source
from ..names import Name, label
from ..options import Stage
from ..settings import Settings, keys_of
from .images import result_of_maps
from .planning.inputs import Input, settings_of_method
from .run_maps import RunICA

LOGGER = logging.getLogger(__name__)
_REDUCTIONS = "reductions"
#: Runs that differ in one of these entities get separate ICAs.
_GRID_ENTITIES = ("space", "cohort", "res", "den")
_LONGEST_TASKS = 40
#: The megabytes of a worker that reduces a run, apart from that run.
_BASE_MB = 150
#: A run with less of the usual brain than this would cost the group too much of it.
_LEAST_COVERAGE = 0.75
#: A group that lacks over this share of the brain gets a warning. A run is named if it lacks so
#: much more than the fullest.
NOTABLE_LACK = 0.05
_PARTIAL = "It covers {:.0%} of the brain that most runs have. Check its mask and its registration."
_MIXING, _COMPONENTS = RunICA.outputs.values()


class GroupICA(Step):
    """Decomposes runs that have one `grid_name`. A run that turns out unusable is left out."""

    kind = products.GROUP_ICA
    command = "the group level with --ica"
    outputs: ClassVar = {
        "mixing": Output(_MIXING.name, f"{_MIXING.description} The runs follow one another."),
        "maps": Output(_COMPONENTS.name, f"Group {_COMPONENTS.description}"),
    }

    def __init__(self, root: Path, runs: Sequence[Input]) -> None:
        self._runs = runs
        self._settings = runs[0].settings
        entities, extension = grid_name(runs[0].source)
        prefix = f"task-{_joined_tasks(runs)}_{entities}".rstrip("_")
        stem = Stem(GROUP, prefix, (products.BY_ICA.word,))
        super().__init__(root, stem, products.ICA_PAGE, *self._fields_and_metadata())
        self.subject = self.path_of("maps", extension)

    @property
    def selected(self) -> list[str]:
        """The URIs of all its runs, also of those that are left out."""
        return [run.uri for run in self._runs]

    def compute(self, workspace: Workspace) -> Result:
        """Reduce each run that has no working file yet, and decompose them together."""
        count = self._settings.ica or "auto"
        volumes = sum(run.n_maps for run in self._usable_runs)
        if count != "auto" and 0 < volumes <= count:
            raise InputError(
                f"The runs have {volumes} volumes in all, so their rank is too low for {count} "
                "components. Ask for fewer."
            )
        self._reduce_runs(workspace)
        self._leave_out_partial_runs()
        runs = self._usable_runs
        if not runs:
            failed = [(run.uri, run.failure) for run in self._runs[:5] if run.failure]
            causes = [left_out_text(uri, failure.cause_alone) for uri, failure in failed]
            raise InputError("\n".join(["None of its runs can be used.", *causes]))
        self.record = self.planned_record(*self._fields_and_metadata())  # Without those left out.

        LOGGER.info("Decomposing %d runs.", len(runs))
        group = self._group()
        files = group.decompose(count, self._settings.seed, workspace.folder, _lacks(group, runs))
        megabytes = sum(self._reduction_of(run).stat().st_size for run in runs) / 2**20
        text = "%s/ holds %.0f MB, which spare a later ICA its longest step. It may be deleted."
        LOGGER.info(text, self.record.path.with_name(_REDUCTIONS), megabytes)
        return result_of_maps(self.record, files, RunICA.courses_of)

    @property
    def _usable_runs(self) -> list[Input]:
        return [run for run in self._runs if not run.failure]

    def _fields_and_metadata(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return what its record says. The digest covers the runs that are left out too."""
        used = self._usable_runs or self._runs
        recorded = settings_of_method(self._settings)
        contents = [(run.files.checksums, run.files.facts) for run in self._runs]
        fields = {
            "Source": used[0].uri,
            "Suffix": "bold",
            "Settings": recorded,
            "Digest": digest([recorded, contents]),
            "Runs": [run.files.fields for run in used],
        }
        metadata = {
            "Sources": [run.uri for run in used],
            **recorded,
            "VolumesOfSources": [run.n_maps for run in used],
            "LeftOut": {run.uri: run.failure.cause_alone for run in self._runs if run.failure},
        }
        return fields, metadata

    def _reduce_runs(self, workspace: Workspace) -> None:
        """Write the working file of each run. A run for which that fails gets its failure."""
        runs, tasks = self._usable_runs, []
        base_mb = _BASE_MB + spooled_megabytes(workspace.folder)
        for run in runs:
            work = partial(_reduce, run, self._reduction_of(run), workspace.folder)
            run_mb = bytes_to_hold(run.n_maps, run.size, run.is_surface) // 2**20
            tasks.append(Task(run.source.path, work, base_mb + run_mb))
        for run, outcome in zip(runs, workspace.run_tasks(tasks, "Reducing"), strict=True):
            if isinstance(outcome, Failure):
                run.failure = outcome

    def _leave_out_partial_runs(self) -> None:
        runs = self._usable_runs
        if not runs:
            return
        for run, share in zip(runs, self._group().coverage(), strict=True):
            if share < _LEAST_COVERAGE:
                run.failure = Failure(run.source.path, _PARTIAL.format(share))

    def _group(self) -> Group:
        runs = self._usable_runs
        return Group(list(map(self._reduction_of, runs)), [run.source.path for run in runs])

    def _reduction_of(self, run: Input) -> Path:
        """Return the working file that holds one run's reduction."""
        entities = plain_stem(run.source, None).prefix[:150]
        code = _code_of_reduction(self.record, run.files)
        return self.record.path.with_name(_REDUCTIONS) / f"{entities}_{code}.npz"


def settings_of_group_ica(settings: Settings) -> Settings:
    """Return a command's settings without those that concern only the fit of the components."""
    meshes = settings.meshes if settings.smooth else ()
    without_fit = settings.without(Stage.RESAMPLING, Stage.FITTING, Stage.CLUSTERS)
    return replace(without_fit, resolution=None, meshes=meshes)


def plan_group_icas(root: Path, runs: Sequence[Input]) -> list[GroupICA]:
    """Return an ICA for the runs of each space and resolution."""
    groups: dict[tuple[str, str], list[Input]] = {}
    for run in runs:
        groups.setdefault(grid_name(run.source), []).append(run)
    return [GroupICA(root, group) for group in groups.values()]


def grid_name(run: Source) -> tuple[str, str]:
    """Return the entities and the extension that the components of a run's group get."""
    words = plain_stem(run, None).prefix.split("_")
    entities = "_".join(word for word in words if word.partition("-")[0] in _GRID_ENTITIES)
    return entities, derived_extension(run)


def components_in(folder: Path) -> dict[Path, list[Name]]:
    """Return the component files of the group ICAs in a folder, each with the names of its runs.

    `folder` is the `group` folder of an output, or that output itself.
    """
    if (folder / GROUP).is_dir():
        folder /= GROUP
    components = {}
    for record in map(Record.read, sorted(folder.glob("*_components.json"))):
        if record and record.kind == GroupICA.kind:
            names = [Path(split_uri(files.source)[1].name) for files in record.inputs]
            components[record.file("maps")] = list(map(Name.parse, names))
    return components


def group_map_files(path: Path) -> list[Path]:
    """Return the files that --group-maps stands for: itself, or the components in a folder."""
    files = list(components_in(path)) if path.is_dir() else [path]
    if not files:
        raise InputError(
            f"{path} holds no group ICA. Give a file of maps, or the group folder that the group "
            "level has written with --ica."
        )
    return files


def remove_unneeded_reductions(folder: OutputFolder, planned: Iterable[GroupICA]) -> None:
    """Remove the working files that neither a stored group ICA nor a `planned` one would use."""
    records = [
        record for record in folder.records_in(GROUP).values() if record.kind == GroupICA.kind
    ]
    records += [step.record for step in planned]
    needed = {f"{_code_of_reduction(ica, files)}.npz" for ica in records for files in ica.inputs}
    for path in (folder.root / GROUP / _REDUCTIONS).glob("*"):
        if path.suffix in (".npz", ".partial") and path.name.rpartition("_")[2] not in needed:
            path.unlink()


def left_out_text(uri: str, cause: str) -> str:
    """Name a run that a group ICA could not use."""
    return f"Left out of the group: {split_uri(uri)[1]}: {cause}"


def _joined_tasks(runs: Sequence[Input]) -> str:
    """Return the `task` entity of the components: the runs' tasks, or a code if they are many."""
    tasks = {label(run.source.name.entities.get("task", "unknown")) for run in runs}
    joined = "+".join(sorted(tasks))
    return joined if len(joined) <= _LONGEST_TASKS else f"several{digest(joined)[:6]}"


def _code_of_reduction(ica: Record, run: InputFiles) -> str:
    """Return a code that changes with anything that a run's reduction depends on."""
    cleaning = [ica.settings.get(key) for key in keys_of(Stage.CLEANING)]
    facts = {key: run.facts[key] for key in RUN_FACTS if key in run.facts}
    return digest([run.checksums, facts, cleaning, maps_kept(ica.settings["ICA"]), __version__])


def _reduce(run: Input, reduction: Path, work_dir: Path) -> str:
    """Write a run's working file, unless it is there. Return a word for the progress line."""
    if is_intact(reduction):
        return "already reduced"
    files = run.interface_files
    companions = files.get("mask_file"), files.get("confounds_file")
    seconds = run.files.facts.get("RepetitionTime")
    clean_run = CleanRun(run.source.path, run.settings, *companions, seconds, work_dir)
    reduction.parent.mkdir(parents=True, exist_ok=True)
    reduce_run(clean_run, maps_kept(run.settings.ica or "auto"), reduction)
    return "reduced"


def _lacks(group: Group, runs: Sequence[Input]) -> dict[str, Any]:
    """Return what the sidecar says of the data that the group and its runs lack, if any."""
    share_of_group, shares = group.lacking()
    uris = [run.uri for run in runs]
    worst_first = sorted(zip(uris, shares, strict=True), key=lambda pair: -pair[1])
    usual = min(shares) + NOTABLE_LACK  # Brains differ, so none has all voxels.
    lacks = {
        "BrainLeftOut": round(share_of_group, 3),
        "PartialRuns": {uri: round(share, 3) for uri, share in worst_first if share > usual},
        "GapsOfSources": {uri: gaps for uri, gaps in zip(uris, group.gaps(), strict=True) if gaps},
    }
    return {key: value for key, value in lacks.items() if value}
