"""Finding where the datasets behind earlier results are now.

A folder counts as an earlier input dataset if:

- it is where that was, and its description gives no other name or pipeline;
- that dataset is gone, and the folder has one of its maps. For BIDS datasets whose descriptions do
  not differ, equal file names or an equal description are enough;
- or it is a copy, in which most maps are equal, and the original lies outside the study.
"""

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
#: A lost dataset is looked for beside this many others that have moved.
_MOVES_TRIED = 4


class InputFolders(NamedTuple):
    """The folders that a command takes its inputs from."""

    datasets: Sequence[Path] = ()
    loose: Collection[Path] = ()  #: those that merely hold plain files
    study: Path | None = None  #: BIDS_DIR


class _Match(NamedTuple):
    """The evidence that a folder is a linked dataset. The strongest sorts last."""

    equal: float  #: the share of its files there that have the recorded content
    present: bool
    shared_names: int  #: at the ends of the old and the new path


class MovedDatasets:
    """Finds each linked dataset among the folders of this command, or where it has moved to.

    `records` gives some earlier results. It is called only if paths leave a doubt.
    """

    def __init__(
        self, links: Links, checksums: Checksums, records: Callable[[], Iterable[Record]]
    ) -> None:
        self._links = links
        self._checksums = checksums
        self._records = records
        self._title = cache(title_of)
        self._checksum = cache(self._read_checksum)
        #: The old and the new place of each dataset that has been found elsewhere.
        self._moves: list[tuple[Path, Path]] = []

    def settle(self, folders: InputFolders) -> None:
        """Locate each linked dataset that can be found, and note its place in the links."""
        unsettled = self._settle_by_path(folders)
        self._settle_by_content(unsettled, folders)
        for name, place in unsettled.items():
            place = place or self._moved_along(name)
            if place:
                self._links.settle(name, place)

    def _settle_by_path(self, folders: InputFolders) -> dict[str, Path | None]:
        """Settle the links that lead to one of the command's datasets.

        Returns the other links, each with the folder that it still leads to, if any.
        """
        by_identity = {identity(dataset): dataset for dataset in folders.datasets}
        places_of_others = {}
        has_moved_alone = False
        for name in self._links.by_name:
            places = self._places(name)
            datasets = [by_identity[key] for key in map(identity, places) if key in by_identity]
            if datasets:
                has_moved_alone |= identity(datasets[0]) != identity(places[0])
                self._settle(name, datasets[0])
            else:
                places_of_others[name] = places
        # If the output has moved without one dataset, it has without the others.
        index = -1 if has_moved_alone else 0
        return {
            name: places[index] if places else None for name, places in places_of_others.items()
        }

    def _settle_by_content(self, unsettled: dict[str, Path | None], folders: InputFolders) -> None:
        """Settle the links whose files one of the command's datasets has, the best match first.

        They are taken out of `unsettled`.
        """
        links = self._links
        unnamed = [dataset for dataset in folders.datasets if links.name_at(dataset) is None]
        matches = []
        for name, place in unsettled.items():
            for dataset in unnamed if place else folders.datasets:
                match = self._match(name, place, dataset, folders)
                if match:
                    matches.append((match, name, dataset))
        for match, name, dataset in sorted(matches, key=lambda entry: entry[0], reverse=True):
            if name not in unsettled:
                continue
            may_join = not unsettled[name] and self._is_alias(name, dataset, match)
            if may_join or links.name_at(dataset) is None:
                del unsettled[name]
                self._settle(name, dataset)

    def _moved_along(self, name: str) -> Path | None:
        """Return the place of a lost dataset, if it has moved in the same way as another."""
        last_seen = self._links.last_seen(name)
        for old, new in self._moves[:_MOVES_TRIED]:
            guess = absolute(new / os.path.relpath(last_seen, old))
            _, n_equal = self._counts(name, guess)
            if n_equal:
                return guess
        return None

    def _settle(self, name: str, place: Path) -> None:
        last_seen = self._links.last_seen(name)
        if last_seen != place.resolve():
            self._moves.append((last_seen, place.resolve()))
        self._links.settle(name, place)

    def _places(self, name: str) -> list[Path]:
        """Return the earlier places that may still be this dataset's, the likeliest first."""
        earlier = self._links.earlier_places(self._links.by_name[name])
        places = [place for place in filter(os.path.isdir, earlier) if self._may_be(name, place)]
        if len(set(map(identity, places))) < 2:
            return places
        return [place for place in places if self._holds_any(name, place)] or places

    def _match(
        self, name: str, place: Path | None, dataset: Path, folders: InputFolders
    ) -> _Match | None:
        """Return the evidence that `dataset` is the one linked as `name`, or None if it is not.

        `place` is a folder that still exists where the link points, if there is one.
        """
        n_present, n_equal = self._counts(name, dataset)
        if not n_equal and dataset in folders.loose:
            return None
        shared_names = _shared_ending(self._links.last_seen(name), dataset)
        match = _Match(n_equal / max(n_present, 1), bool(n_present), shared_names)
        may_be_same_study = dataset not in folders.loose and self._may_be(name, dataset)

        if place is not None and (self._holds_any(name, place) or not self._samples[name]):
            # The original is still there. Inside the study, it is a pipeline in its own right.
            is_in_study = folders.study and place.resolve().is_relative_to(folders.study.resolve())
            is_same = may_be_same_study and match.equal > _MOST and not is_in_study
        elif n_equal:
            is_same = True
        else:
            is_same = may_be_same_study and self._matches_by_name(name, dataset, match)
        return match if is_same else None

    def _matches_by_name(self, name: str, dataset: Path, match: _Match) -> bool:
        """With no content to go by, compare the dataset's title, or the names that BIDS gives."""
        title = self._links.by_name[name].title
        if title:
            return match.present or title == self._title(dataset)
        has_bids_names = any("sub-" in str(file) for file in self._samples[name])
        return has_bids_names and (match.present or match.shared_names > 0)

    def _is_alias(self, name: str, dataset: Path, match: _Match) -> bool:
        """Tell whether `name` is one more name for a dataset that has one already.

        Jobs that each had a copy of the data leave several names for one dataset.
        """
        was_pipeline = self._links.last_seen(name).parent.name == "derivatives"
        if was_pipeline and not match.shared_names:
            return False
        is_equal = match.equal > _MOST or not self._samples[name]
        return is_equal and self._may_be(name, dataset)

    def _may_be(self, name: str, dataset: Path) -> bool:
        """Tell whether a dataset's description allows it to be the one linked as `name`."""
        titles = self._links.by_name[name].title, self._title(dataset)
        return None in titles or titles[0] == titles[1]

    def _holds_any(self, name: str, place: Path) -> bool:
        return any(os.path.lexists(place / file) for file in self._samples[name])

    def _counts(self, name: str, place: Path) -> tuple[int, int]:
        """Return how many of a dataset's files `place` has by name, and how many by content."""
        n_present = n_equal = 0
        for file, recorded in self._samples[name].items():
            checksum = self._checksum(place / file)
            n_present += checksum is not None
            n_equal += checksum == recorded
        return n_present, n_equal

    def _read_checksum(self, path: Path) -> str | None:
        """Return a file's checksum, or None if it is absent."""
        if not os.path.lexists(path):
            return None
        return self._checksums.known(path) or "unreadable"

    @cached_property
    def _samples(self) -> dict[str, dict[PurePath, str]]:
        """Some recorded files of each link with their checksums: its maps, or else its masks."""
        maps: dict[str, dict[PurePath, str]] = defaultdict(dict)
        companions: dict[str, dict[PurePath, str]] = defaultdict(dict)
        for record in self._records():
            for role, uri in record.uris.items():
                name, file = split_uri(uri)
                sample = maps[name] if role == "Source" else companions[name]
                if len(sample) < _SAMPLE:
                    sample[file] = record.checksums.get(role, "")
        return defaultdict(dict, companions | maps)


def _shared_ending(first: Path, second: Path) -> int:
    """Return how many names two paths share at their ends."""
    pairs = zip(reversed(first.parts), reversed(second.parts), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
