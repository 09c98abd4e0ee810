"""Finding where the datasets behind earlier results are now. docs/usage.md gives the rules."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, cached_property
from itertools import takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from ..files import absolute, identity
from ..inputs.description import title_of
from .checksums import Checksums
from .links import Links
from .record import Record
from .uris import split_uri

#: A dataset is recognised by up to this many of its files.
_SAMPLE = 12
#: A folder is a copy if more than this share of them is equal.
_MOST = 0.5


class InputFolders(NamedTuple):
    """The folders that a run takes its inputs from."""

    datasets: Sequence[Path] = ()
    loose: Collection[Path] = ()  #: those that merely hold plain files
    study: Path | None = None  #: BIDS_DIR


class _Match(NamedTuple):
    """The evidence that a folder is a linked dataset. The strongest sorts last."""

    equal: float  #: the share of its files there that have the recorded content
    present: bool
    shared_names: int  #: at the ends of the old and the new path


class MovedDatasets:
    """Finds each linked dataset among the folders of this run, or where it has moved to.

    `records` gives some earlier results. It is called only if paths leave a doubt.
    """

    def __init__(
        self, links: Links, checksums: Checksums, records: Callable[[], Iterable[Record]]
    ) -> None:
        self._links, self._checksums, self._records = links, checksums, records
        self._title, self._content = cache(title_of), cache(self._read)
        self._moves: list[tuple[Path, Path]] = []

    def settle(self, given: InputFolders) -> None:
        """Locate each linked dataset that can be found, and note its place in the links."""
        links = self._links
        by_identity = {identity(dataset): dataset for dataset in given.datasets}
        elsewhere, moved_alone = {}, False
        for name in links.by_name:
            places = self._places(name)
            if here := [by_identity[key] for key in map(identity, places) if key in by_identity]:
                moved_alone |= identity(here[0]) != identity(places[0])
                self._settle(name, here[0])
            else:
                elsewhere[name] = places
        # If the output has moved without one dataset, it has without the others.
        others = {n: p[-1 if moved_alone else 0] if p else None for n, p in elsewhere.items()}
        free = [dataset for dataset in given.datasets if links.name_at(dataset) is None]
        matches = [
            (match, name, dataset)
            for name, place in others.items()
            for dataset in (free if place else given.datasets)
            if (match := self._match(name, place, dataset, given))
        ]
        for match, name, dataset in sorted(matches, key=lambda entry: entry[0], reverse=True):
            may_join = not others.get(name) and self._is_alias(name, dataset, match)
            if name in others and (may_join or links.name_at(dataset) is None):
                del others[name]
                self._settle(name, dataset)
        for name, place in others.items():
            # It may have moved along with another.
            before = links.last_seen(name)
            guesses = (absolute(new / os.path.relpath(before, old)) for old, new in self._moves[:4])
            if place := place or next((g for g in guesses if self._counts(name, g)[1]), None):
                links.settle(name, place)

    def _settle(self, name: str, place: Path) -> None:
        if (before := self._links.last_seen(name)) != place.resolve():
            self._moves.append((before, place.resolve()))
        self._links.settle(name, place)

    def _places(self, name: str) -> list[Path]:
        """Return the earlier places that may still be this dataset's, the likeliest first."""
        earlier = self._links.earlier_places(self._links.by_name[name])
        places = [place for place in filter(os.path.isdir, earlier) if self._may_be(name, place)]
        if len(set(map(identity, places))) < 2:
            return places
        return [place for place in places if self._holds_any(name, place)] or places

    def _match(
        self, name: str, place: Path | None, dataset: Path, given: InputFolders
    ) -> _Match | None:
        """Return the evidence that `dataset` is the one linked as `name`, or None if it is not.

        `place` is a folder that still exists where the link points, if there is one.
        """
        present, equal = self._counts(name, dataset)
        if not equal and dataset in given.loose:
            return None
        tails = [path.parts[::-1] for path in (self._links.last_seen(name), dataset)]
        shared = sum(1 for _ in takewhile(bool, map(str.__eq__, *tails)))
        match = _Match(equal / max(present, 1), bool(present), shared)
        is_study = dataset not in given.loose and self._may_be(name, dataset)
        if place is not None and (self._holds_any(name, place) or not self._samples[name]):
            # The original is still there. Inside the study, it is a pipeline in its own right.
            inside = given.study and place.resolve().is_relative_to(given.study.resolve())
            return match if is_study and match.equal > _MOST and not inside else None
        if equal:
            return match
        if not is_study:
            return None
        # With no content to go by, names have to do: the dataset's, or those that BIDS gives.
        if title := self._links.by_name[name].title:
            return match if present or title == self._title(dataset) else None
        has_bids_names = any("sub-" in str(file) for file in self._samples[name])
        return match if has_bids_names and (present or shared) else None

    def _is_alias(self, name: str, dataset: Path, match: _Match) -> bool:
        """Tell whether `name` is one more name for a dataset that has one already.

        Jobs that each had a copy of the data leave several names for one dataset.
        """
        was_pipeline = self._links.last_seen(name).parent.name == "derivatives"
        is_equal = match.equal > _MOST or not self._samples[name]
        return (
            is_equal
            and self._may_be(name, dataset)
            and (match.shared_names > 0 or not was_pipeline)
        )

    def _may_be(self, name: str, dataset: Path) -> bool:
        titles = self._links.by_name[name].title, self._title(dataset)
        return None in titles or titles[0] == titles[1]

    def _holds_any(self, name: str, place: Path) -> bool:
        return any(os.path.lexists(place / file) for file in self._samples[name])

    def _counts(self, name: str, place: Path) -> tuple[int, int]:
        """Return how many of a dataset's files `place` has by name, and how many by content."""
        found = [(self._content(place, file), own) for file, own in self._samples[name].items()]
        return sum(now is not None for now, _ in found), sum(now == own for now, own in found)

    def _read(self, place: Path, file: PurePath) -> str | None:
        """Return a file's checksum, or None if it is absent."""
        path = place / file
        return (self._checksums.known(path) or "unreadable") if os.path.lexists(path) else None

    @cached_property
    def _samples(self) -> dict[str, dict[PurePath, str]]:
        """Some recorded files of each link with their checksums: its maps, or else its masks."""
        maps: dict[str, dict[PurePath, str]] = defaultdict(dict)
        others: dict[str, dict[PurePath, str]] = defaultdict(dict)
        for record in self._records():
            for role, uri in record.uris.items():
                name, file = split_uri(uri)
                sample = (maps if role == "Source" else others)[name]
                if len(sample) < _SAMPLE:
                    sample[file] = record.checksums.get(role, "")
        return defaultdict(dict, others | maps)
