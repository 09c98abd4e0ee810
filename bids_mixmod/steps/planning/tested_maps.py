"""Finding the maps to test across participants, and the tables that describe those."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...derivatives.comparison import differences
from ...derivatives.currency import GONE, Check
from ...derivatives.folder import OutputFolder
from ...derivatives.moved_datasets import InputFolders
from ...derivatives.record import Record
from ...derivatives.uris import output_uri
from ...errors import InputError, UsageError
from ...group.kinds import in_template
from ...images.formats import open_maps
from ...inputs.discovery import InputChoice, discover
from ...inputs.filters import Filters, Query
from ...inputs.masks import with_given_mask
from ...inputs.participants import list_participants, study_folders, tables_in
from ...inputs.source import Source
from ...products import DUAL_REGRESSION
from ...settings import Settings
from ...study.participant_file import ParticipantFile
from ...study.participant_table import Tables
from ...study.plan import StudyPlan
from .selection import Selection, selection_of

_NO_WEIGHTS = "version 0.1 wrote no weights; run the participant level with --overwrite"
_EFFECTS: Query = {"stat": ["effect"], "suffix": ["statmap"]}


class FoundStudy(NamedTuple):
    """The tests of a command."""

    plan: StudyPlan
    #: For weights: by their paths, the BOLD runs that are still there.
    runs: Mapping[Path, Source] = {}


class _Weights(NamedTuple):
    """The weights of one dual regression, with what their test needs of its record."""

    source: Source
    fault: str  #: why they cannot be used
    group_maps: str | None  #: their checksum
    settings: dict[str, Any]
    run: Source | None


def find_study(
    folder: OutputFolder,
    input_folders: InputFolders,
    filters: Filters,
    settings: Settings,
    say: Callable[[str], object],
) -> FoundStudy:
    """Return the tests of the app's maps. `say` why each image that is no such map is left.

    The maps are the weights of the output's dual regressions. Failing those, they are the weights
    in an output of ours that the user gave as an input, or else the input's effect maps. A test
    that no set of maps allows is refused.
    """
    folder.connect(input_folders)
    study = input_folders.study or Path()
    weights = {w.source.path: w for w in _weights(folder, input_folders, filters, settings)}
    choices = [InputChoice(w.source, True, "weights") for w in weights.values()]
    if not weights and not settings.group_maps:
        choices = _effects(input_folders.datasets, filters, folder.root)
    for choice in choices:
        if not choice.taken:
            say(str(choice))
    sources = with_given_mask([choice.source for choice in choices if choice.taken], settings.mask)
    if not sources:
        raise UsageError(_nothing_to_test(folder.root, study, choices))

    faults = {path: of_run.fault for path, of_run in weights.items()}
    files = [ParticipantFile.in_bids(source, faults.get(source.path, "")) for source in sources]
    files.sort(key=lambda file: file.participant)
    folders = study_folders([study, *input_folders.datasets])
    known = list_participants(folders)
    found = {file.participant.removeprefix("sub-") for file in files if not file.fault}
    known.require(set(settings.participants) - found)
    labels = filter(filters.has_participant, settings.participants or known.labels)
    expected = [f"sub-{label}" for label in labels]
    tables = Tables.read(
        [settings.table] if settings.table else tables_in(folders),
        {file.participant for file in files},
        f"Write a participants.tsv in {study}, or give one with --table.",
    )

    plan = StudyPlan(files, tables, settings, expected)
    for tested in plan.sets if weights else ():
        _require_alike([weights[file.source.path] for file in tested.maps.files_in_use])
    return FoundStudy(plan, {path: of_run.run for path, of_run in weights.items() if of_run.run})


def _weights(
    folder: OutputFolder, input_folders: InputFolders, filters: Filters, settings: Settings
) -> list[_Weights]:
    """Return the weights of the selected dual regressions, in the output or else in another."""
    selection = selection_of(folder, input_folders, filters, settings)
    selection = replace(selection, models=(), resolutions=(), ways=())
    weights = _weights_in(folder, selection)
    if weights:
        return weights
    named = input_folders.datasets if settings.derivatives else [input_folders.study or Path()]
    for other in filter(None, map(folder.other_output, named)):
        weights += _weights_in(other, replace(selection, datasets=None))
    return weights


def _weights_in(output: OutputFolder, selection: Selection) -> list[_Weights]:
    weights = []
    for unit in output.participants():
        for record in output.records(unit):
            if record.kind != DUAL_REGRESSION or not selection.takes(record):
                continue
            source = Source.at(_weights_file(record), output.root)
            cause = _why_unusable(output, record)
            fault = f"weights that are not used ({cause})" if cause else ""
            run = None if cause else _run_behind(output, record)
            group_maps = record.checksums.get("GroupMaps")
            weights.append(_Weights(source, fault, group_maps, record.settings, run))
        output.forget(unit)
    return weights


def _weights_file(regression: Record) -> Path:
    """Return the weights of a dual regression, or where version 0.1 would have written them."""
    if "weights" in regression.roles:
        return regression.file("weights")
    name = regression.roles["maps"].replace("_desc-", "_stat-effect_desc-")
    return regression.path.with_name(name.replace("_components.", "_statmap."))


def _why_unusable(output: OutputFolder, regression: Record) -> str | None:
    """Return why the weights of a dual regression cannot be tested, with any remedy."""
    if "weights" not in regression.roles:
        return _NO_WEIGHTS
    verdict = Check(output).verdict_on(output_uri(output.root, regression.file("weights")))
    if not verdict:
        return None
    return GONE if verdict.reason == GONE else f"{verdict.reason}; run {verdict.command} again"


def _run_behind(output: OutputFolder, regression: Record) -> Source | None:
    """Return the run of a dual regression with its mask and confounds, if the run is there."""
    files = {}
    for role, uri in regression.uris.items():
        path = output.links.present(uri)
        if path:
            files[role] = Source.at(path, path.parent)
    if "Source" not in files:
        return None
    return replace(files["Source"], mask=files.get("Mask"), confounds=files.get("Confounds"))


def _require_alike(weights: Sequence[_Weights]) -> None:
    """Refuse dual regressions whose weights do not measure the same."""
    any_maps = {"GroupMaps": None}  # Equal maps may have lain in two places.
    for other in weights[1:]:
        first = weights[0]
        difference = differences(first.settings | any_maps, other.settings | any_maps)
        if first.group_maps != other.group_maps:
            difference = "the group maps differ"
        if difference:
            raise UsageError(
                f"{first.source.path} and {other.source.path.name} cannot be tested together: "
                f"{difference}. Run the participant level for all with one command, and "
                "--overwrite."
            )


def _effects(datasets: Sequence[Path], filters: Filters, output_dir: Path) -> list[InputChoice]:
    """Decide for each image of the input whether it is an effect map to test."""
    queries = tuple(_EFFECTS | query for query in filters.queries or [{}])
    choices = []
    for source, taken, reason in discover(datasets, replace(filters, queries=queries), output_dir):
        if taken and "sub" not in source.name.entities:
            taken, reason = False, "not one participant's map"
        elif taken and not (filters.spaces or _in_template(source)):
            option = f"--space {source.name.space}"
            taken, reason = False, f"in no template; if all such maps are aligned, add {option}"
        elif "--bids-filter-file" in reason and not filters.queries:
            reason = "not a stat-effect statmap"
        choices.append(InputChoice(source, taken, reason))
    return choices


def _in_template(source: Source) -> bool:
    if "space" in source.name.entities:
        return source.name.space.is_shared
    try:
        maps = open_maps(source.path)
    except InputError:
        return True  # Its fault is reported when it is read for the test.
    return source.name.extension == ".dscalar.nii" or in_template(source.name, maps)


def _nothing_to_test(output_dir: Path, study: Path, choices: Sequence[InputChoice]) -> str:
    reasons = Counter(choice.reason for choice in choices).most_common(8)
    lines = [
        f"Nothing to test: {output_dir} has no dual regression that the options select, and "
        f"{study} no participant's *_stat-effect_*statmap in a template.",
        *(f"  {count} left: {reason}" for reason, count in reasons),
        "Run the participant level with --group-maps first, give --derivatives the output folder "
        "that has the dual regressions, or give effect maps. bids-mixmod-fit --test takes maps of "
        "any name.",
    ]
    return "\n".join(lines)
