"""Finding the maps to test across participants, in sets that correspond, with their designs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...derivatives.comparison import differences
from ...derivatives.currency import GONE, Check
from ...derivatives.folder import OutputFolder
from ...derivatives.moved_datasets import InputFolders
from ...derivatives.record import Record
from ...derivatives.uris import output_uri
from ...errors import InputError, UsageError
from ...group.kinds import REPEAT_ENTITIES, in_template
from ...images.formats import open_maps
from ...inputs.design import Design, columns_of
from ...inputs.discovery import InputChoice, discover
from ...inputs.filters import Filters, Query
from ...inputs.participants import list_participants, table_with
from ...inputs.source import Source
from ...names import Name
from ...products import DUAL_REGRESSION
from ...settings import Settings
from .selection import Selection, selection_of

_NO_WEIGHTS = "version 0.1 wrote no weights; run the participant level with --overwrite"
_EFFECTS: Query = {"stat": ["effect"], "suffix": ["statmap"]}


@dataclass
class MapSet:
    """Files whose maps correspond across participants: one contrast, or one set of networks."""

    name_template: Source  #: the maps' shared name, without participant, session and run
    sources: list[Source] = field(default_factory=list)  #: the files that can be used
    unusable: list[Source] = field(default_factory=list)
    #: By participant, why their files are unusable.
    faults: dict[str, str] = field(default_factory=dict)
    #: For weights: by their paths, the BOLD runs that are still there.
    runs: dict[Path, Source] = field(default_factory=dict)
    #: By the name of each test, its design, or else why it has none.
    designs: dict[str, Design] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)

    @property
    def all_files(self) -> list[Source]:
        """The files that can be used, or if none can, the others."""
        return self.sources or self.unusable

    def add_design(
        self, test: str, covariates: Sequence[str], table: Path | None, expected: dict[str, str]
    ) -> None:
        """Keep the design of a test, or why there is none.

        `expected` has for each participant who should take part what to say if they have no map.
        """
        try:
            self.designs[test] = Design(
                test, covariates, self.sources, table, expected | self.faults
            )
        except InputError as error:
            self.errors[test] = f"{error} The maps are like {self.name_template.path}."


def find_map_sets(
    folder: OutputFolder,
    input_folders: InputFolders,
    filters: Filters,
    settings: Settings,
    say: Callable[[str], object],
) -> list[MapSet]:
    """Return the sets of maps with the designs of their tests. `say` what becomes of each image.

    The maps are the weights of the output's dual regressions. Failing those, they are the weights
    in an output of ours that the user gave as an input, or else the input's effect maps. A test
    that no set allows is refused.
    """
    folder.connect(input_folders)
    study = input_folders.study or Path()
    roots = [study, *input_folders.datasets]
    if study.parent.name == "derivatives":
        roots.append(study.parents[1])
    known = list_participants(roots)
    tables = {}
    for test in settings.tests:
        columns = columns_of(test, settings.covariates)
        tables[test] = table_with(columns, roots) if columns else None

    map_sets = _weights(folder, input_folders, filters, settings)
    sources = [source for maps in map_sets for source in maps.sources]
    choices = [InputChoice(source, True, "weights to test") for source in sources]
    if not map_sets and not settings.group_maps:
        map_sets, choices = _effects(input_folders.datasets, filters, folder.root)
    for choice in choices:
        say(str(choice))
    if not map_sets:
        raise UsageError(_nothing_to_test(folder.root, study, choices))

    found = {source.name.entities["sub"] for maps in map_sets for source in maps.sources}
    known.require(set(settings.participants) - found)
    labels = filter(filters.has_participant, settings.participants or known.labels)
    expected = {f"sub-{label}": "no such map" for label in labels}
    for test, table in tables.items():
        for maps in map_sets:
            maps.add_design(test, settings.covariates, table, expected)
        if all(test in maps.errors for maps in map_sets):
            raise UsageError(map_sets[0].errors[test])
    return map_sets


class _Sorter:
    """Gives each file the set of those that differ from it only in whose and which run they are."""

    def __init__(self) -> None:
        self._sets: dict[object, MapSet] = {}

    @property
    def map_sets(self) -> list[MapSet]:
        """The sets so far."""
        return list(self._sets.values())

    def set_of(self, source: Source) -> MapSet:
        """Return the set that a file belongs to."""
        name = source.name
        layout = name.extension if name.is_surface else "volume"
        key = source.dataset, frozenset(name.without(*REPEAT_ENTITIES).items()), layout
        if key not in self._sets:
            shared = Name(name.without(*REPEAT_ENTITIES, "stat"), name.suffix, name.extension)
            self._sets[key] = MapSet(replace(source, name=shared))
        return self._sets[key]


def _weights(
    folder: OutputFolder, input_folders: InputFolders, filters: Filters, settings: Settings
) -> list[MapSet]:
    """Return the weights of the selected dual regressions, in the output or else in another."""
    selection = selection_of(folder, input_folders, filters, settings)
    selection = replace(selection, models=(), resolutions=(), ways=())
    map_sets = _weights_in(folder, selection)
    if map_sets:
        return map_sets
    named = input_folders.datasets if settings.derivatives else [input_folders.study or Path()]
    for other in filter(None, map(folder.other_output, named)):
        map_sets += _weights_in(other, replace(selection, datasets=None))
    return map_sets


def _weights_in(output: OutputFolder, selection: Selection) -> list[MapSet]:
    sorter = _Sorter()
    first_of_set: dict[int, Record] = {}
    for unit in output.participants():
        for record in output.records(unit):
            if record.kind != DUAL_REGRESSION or not selection.takes(record):
                continue
            weights = Source.at(_weights_file(record), output.root)
            maps = sorter.set_of(weights)
            fault = _why_unusable(output, record)
            if fault:
                maps.faults[unit] = f"weights that are not used ({fault})"
                maps.unusable.append(weights)
                continue
            _require_alike(first_of_set.setdefault(id(maps), record), record)
            maps.sources.append(weights)
            run = _run_behind(output, record)
            if run:
                maps.runs[weights.path] = run
        output.forget(unit)
    return sorter.map_sets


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


def _require_alike(first: Record, other: Record) -> None:
    """Refuse two dual regressions whose weights do not measure the same."""
    if first.checksums["GroupMaps"] != other.checksums["GroupMaps"]:
        difference = "the group maps differ"
    else:
        any_maps = {"GroupMaps": None}  # Equal maps may have lain in two places.
        difference = differences(first.settings | any_maps, other.settings | any_maps)
    if difference:
        raise UsageError(
            f"{first.file('weights')} and {other.file('weights').name} cannot be tested together: "
            f"{difference}. Run the participant level for all with one command, and --overwrite."
        )


def _effects(
    datasets: Sequence[Path], filters: Filters, output_dir: Path
) -> tuple[list[MapSet], list[InputChoice]]:
    """Return the input's effect maps, and what becomes of each image."""
    queries = tuple(_EFFECTS | query for query in filters.queries or [{}])
    sorter, choices = _Sorter(), []
    for source, taken, reason in discover(datasets, replace(filters, queries=queries), output_dir):
        if taken and "sub" not in source.name.entities:
            taken, reason = False, "not one participant's map"
        elif taken and not (filters.spaces or _in_template(source)):
            taken, reason = False, "in no template; if all are aligned, name theirs with --space"
        elif taken:
            reason = "a map to test"
            sorter.set_of(source).sources.append(source)
        elif "--bids-filter-file" in reason and not filters.queries:
            reason = "not a stat-effect statmap"
        choices.append(InputChoice(source, taken, reason))
    return sorter.map_sets, choices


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
        "that has the dual regressions, or give effect maps.",
    ]
    return "\n".join(lines)
