"""Which statistic each map of a file holds, by the options, its name, sidecars and header.

The first of these decides the statistic:

1. --statistic or --dof, with a warning if the file disagrees.
2. The name, since a header is often copied from another map; see `map_names.py`.
3. `Statistic`, `StatisticType`, `Stat` or `map_type` in a sidecar.
4. The header: a NIfTI or GIFTI intent, SPM's description, or AFNI's statistic for each sub-brick.

An AFNI bucket of several statistics ignores its name and sidecar. A raw effect is also known by
SPM's description, or as a sub-brick that is no statistic in a bucket that has one.

The first of these gives a t map's degrees of freedom:

1. --dof, which makes a t map of any map but a component, a raw effect or a bucket's other kinds.
2. The header.
3. `DegreesOfFreedom`, `dof` or `df` in a sidecar.
4. The median of FSL's `tdof_tN` or HALFpipe's `stat-dof` image, or FSL's `dof` file, beside the
   map.

The metrics table and the report say what each map was taken for, and why. An image in memory has
the name of its file, if it has one.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, get_args

import numpy as np

from ..analysis.quality_flags import ICA_NOTE, NETWORK_NOTE
from ..errors import InputError
from ..extensions import split_extension
from ..files import read_text
from ..images.formats import open_maps
from ..images.map_statistic import DUAL_REGRESSION, OWN_ICA, MapStatistic, StatisticKind, as_dof
from ..images.maps import Maps
from ..images.masking import has_data
from ..settings import Statistic
from .bold_as_maps import refuse_bold_run
from .map_names import (
    holds_components,
    kind_of,
    names_our_test,
    names_participant,
    plain_word,
    statistic_in_name,
)
from .sidecars import Sidecars
from .source import Source

#: Degrees of freedom, and where they are from.
_Dof: TypeAlias = tuple[float, str]
#: Sidecar keys that may give the statistic and its degrees of freedom, for which BIDS has no keys
#: yet. Case and punctuation are ignored.
_KIND_KEYS = ("statistic", "statistictype", "stat", "maptype")
_DOF_KEYS = ("degreesoffreedom", "errordegreesoffreedom", "dof", "df")
#: A key in the header note on a resampled map: whether its original was named as a participant's.
_PARTICIPANT_NOTE = "participant"


def statistics_of(
    path: Path,
    statistic: Statistic = "auto",
    dof: float | None = None,
    sidecars: Sidecars | None = None,
) -> list[MapStatistic]:
    """Open a file, and return the statistic of each of its maps; see `statistics_in`."""
    return statistics_in(open_maps(path), statistic, dof, sidecars)


def statistics_in(
    maps: Maps, statistic: Statistic, dof: float | None, sidecars: Sidecars | None = None
) -> list[MapStatistic]:
    """Return the statistic of each map. `statistic` and `dof` override what the file says."""
    stats = _decided_statistics(maps, statistic, dof, sidecars)
    if _is_of_one_participant(maps):
        return [stat._replace(is_of_one_participant=stat.is_score) for stat in stats]
    if names_our_test(maps.path):
        return [stat._replace(is_of_our_test=stat.is_score) for stat in stats]
    return stats


def _decided_statistics(
    maps: Maps, statistic: Statistic, dof: float | None, sidecars: Sidecars | None
) -> list[MapStatistic]:
    """Return each map's kind and degrees of freedom, by the options and else by the file."""
    if dof is not None and (statistic not in ("auto", "t") or as_dof(dof) is None):
        raise ValueError(f"dof must be at least 1 and needs a t map, not {dof} with {statistic}.")
    stats, known_dofs = _stated_statistics(maps, sidecars)
    if statistic != "auto":
        stats = [_overruled(stat, statistic, f"--statistic {statistic}") for stat in stats]
    elif dof is None and not any(stat.is_score for stat in stats):
        refuse_bold_run(maps)
    if dof is not None:
        is_bucket = len({stat.kind for stat in stats}) > 1
        return [_with_given_dof(stat, dof, is_bucket) for stat in stats]
    if all(stat.assumed != "t" for stat in stats):
        return stats
    return [
        MapStatistic("t", known[0], f"{stat.reason}; degrees of freedom from {known[1]}")
        if stat.assumed == "t" and known
        else stat
        for stat, known in zip(stats, known_dofs(), strict=True)
    ]


