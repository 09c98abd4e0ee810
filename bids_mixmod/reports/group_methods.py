"""The methods paragraph of the group summary, gathered from the results that it counts."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..derivatives.record import Record
from ..errors import listed
from ..group.kinds import REPEAT_ENTITIES
from ..group.results import Result
from ..names import Name
from .methods import Fit, sentences_on
from .paragraph import paragraph
from .titles import names_of_fit, participants_text, title


def methods_of(record: Record, rows: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[Any]]:
    """Return what results like this one may be called by, and the sentences on how it was made."""
    name = Name(record.name.without(*REPEAT_ENTITIES), record.name.suffix, "")
    names = names_of_fit(replace(record, name=name), title(name))
    return names, sentences_on(Fit(record, rows, listing={}, names=names))


class GroupMethods:
    """Collects the ways in which results were made. Those made alike are kept once."""

    def __init__(self) -> None:
        self._firsts: dict[str, Result] = {}
        self._counts = Counter[str]()
        self._sessions: set[str] = set()

    def add(self, result: Result) -> None:
        """Take in one result."""
        way = repr(result.methods)
        self._firsts.setdefault(way, result)
        self._counts[way] += 1
        self._sessions.update(filter(None, [result.session]))

    def paragraph(self, participants: Collection[str], maps: Sequence[str], has_maps: bool) -> str:
        """Return the paragraph. `maps` are the titles of the kinds of map that were fitted."""
        if not self._firsts:
            return ""
        names, said = [], []
        for way, first in self._firsts.items():
            shared_names, steps = first.methods
            others = self._counts[way] - 1
            names.append([*shared_names, first.title + f" and {others} like it" * bool(others)])
            said.append(steps)

        kinds = listed([f"“{own}”" for own in dict.fromkeys(maps)], most=len(maps))
        sentences = [
            paragraph(zip(*said, strict=True), names),
            f"The summary covered {kinds}, of {participants_text(participants)}.",
        ]
        if self._sessions:
            sentences.append(f"Sessions: {listed(sorted(self._sessions))}.")
        if has_maps:
            sentences.append(
                "Each voxel was given the fraction of participants in whom it was active, with "
                "each participant counted once, by the share of their runs. Those maps describe "
                "the sample, and are no statistical test."
            )
        return " ".join(sentences)
