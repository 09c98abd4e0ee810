"""The output's links to its input datasets, each under the name that BIDS URIs use.

A dataset keeps its name wherever it moves. A command that finds a dataset elsewhere corrects the
link's paths.
"""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from ..files import absolute, identity
from ..inputs.description import is_remote, path_in_url, title_of
from ..inputs.source import Source
from ..names import label
from .mounts import relative_on_disk
from .uris import split_uri

_LONGEST_NAME = 60


@dataclass
class Link:
    """Where one input dataset lies. The first three fields are kept in the output's description."""

    relative: str  #: from the output folder
    absolute: Path | None
    title: str | None
    place: Path | None = None  #: where it has been found by this command


class Links:
    """Translates between input files and their BIDS URIs.

    It finds no file until `MovedDatasets.settle` has located the datasets.
    """

    def __init__(self, output_dir: Path, description: dict[str, Any]) -> None:
        self._root = output_dir
        self._base = output_dir.resolve()
        self.by_name: dict[str, Link] = {}
        #: By the `identity` of each dataset that has been found, its oldest name.
        self._names: dict[object, str] = {}

        # What the user has added, such as a web address or a DOI, stays as it is.
        relatives, self._added_links = {}, {}
        for name, link in description.get("DatasetLinks", {}).items():
            if is_remote(link):
                self._added_links[name] = link
            else:
                relatives[name] = link
        entries, self._added_entries = [], []
        for entry in description.get("SourceDatasets", []):
            if str(entry.get("URL")).startswith("file:"):
                entries.append(entry)
            else:
                self._added_entries.append(entry)

        # Format 1 has the entries in the order of the links, and unnamed.
        entries_by_name = dict(zip(relatives, entries, strict=False))
        entries_by_name |= {entry.get("Link"): entry for entry in entries}
        for name, relative in relatives.items():
            entry = entries_by_name.get(name, {})
            path = path_in_url(entry.get("URL", ""))
            self.by_name[name] = Link(relative, Path(path) if path else None, entry.get("Title"))

    def earlier_places(self, link: Link) -> list[Path]:
        """Return where a dataset would be had it moved with the output, and had it stayed."""
        places = absolute(self._base / link.relative), link.absolute
        return list(dict.fromkeys(place for place in places if place))

    def settle(self, name: str, place: Path) -> None:
        """Note where a dataset has been found. Of several names for it, the oldest counts."""
        link = self.by_name[name]
        link.place = place
        link.title = title_of(place)
        names = {name, self._names.get(identity(place), name)}
        self._names[identity(place)] = next(filter(names.__contains__, self.by_name))

        if identity(self._base / link.relative) == identity(place):
            target = (self._base / link.relative).resolve()
        elif link.relative == relative_on_disk(place, self._base):
            return  # In a container, a link may fail that still holds outside it.
        else:
            target = place.resolve()
        link.relative = os.path.relpath(target, self._base)
        link.absolute = target

    def add(self, datasets: Sequence[Path], loose: Collection[Path]) -> None:
        """Link each of `datasets` that has no name yet. `loose` ones merely hold plain files."""
        unnamed = [dataset for dataset in datasets if self.name_at(dataset) is None]
        new = {identity(dataset): dataset for dataset in unnamed}.values()
        counts = Counter(name for dataset in new for name in _by_folders(dataset))
        for dataset in new:
            names = [name for name in _by_folders(dataset) if counts[name] == 1]
            if len(new) == 1 and dataset not in loose and dataset.parent.name != "derivatives":
                # What its folder is called depends on where it is mounted.
                title = label((title_of(dataset) or "source").partition(": ")[0])
                names.insert(1 if self.by_name else 0, title[:_LONGEST_NAME])
            taken = self.by_name | self._added_links
            name = next(name for name in _numbered(names, dataset) if name not in taken)
            self.by_name[name] = Link(os.path.relpath(dataset.resolve(), self._base), None, None)
            self.settle(name, dataset)

    def name_at(self, dataset: Path) -> str | None:
        """Return the name of the dataset in this folder."""
        return self._names.get(identity(dataset))

    def uri(self, file: Source) -> str:
        """Return the BIDS URI of an input. The output itself has no name."""
        name = "" if file.dataset == self._root else self.name_at(file.dataset)
        return f"bids:{name}:{file.relative.as_posix()}"

    def found(self, uri: str) -> Path | None:
        """Return where the file belongs, or None if its dataset has not been found."""
        name, relative = split_uri(uri)
        if not name:
            return self._root / relative
        link = self.by_name.get(name)
        return link.place / relative if link and link.place else None

    def present(self, uri: str) -> Path | None:
        """Return the file's path if it exists, even as a link whose content git-annex dropped."""
        path = self.found(uri)
        return path if path and os.path.lexists(path) else None

    def last_seen(self, name: str) -> Path:
        """Return where a dataset is, or else was."""
        link = self.by_name.get(name)
        if not link:
            return Path(name) if name else self._root
        return link.place or self.earlier_places(link)[-1]

    def dataset_of(self, uri: str) -> str:
        """Return the name of a file's dataset: the oldest, if the dataset has several."""
        name = split_uri(uri)[0]
        return self._aliases.get(name, name)

    def synonyms(self, uri: str) -> set[str]:
        """Return the URIs of a file under each name of its dataset."""
        dataset, relative = self.dataset_of(uri), split_uri(uri)[1].as_posix()
        names = [name for name, oldest in self._aliases.items() if oldest == dataset]
        return {uri, *(f"bids:{name}:{relative}" for name in names)}

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """By each name of a dataset that has been found, its oldest name."""
        links = self.by_name.items()
        return {name: self._names[identity(link.place)] for name, link in links if link.place}

    def fields(self) -> dict[str, Any]:
        """Return `DatasetLinks` and `SourceDatasets` for the output's description."""
        entries = []
        for name, link in self.by_name.items():
            entry = {"URL": self.earlier_places(link)[-1].as_uri(), "Link": name}
            if link.title:
                entry["Title"] = link.title
            entries.append(entry)
        relatives = {name: link.relative for name, link in self.by_name.items()}
        return {
            "DatasetLinks": relatives | self._added_links,
            "SourceDatasets": entries + self._added_entries,
        }


def _by_folders(dataset: Path) -> list[str]:
    """Return the folder's name, and that with more and more of those above it."""
    names = (label("".join(dataset.parts[-depth:]))[-_LONGEST_NAME:] for depth in (1, 2, 3, 4))
    return list(dict.fromkeys(names))


def _numbered(names: list[str], dataset: Path) -> Iterator[str]:
    """Yield the `names`, and then the folder's name with ever higher numbers."""
    yield from names
    yield from (f"{_by_folders(dataset)[0]}{number}" for number in count(2))