def notes_for_resampled(path: Path) -> list[dict[str, Any]]:
    """Return a note on each map's statistic, for the header of a resampled copy of the file.

    With these, `statistics_of` decides the same for the copy as for the original.
    """
    maps = open_maps(path)
    stats, known_dofs = _stated_statistics(maps)
    earlier = ({key: n[key] for key in (NETWORK_NOTE, ICA_NOTE) if key in n} for n in maps.notes)
    is_of_one_participant = _is_of_one_participant(maps)
    return [
        {"claim": stat, "dof": dof, _PARTICIPANT_NOTE: is_of_one_participant, **note}
        for stat, dof, note in zip(stats, known_dofs(), earlier, strict=True)
    ]


def statistic_stated_beside(path: Path) -> tuple[object, ...]:
    """Return all that `statistics_of` learns from a file's name, sidecars and neighbours."""
    source = Source.in_its_dataset(path)
    metadata = source.sidecar()
    by_name = statistic_in_name(source), holds_components(source), names_participant(source)
    return *by_name, _from_sidecar(metadata), _stored_dof(source, metadata)


def _is_of_one_participant(maps: Maps) -> bool:
    """Tell whether a file is named as one participant's, or was resampled from such a file."""
    by_name = names_participant(Source.in_its_dataset(maps.path))
    return bool(maps.notes[0].get(_PARTICIPANT_NOTE, by_name))


def _stated_statistics(
    maps: Maps, sidecars: Sidecars | None = None
) -> tuple[list[MapStatistic], Callable[[], list[_Dof | None]]]:
    """Return the statistics that a file states, and a function that finds their dof.

    The degrees of freedom are looked up only on demand, since that may read another image.
    """
    source = Source.in_its_dataset(maps.path)
    metadata = source.sidecar(sidecars)
    stats = _from_resampling_notes(maps, source) or _from_file(maps, source, metadata)
    return stats, partial(_known_dofs, maps, source, metadata)


def _from_resampling_notes(maps: Maps, source: Source) -> list[MapStatistic]:
    """Return the statistics that resampling noted in a file's header, or an empty list.

    The notes are ignored if the file has since been given a name that states a statistic.
    """
    if source.name.suffix != "resampled" and statistic_in_name(source):
        return []
    try:
        stats = [MapStatistic(*note["claim"]) for note in maps.notes]
    except (KeyError, TypeError):
        return []
    if not all(stat.kind in get_args(StatisticKind) for stat in stats):
        return []
    return [MapStatistic(stat.kind, as_dof(stat.dof), str(stat.reason)) for stat in stats]


def _from_file(maps: Maps, source: Source, metadata: Mapping[str, Any]) -> list[MapStatistic]:
    """Return the statistic of each map by the file's name, sidecar and header."""
    # The name of the run, which the maps of our nodes carry on, says nothing of them.
    if source.name.suffix == "components" and all(ICA_NOTE in note for note in maps.notes):
        return [OWN_ICA] * maps.count
    if source.name.suffix == "z" and all(NETWORK_NOTE in note for note in maps.notes):
        return [DUAL_REGRESSION] * maps.count
    effect = MapStatistic("effect", None, "its header says that it is a raw effect")
    pairs = zip(maps.labels, maps.stats, strict=True)
    by_header = [effect if label.is_effect else stat for label, stat in pairs]
    outer = statistic_in_name(source) or _from_sidecar(metadata)
    # A header is often copied from the map that another was computed from, so a name comes first.
    # But no name can speak for maps of several kinds.
    stats = by_header
    if outer is not None and len({stat.kind for stat in by_header}) == 1:
        stats = [_merged(outer, stat) for stat in by_header]
    return [_as_component(c, source) for c in stats] if holds_components(source) else stats


def _as_component(stat: MapStatistic, source: Source) -> MapStatistic:
    """Return the statistic to use for a map that comes from ICA or dual regression."""
    if stat.kind not in ("z", "t", "unknown"):
        return stat
    if re.search("dualreg|dr_stage2_", source.path.name, re.IGNORECASE):
        return DUAL_REGRESSION
    if stat.kind == "unknown":
        return stat._replace(kind="component")
    return MapStatistic("component", None, f"{stat.reason}, but components' noise is not N(0, 1)")


