"""A study in plain files: whose each one is, and which are repeats or analyses of their own."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, listed
from ..images.formats import open_maps
from ..inputs.map_names import why_unsigned
from ..inputs.source import Source
from ..names import loose_label
from ..settings import Settings
from ..tables import Table, read_table
from .map_sets import Difference
from .participant_file import REPEATS, ParticipantFile, layout_of
from .participant_table import Tables
from .path_ids import (
    entities_of,
    has_bids_subject,
    participants_in,
    telling_part,
    without_entities,
    words_of,
)
from .plan import StudyPlan
from .row_matching import FILE_COLUMNS, PlainMap, ids_without_map, match_rows

LOGGER = logging.getLogger(__name__)
_NO_TABLE = "Give one with --table, or to GroupTest as participants_file."


def plan_plain_study(sources: Sequence[Source], settings: Settings) -> StudyPlan:
    """Return the tests of some files. Raise an InputError where it is in doubt whose they are."""
    sources = _signed(sources)
    top = Path(os.path.commonpath([source.path.parent for source in sources]))
    maps = []
    for source in sorted(sources, key=lambda source: source.path):
        path = telling_part(source.path, top)
        maps.append(PlainMap(replace(source, dataset=top), path, entities_of(path)))
    table = read_table(settings.table) if settings.table else None
    maps = _volumes(maps, table) if _are_stacks(maps, table) else _named_by_paths(maps, top)

    tables, expected = Tables([], absence=_NO_TABLE), []
    if table:
        maps, rows = match_rows(maps, table)
        tables = Tables([rows])
        expected = ids_without_map(rows, maps)
    difference = Difference(*settings.difference) if settings.difference else None
    files = [_as_file(entry, difference) for entry in maps]
    files.sort(key=lambda file: _with_even_numbers(file.participant))
    return StudyPlan(files, tables, settings, expected)


def _with_even_numbers(name: str) -> str:
    """Return a name with its numbers padded, so that `S2` sorts before `S10`."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def _signed(sources: Sequence[Source]) -> list[Source]:
    """Return the sources but those whose names say that they have no sign, and warn of these."""
    reasons = {source.path: why_unsigned(source) for source in sources}
    unsigned = [f"{path} ({reason})" for path, reason in reasons.items() if reason]
    text = f"A test needs signed maps, and these are none: {listed(unsigned, 2)}."
    if len(unsigned) == len(sources):
        raise InputError(f"{text} Give the effect maps of a t contrast.")
    if unsigned:
        LOGGER.warning("%s They are left out.", text)
    return [source for source in sources if not reasons[source.path]]


def _named_by_paths(maps: Sequence[PlainMap], top: Path) -> list[PlainMap]:
    """Give each map the participant that its path names."""
    if all("sub" in entry.entities for entry in maps):
        names = [f"sub-{entry.entities['sub']}" for entry in maps]
    else:
        names = participants_in([entry.path for entry in maps])
        above = [folder for folder in top.parts if re.fullmatch(r"sub-[A-Za-z]*\d+", folder)]
        names = above[-1:] * len(maps) or names
    return [entry._replace(participant=name) for entry, name in zip(maps, names, strict=True)]


def _are_stacks(maps: Sequence[PlainMap], table: Table | None) -> bool:
    """Tell whether the files' volumes are participants, and not each participant's several maps.

    They are if no path names a participant, and the files are under three or differ in nothing but
    their contrast or session.
    """
    if any(has_bids_subject(entry.path) for entry in maps):
        return False
    if any(open_maps(entry.source.path).count == 1 for entry in maps):
        return False
    if len(maps) < 3:
        return True
    is_listed = table and table.columns(*FILE_COLUMNS)
    rests = {without_entities(entry.path, ("contrast", *REPEATS)) for entry in maps}
    return len(rests) == 1 and not is_listed


def _volumes(stacks: Sequence[PlainMap], table: Table | None) -> list[PlainMap]:
    """Return a map for each volume of the stacks. Refuse a table with another number of rows."""
    counts = {stack.source.path: open_maps(stack.source.path).count for stack in stacks}
    count = len(table.filled_rows) if table else next(iter(counts.values()))
    for path, n_volumes in counts.items():
        if n_volumes != count:
            other = f"{table.path} has {count} rows" if table else f"another stack has {count}"
            raise InputError(
                f"{path} has {n_volumes} volumes, and {other}. A stack needs one row for each "
                "volume, in the same order. Write n/a for the values of those to leave out."
            )
    names = [f"volume {number:0{len(str(count))}}" for number in range(1, count + 1)]
    return [
        stack._replace(participant=name, volume=volume)
        for stack in stacks
        for volume, name in enumerate(names)
    ]


def _as_file(entry: PlainMap, difference: Difference | None) -> ParticipantFile:
    """Return a matched map with its marks: the words of its path that name no repeat."""
    entities = {key: label for key, label in entry.entities.items() if key != "sub"}
    words = words_of(without_entities(entry.path, ("sub", *REPEATS)))
    if difference and difference.side_of_label(entities.get(difference.key, "")) is None:
        # A label may be a plain part of the path, as `pre` or `con_0002` are.
        whole = f" {loose_label(entry.path)} "
        labels = [label for label in difference[1:] if f" {loose_label(label)} " in whole]
        if len(labels) == 1 and not labels[0].isdecimal():
            entities[difference.key] = labels[0]

    repeats = {loose_label(entities[key]) for key in REPEATS if key in entities}
    marks = [word for word in words if loose_label(word) not in repeats]
    # What a row says of the contrast or the task tells analyses apart as a path would.
    in_path = entities_of(entry.path)
    for key in ("task", "contrast"):
        if entities.get(key) != in_path.get(key):
            marks.append(entities[key])
    kind = {"layout": layout_of(entry.source.name)}
    return ParticipantFile(
        entry.source, entry.participant, entities, kind, tuple(marks), entry.volume, entry.row
    )
