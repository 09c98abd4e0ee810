"""A group ICA, which is one step with many runs: planning it, and finding its files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..analysis.reductions import maps_kept
from ..files import digest
from ..inputs.source import Source
from ..names import Name, label
from ..options import Stage
from ..settings import options_of
from .folder import OutputFolder
from .inputs import Input
from .naming import derived_extension, plain_stem
from .records import KEY, RUN_FACTS, Record, split_uri
from .root import GROUP
from .step_kinds import GROUP_ICA, ICA
from .steps import making_settings

REDUCTIONS = "reductions"
#: Runs that differ in one of these get separate ICAs.
_OF_A_GRID = ("space", "cohort", "res", "den")
_LONGEST_TASKS = 40
#: The most runs that a message names.
_NAMED = 10


def grid_name(run: Source) -> tuple[str, str]:
    """Return the entities and the extension that the components of a run's group get."""
    words = plain_stem(run, None).prefix.split("_")
    entities = "_".join(word for word in words if word.partition("-")[0] in _OF_A_GRID)
    return entities, derived_extension(run)


def group_record(folder: OutputFolder, runs: Sequence[Input]) -> Record:
    """Return the record of the ICA of runs with one `grid_name`. Failed runs are left out of it."""
    used = [run for run in runs if not run.failure] or runs
    recorded = making_settings(runs[0].settings)
    sidecar = {
        "Sources": [run.uri for run in used],
        **recorded,
        "VolumesOfSources": [run.n_maps for run in used],
        "LeftOut": {run.uri: run.failure.cause_alone for run in runs if run.failure},
        KEY: {
            "Digest": digest([recorded, [(run.fields["Checksums"], run.facts) for run in runs]]),
            "Runs": [run.fields | run.facts for run in used],
        },
    }
    tasks = "+".join(sorted({label(r.source.name.entities.get("task", "unknown")) for r in runs}))
    tasks = tasks if len(tasks) <= _LONGEST_TASKS else f"several{digest(tasks)[:6]}"
    prefix = f"task-{tasks}_{grid_name(runs[0].source)[0]}".rstrip("_")
    name = ICA.outputs["maps"].name.format(P=prefix, D=ICA.word)
    return Record.of(folder.root / GROUP / f"{name}.json", sidecar)


def components_in(folder: Path) -> dict[Path, list[Name]]:
    """Return the component files of the group ICAs in a folder, each with the names of its runs.

    `folder` is the `group` folder of an output, or that output itself.
    """
    paths = sorted(
        (folder / GROUP if (folder / GROUP).is_dir() else folder).glob("*_components.json")
    )
    records = (r for r in map(Record.read, paths) if r and r.kind is GROUP_ICA)
    return {
        record.file("maps"): [Name.parse(Path(split_uri(uri)[1].name)) for uri in runs]
        for record in records
        for runs in [record.sidecar["Sources"]]
    }


def coverage_text(sidecar: Mapping[str, Any]) -> str:
    """Say how much of the brain a group ICA lacks, and which runs lack the most; or nothing."""
    partial = sidecar.get("PartialRuns", {})
    if not (partial or "BrainLeftOut" in sidecar):
        return ""
    text = (
        "The components cover the voxels that most runs have, which leaves out "
        f"{sidecar.get('BrainLeftOut', 0):.1%} of the brain."
    )
    named = [f"{split_uri(uri)[1].name} ({share:.0%})" for uri, share in partial.items()]
    more = f" and {len(named) - _NAMED} more, which the sidecar lists" if named[_NAMED:] else ""
    return text + f" These runs lack part of it: {', '.join(named[:_NAMED])}{more}." * bool(named)


def reduction_file(record: Record, run: Input) -> Path:
    """Return the working file that holds one run's reduction for a group ICA."""
    stem = plain_stem(run.source, None).prefix[:150]
    return record.path.with_name(REDUCTIONS) / f"{stem}_{_code(record, run.fields | run.facts)}.npz"


def unneeded_reductions(folder: OutputFolder, planned: Iterable[Record]) -> list[Path]:
    """Return the working files that neither a stored group ICA nor a `planned` one would use."""
    records = (*folder.records(GROUP).values(), *planned)
    needed = {f"{_code(r, run)}.npz" for r in records for run in r.content.get("Runs", ())}
    files = (folder.root / GROUP / REDUCTIONS).glob("*")
    ours = (path for path in files if path.suffix in (".npz", ".partial"))
    return [path for path in ours if path.name.rpartition("_")[2] not in needed]


def _code(record: Record, run: Mapping[str, Any]) -> str:
    """Return a code that changes with anything that a run's reduction depends on."""
    cleaning = [record.settings.get(str(own.key)) for own in options_of(Stage.CLEANING).values()]
    facts = {key: run[key] for key in RUN_FACTS if key in run}
    return digest(
        [run["Checksums"], facts, cleaning, maps_kept(record.settings["ICA"]), __version__]
    )