def _from_sidecar(metadata: Mapping[str, Any]) -> MapStatistic | None:
    for key, value in _entries(metadata, _KIND_KEYS):
        if (kind := kind_of(str(value))) != "unknown":
            return MapStatistic(kind, None, f"its sidecar's {key} says {kind}")
    return None


def _merged(outer: MapStatistic, header: MapStatistic) -> MapStatistic:
    """Return the statistic of a name or sidecar (`outer`), noting if the header disagrees."""
    if header.kind in (outer.kind, "unknown") or not outer.is_score:
        return outer
    return outer._replace(reason=f"{outer.reason}, though {header.reason}")


def _overruled(stat: MapStatistic, statistic: StatisticKind, option: str) -> MapStatistic:
    """Return a map's statistic after an `option` has given it, with a reason that says so."""
    if statistic == "unknown" and not (stat.is_score or stat.kind == "unknown"):
        return stat
    if stat.kind == statistic:
        return stat._replace(reason=f"{option}, and {stat.reason}")
    if statistic == "unknown" or stat.reason == MapStatistic().reason:
        return MapStatistic(statistic, None, option)
    return MapStatistic(statistic, None, f"{option}, though {stat.reason}", is_overruled=True)


def _with_given_dof(stat: MapStatistic, dof: float, is_bucket: bool) -> MapStatistic:
    """Apply --dof, which makes a t map of any statistic, but not of a bucket's other kinds."""
    if stat.kind == "t":
        return stat._replace(dof=dof, reason=f"{stat.reason}; degrees of freedom from --dof")
    if is_bucket or stat.kind in ("component", "effect"):
        return stat
    return _overruled(stat, "t", "--dof was given")._replace(dof=dof)


def _known_dofs(maps: Maps, source: Source, metadata: Mapping[str, Any]) -> list[_Dof | None]:
    """Return the degrees of freedom that each map would have as t, and where they are from."""
    stored = _stored_dof(source, metadata)
    found: list[_Dof | None] = []
    for header, note in zip(maps.stats, maps.notes, strict=True):
        match note.get("dof"):
            case [value, str(place)] if dof := as_dof(value):
                found.append((dof, place))
            case _:
                found.append((header.dof, "its header") if header.dof else stored)
    return found


def _stored_dof(source: Source, metadata: Mapping[str, Any]) -> _Dof | None:
    """Return a t map's degrees of freedom from its sidecar or a file beside it, and from which."""
    for key, value in _entries(metadata, _DOF_KEYS):
        # Some give the contrast's too, before the error's.
        if dof := as_dof(value[-1] if isinstance(value, list) and value else value):
            return dof, f"its sidecar's {key}"
    path = source.path
    stem, extension = split_extension(path.name)
    # Higher-level FEAT and HALFpipe write an image of them, and first-level FEAT a text file.
    image = re.sub(r"^tstat(?=\d+$)", "tdof_t", re.sub(r"(?<=_stat-)t(?=_)", "dof", stem))
    files = [path.with_name(image + end) for end in (extension, ".nii.gz", ".nii") if image != stem]
    files += [path.with_name("dof")] if re.fullmatch(r"tstat\d+", stem) else []
    for file in files:
        if file.is_file() and (dof := _read_dof(file)):
            return dof, file.name
    return None


def _read_dof(file: Path) -> float | None:
    try:
        if file.name == "dof":
            return as_dof(read_text(file))
        values = next(iter(open_maps(file)))
    except InputError:
        return None
    values = values[has_data(values)]
    return as_dof(float(np.median(values))) if values.size else None


def _entries(metadata: Mapping[str, Any], keys: Sequence[str]) -> list[tuple[str, Any]]:
    """Return the sidecar entries whose keys are among `keys`, ignoring case and punctuation."""
    # The sidecars of our own outputs hold options under these keys.
    if "FitOptions" in metadata:
        return []
    return [(key, value) for key, value in metadata.items() if plain_word(key) in keys]
