"""Finding where the datasets behind earlier results are now. docs/usage.md gives the rules."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, cached_property
from pathlib import Path, PurePath
from typing import NamedTuple

from ..files import absolute, identity
from ..inputs.description import title_of
from .checksums import Checksums
from .links import Links
from .records import Attempt, split_uri

#: A dataset is recognised by up to this many of its files.
_SAMPLE = 12


class Given(NamedTuple):
    """The folders that a run takes its inputs from."""

    datasets: Sequence[Path] = ()
    loose: Collection[Path] = ()  #: those that merely hold plain files
    study: Path | None = None  #: BIDS_DIR


class Recognition:
    """`attempts` gives some earlier results, and is called only if places leave a doubt."""

    def __init__(
        self, links: Links, checksums: Checksums, attempts: Callable[[], Iterable[Attempt]]
    ) -> None:
        self._links, self._checksums, self._attempts = links, checksums, attempts
        self._title = cache(title_of)

    def settle(self, given: Given) -> None:
        """Set the place of each link that can be found."""
        links = self._links
        by_identity = {identity(dataset): dataset for dataset in given.datasets}
        elsewhere: dict[str, Path | None] = {}
        moves: list[tuple[Path, Path]] = []

        def settle(name: str, place: Path) -> None:
            if (before := links.last_seen(name)) != place.resolve():
                moves.append((before, place.resolve()))
            elsewhere.pop(name, None)
            links.settle(name, place)

        for name in links.by_name:
            places = self._places(name)
            if here := [by_identity[key] for key in map(identity, places) if key in by_identity]:
                settle(name, here[0])
            else:
                elsewhere[name] = next(iter(places), None)
        likeness = [
            (score, name, dataset)
            for name, place in elsewhere.items()
            if place is None or any(links.name_at(dataset) is None for dataset in given.datasets)
            for dataset in given.datasets
            if (score := self._likeness(name, place, dataset, given))
        ]
        for score, name, dataset in sorted(likeness, key=lambda entry: -entry[0]):
            # Jobs that each had a copy of the data leave several names for one dataset.
            alias = score > 1.5 and elsewhere.get(name) is None and self._may_be(name, dataset)
            if name in elsewhere and (alias or links.name_at(dataset) is None):
                settle(name, dataset)
        for name, place in list(elsewhere.items()):
            # It may have moved along with another.
            before = links.last_seen(name)
            guesses = (absolute(new / os.path.relpath(before, old)) for old, new in moves[:4])
            if place := place or next((g for g in guesses if self._counts(name, g)[1]), None):
                links.settle(name, place)

    def _places(self, name: str) -> list[Path]:
        """Return the earlier places that may still be this dataset's, the likeliest first."""
        places = self._links.earlier_places(self._links.by_name[name])
        places = [place for place in places if os.path.isdir(place) and self._may_be(name, place)]  # noqa: PTH112
        if len(set(map(identity, places))) < 2:
            return places
        return [place for place in places if self._holds_any(name, place)] or places

    def _likeness(self, name: str, place: Path | None, dataset: Path, given: Given) -> float:
        """Return 0 for another dataset; over 1, it is 1 plus the share of equal files."""
        present, equal = self._counts(name, dataset)
        score = 1 + equal / present if equal else 0
        if place is not None and (self._holds_any(name, place) or not self._samples[name]):
            # The original is still there. Inside the study, it is a pipeline in its own right.
            inside = given.study is not None and place.resolve().is_relative_to(
                given.study.resolve()
            )
            is_copy = score > 1.5 and self._may_be(name, dataset) and not inside
            return score if is_copy and dataset not in given.loose else 0
        if score or dataset in given.loose or not self._may_be(name, dataset):
            return score
        # With all content changed, names have to do, and only those that BIDS gives.
        title = self._links.by_name[name].title
        if title is None and not any("sub-" in str(file) for file in self._samples[name]):
            return 0
        same_title = title is not None and title == self._title(dataset)
        return 0.5 * bool(present) + 0.25 * (
            same_title or self._links.last_seen(name).name == dataset.name
        )

    def _may_be(self, name: str, dataset: Path) -> bool:
        titles = self._links.by_name[name].title, self._title(dataset)
        return None in titles or titles[0] == titles[1]

    def _holds_any(self, name: str, place: Path) -> bool:
        return any(os.path.lexists(place / file) for file in self._samples[name])

    def _counts(self, name: str, place: Path) -> tuple[int, int]:
        """Return how many of a dataset's files `place` has by name, and how many by content."""
        present = [item for item in self._samples[name].items() if os.path.lexists(place / item[0])]
        equal = (self._checksums.known(place / file) == earlier for file, earlier in present)
        return len(present), sum(equal)

    @cached_property
    def _samples(self) -> dict[str, dict[PurePath, str]]:
        """By link, files with their checksums. Masks count only where there are no maps."""
        maps: dict[str, dict[PurePath, str]] = defaultdict(dict)
        others: dict[str, dict[PurePath, str]] = defaultdict(dict)
        for attempt in self._attempts():
            for role, uri in attempt.inputs.items():
                name, file = split_uri(uri)
                sample = (maps if role == "Source" else others)[name]
                if len(sample) < _SAMPLE:
                    sample[file] = attempt.checksums.get(role, "")
        return defaultdict(dict, others | maps)
