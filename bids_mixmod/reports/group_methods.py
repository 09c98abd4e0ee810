"""The methods paragraph of the group summary, gathered from the results that it counts."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..derivatives.record import Record
from ..errors import listed
from ..group.kinds import REPEAT_ENTITIES
from ..group.results import Methods, Result
from ..names import Name
from .methods import Fit, sentences_on
from .paragraph import paragraph
from .titles import name_of_maps, names_of_fit, participants_text, title

_FRACTION_MAPS = (
    "Each voxel was given the fraction of participants in whom it was active, with each "
    "participant counted once, by the share of their runs. Those maps describe the sample, and "
    "are no statistical test."
)


def methods_of(record: Record, rows: Sequence[Mapping[str, Any]]) -> Methods:
    """Describe how a fit with these metrics was made."""
    name = Name(record.name.without(*REPEAT_ENTITIES), record.name.suffix, "")
    maps = title(name_of_maps(record, name))
    names = names_of_fit(replace(record, name=name), maps)
    return Methods(maps, names, sentences_on(Fit(record, rows, listing={}, names=names)))


class GroupMethods:
    """Collects the ways in which results were made. Those made alike are kept once."""

    def __init__(self) -> None:
        #: By each way, the title and the methods of the first result that was made so.
        self._firsts: dict[str, tuple[str, Methods]] = {}
        self._counts = Counter[str]()
        #: By the title of each kind of map, whose were fitted, and of which sessions.
        self._participants: dict[str, set[str]] = defaultdict(set)
        self._sessions: dict[str, set[str]] = defaultdict(set)

    def add(self, participant: str, result: Result) -> None:
        """Take in one result."""
        way = repr(result.methods)
        self._firsts.setdefault(way, (result.title, result.methods))
        self._counts[way] += 1
        self._participants[result.methods.maps].add(participant)
        if session := result.cells.get("session"):
            self._sessions[result.methods.maps].add(session)

    def paragraph(self, has_fraction_maps: bool) -> str:
        """Return the paragraph, which is empty without any result."""
        if not self._firsts:
            return ""
        names, said = [], []
        for way, (first, methods) in self._firsts.items():
            others = self._counts[way] - 1
            own_name = f"{first} and {others} like it" if others else first
            names.append([*methods.names, own_name])
            said.append(methods.sentences)

        sentences = [paragraph(zip(*said, strict=True), names), self._on_sample()]
        return " ".join([*sentences, _FRACTION_MAPS] if has_fraction_maps else sentences)

    def _on_sample(self) -> str:
        """Name each kind of map with its participants and sessions."""
        maps_by_sample = defaultdict(list)
        for maps, participants in self._participants.items():
            sample = participants_text(participants)
            if sessions := sorted(self._sessions[maps]):
                sample += f" in session{'s' * (len(sessions) > 1)} {listed(sessions)}"
            maps_by_sample[sample].append(f"“{maps}”")
        parts = (f"{listed(maps, len(maps))} of {own}" for own, maps in maps_by_sample.items())
        return f"The summary covered {'; '.join(parts)}."
