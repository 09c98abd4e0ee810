"""The output's links to its input datasets, each under the name that BIDS URIs use.

A dataset keeps its name wherever it moves.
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
    place: Path | None = None  #: where it has been found in this run


class Links:
    """Translates between input files and their BIDS URIs.

    It finds no file until `MovedDatasets.settle` has located the datasets.
    """

    def __init__(self, output_dir: Path, description: dict[str, Any]) -> None:
        self._root, self._base = output_dir, output_dir.resolve()
        self.by_name: dict[str, Link] = {}
        self._names: dict[object, str] = {}
        stored, listed = description.get("DatasetLinks", {}), description.get("SourceDatasets", [])
        # What the user has added, such as a web address or a DOI, stays as it is.
        self._added_links = {name: link for name, link in stored.items() if is_remote(link)}
        self._added_entries = [e for e in listed if not str(e.get("URL")).startswith("file:")]
        relatives = {name: link for name, link in stored.items() if name not in self._added_links}
        entries = [entry for entry in listed if entry not in self._added_entries]
        # Format 1 has them in the same order, and unnamed.
        named = dict(zip(relatives, entries, strict=False)) | {e.get("Link"): e for e in entries}
        for name, relative in relatives.items():
            entry = named.get(name, {})
            path = path_in_url(entry.get("URL", ""))
            self.by_name[name] = Link(relative, Path(path) if path else None, entry.get("Title"))

    def earlier_places(self, link: Link) -> list[Path]:
        """Return where a dataset would be had it moved with the output, and had it stayed."""
        places = absolute(self._base / link.relative), link.absolute
        return list(dict.fromkeys(place for place in places if place))

    def settle(self, name: str, place: Path) -> None:
        """Note where a dataset has been found. Of several names for it, the oldest counts."""
        link = self.by_name[name]
        link.place, link.title = place, title_of(place)
        rival = self._names.setdefault(identity(place), name)
        if rival != name:
            self._names[identity(place)] = next(n for n in self.by_name if n in (rival, name))
        # In a container, a link may fail that still holds outside it.
        seen = identity(self._base / link.relative) == identity(place)
        if seen or link.relative != relative_on_disk(place, self._base):
            target = (self._base / link.relative if seen else place).resolve()
            link.relative, link.absolute = os.path.relpath(target, self._base), target

    def add(self, datasets: Sequence[Path], loose: Collection[Path]) -> None:
        """Link each of `datasets` that has no name yet. `loose` ones merely hold plain files."""
        new = {identity(d): d for d in datasets if self.name_at(d) is None}.values()
        wanted = Counter(name for dataset in new for name in _by_folders(dataset))
        for dataset in new:
            names = [name for name in _by_folders(dataset) if wanted[name] == 1]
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
        link = self.by_name.get(name)
        place = link.place if link else None if name else self._root
        return place / relative if place else None

    def present(self, uri: str) -> Path | None:
        """Return the file's path if it exists, even as a link whose content git-annex dropped."""
        path = self.found(uri)
        return path if path and os.path.lexists(path) else None

    def last_seen(self, name: str) -> Path:
        """Return where a dataset is, or else was."""
        link = self.by_name.get(name)
        return (link.place or self.earlier_places(link)[-1]) if link else Path(name)

    def dataset_of(self, uri: str) -> str:
        """Return the name of a file's dataset: the oldest, if the dataset has several."""
        name = split_uri(uri)[0]
        return self._aliases.get(name, name)

    def synonyms(self, uri: str) -> set[str]:
        """Return the URIs of a file under each name of its dataset."""
        own, relative = self.dataset_of(uri), split_uri(uri)[1].as_posix()
        names = [name for name, oldest in self._aliases.items() if oldest == own]
        return {uri, *(f"bids:{name}:{relative}" for name in names)}

    @cached_property
    def _aliases(self) -> dict[str, str]:
        return {n: self._names[identity(k.place)] for n, k in self.by_name.items() if k.place}

    def fields(self) -> dict[str, Any]:
        """Return `DatasetLinks` and `SourceDatasets` for the output's description."""
        entries = [
            {"URL": self.earlier_places(link)[-1].as_uri(), "Link": name}
            | ({"Title": link.title} if link.title else {})
            for name, link in self.by_name.items()
        ]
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
    yield from names
    yield from (f"{_by_folders(dataset)[0]}{number}" for number in count(2))
