"""Finding the maps to test across participants, and sorting them into sets that correspond."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..derivatives.comparison import differences
from ..derivatives.folder import OutputFolder
from ..derivatives.records import Record
from ..derivatives.staleness import fault_in_files
from ..derivatives.step_kinds import DUAL_REGRESSION
from ..errors import InputError, UsageError
from ..images.formats import open_maps
from ..inputs.discovery import InputChoice, discover
from ..inputs.filters import Filters, Query
from ..inputs.source import Source
from ..names import Name
from .kinds import REPEAT_ENTITIES, in_template
from .selection import Selection

_NO_WEIGHTS = "version 0.1 wrote no weights; run the participant level with --overwrite"
_EFFECTS: Query = {"stat": ["effect"], "suffix": ["statmap"]}


@dataclass
class MapSet:
    """Files whose maps correspond across participants: one contrast, or one set of networks."""

    sources: list[Source] = field(default_factory=list)
    #: By participant, why their results cannot be used.
    faults: dict[str, str] = field(default_factory=dict)
    #: For the weights in the output: by their paths, the BOLD runs that are still there.
    runs: dict[Path, Source] = field(default_factory=dict)


#: By a source that stands for them all, whose name has no participant, session or run.
MapSets = list[tuple[Source, MapSet]]


def weights_in(folder: OutputFolder, selection: Selection) -> MapSets:
    """Return the weights of the selected dual regressions in the output."""
    sets, firsts = _Sorter(), dict[int, Record]()
    for unit in (unit for unit in folder.units() if unit.startswith("sub-")):
        for record in folder.records(unit).values():
            if record.kind is not DUAL_REGRESSION or not selection.takes(record):
                continue
            source = Source.at(record.wanted_file("weights"), folder.root)
            own = sets.of(source)
            absent = "weights" not in record.content["Roles"] and _NO_WEIGHTS
            outdated = not folder.inputs_gone and folder.check.why_outdated(record, None)
            if fault := absent or fault_in_files(record) or outdated:
                own.faults[unit] = f"weights that are not used ({fault})"
            else:
                _require_alike(firsts.setdefault(id(own), record), record)
                own.sources.append(source)
                if run := _run_behind(record, folder):
                    own.runs[source.path] = run
        folder.forget(unit)
    return sets.found


def effects_in(
    datasets: Sequence[Path], filters: Filters, output_dir: Path
) -> tuple[MapSets, list[InputChoice]]:
    """Return the input's effect maps, and what becomes of each image."""
    wanted = tuple(_EFFECTS | query for query in filters.queries or [{}])
    sets, choices = _Sorter(), []
    for source, taken, reason in discover(datasets, replace(filters, queries=wanted), output_dir):
        if taken and "sub" not in source.name.entities:
            taken, reason = False, "not one participant's map"
        elif taken and not (filters.spaces or _in_template(source)):
            taken, reason = False, "in no template; if all are aligned, name theirs with --space"
        elif taken:
            reason = "a map to test"
            sets.of(source).sources.append(source)
        elif "--bids-filter-file" in reason and not filters.queries:
            reason = "not a stat-effect statmap"
        choices.append(InputChoice(source, taken, reason))
    return sets.found, choices


class _Sorter:
    """Gives each file the set of those that differ from it only in whose and which run they are."""

    def __init__(self) -> None:
        self.found: MapSets = []
        self._sets: dict[object, MapSet] = defaultdict(MapSet)

    def of(self, source: Source) -> MapSet:
        own = source.name
        name = Name(own.without(*REPEAT_ENTITIES, "stat"), own.suffix, own.extension)
        layout = own.extension if own.is_surface else "volume"
        key = source.dataset, frozenset(own.without(*REPEAT_ENTITIES).items()), layout
        if key not in self._sets:
            self.found.append((replace(source, name=name), self._sets[key]))
        return self._sets[key]


def _run_behind(regression: Record, folder: OutputFolder) -> Source | None:
    """Return the run of a dual regression with its mask and confounds, if the run is there."""
    files = {}
    for role, uri in regression.inputs.items():
        if path := folder.links.present(uri):
            files[role] = Source.at(path, path.parent)
    if "Source" not in files:
        return None
    return replace(files["Source"], mask=files.get("Mask"), confounds=files.get("Confounds"))


def _in_template(source: Source) -> bool:
    if "space" in source.name.entities:
        return source.name.space.is_shared
    try:
        maps = open_maps(source.path)
    except InputError:
        return True  # Its fault is reported when it is read for the test.
    return source.name.extension == ".dscalar.nii" or in_template(source.name, maps)


def _require_alike(first: Record, other: Record) -> None:
    """Refuse two dual regressions whose weights do not measure the same."""
    has_other_maps = first.checksums["GroupMaps"] != other.checksums["GroupMaps"]
    settings = ({**record.settings, "GroupMaps": None} for record in (first, other))
    if change := "the group maps differ" if has_other_maps else differences(*settings):
        raise UsageError(
            f"{first.file('weights')} and {other.file('weights').name} cannot be tested together: "
            f"{change}. Run the participant level for all with one command, and --overwrite."
        )
