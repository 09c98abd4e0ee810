"""Which results are of one kind across participants."""

from collections.abc import Iterable
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

from ..extensions import split_extension
from ..images.maps import Maps
from ..images.templates import looks_like_mni
from ..inputs.names import Name
from ..inputs.source import Source
from ..results.naming import plain_stem
from ..results.records import Record, split_uri
from ..results.step_kinds import ICA

#: Results that differ only in these are repeats of one measurement.
_REPEATS = ("sub", "ses", "run", "dir", "acq", "prefix")
#: One of these says what a statistical map shows.
_SUBJECTS_OF_A_MAP = {"contrast", "taskcontrast", "seed", "map"}


class ResultKind(NamedTuple):
    """A result's name without its participant, the dataset of its source, and its level."""

    prefix: str
    desc: str
    extension: str
    dataset: str
    level: str  #: in a model that has several

    @classmethod
    def of(cls, record: Record, dataset: str) -> "ResultKind":
        """Return the kind of one result, with the level that its folder gives."""
        name = record.name
        pooled = Name(name.without(*_REPEATS), name.suffix, "")
        source = Source(Path(), Path(), pooled, method=record.method)
        stem = plain_stem(source, record.resolution)
        extension = split_extension(record.file("positive").name)[1]
        node = node_of(record)
        level = f"node {node}" if node else ""
        return cls(stem.prefix, "+".join([*stem.words, record.model]), extension, dataset, level)

    @property
    def name(self) -> tuple[str, str]:
        """The part that names its maps, unless another kind has the same."""
        return self.prefix, self.desc

    def __str__(self) -> str:
        level = f", {self.level}" if self.level else ""
        return f"{self.prefix}_desc-{self.desc} from {self.dataset}{level}"


def node_of(record: Record) -> str | None:
    """Return the node of a FitLins model that the source's folder names."""
    folders = split_uri(record.source)[1].parts[:-1]
    return next((name[5:] for name in reversed(folders) if name.startswith("node-")), None)


def implied_level(record: Record) -> str:
    """Return the level that a name implies, where no folder gives one."""
    entities = record.name.entities
    return f"{'run' if 'run' in entities else 'session' if 'ses' in entities else 'subject'} level"


def has_levels(records: Iterable[Record]) -> bool:
    """Tell whether one of a participant's results of one kind covers another's run or session."""
    repeats = [{item for item in r.name.entities.items() if item[0] in _REPEATS} for r in records]
    pairs = permutations(repeats, 2)
    return any(a < b and any(key in ("ses", "run") for key, _ in b - a) for a, b in pairs)


def no_correspondence(record: Record, maps: Maps) -> str | None:
    """Return why a voxel of a result does not mean the same in other participants, if so."""
    name = record.name
    regressed = name.suffix == "bold" or "dualreg" in name.entities.get("desc", "").lower()
    if record.method == ICA.word or (name.suffix == "components" and not regressed):
        return "Single-subject ICA components do not correspond across participants."
    if name.suffix == "bold" and "GroupMaps" not in record.checksums:
        return "Their sidecars do not say which group maps they come from, so they may differ."
    if not regressed and not _SUBJECTS_OF_A_MAP & set(name.entities):
        return "The names give no contrast or template, so the maps may not correspond."
    return None if in_template(name, maps) else "The maps are not in a template space."


def in_template(name: Name, maps: Maps) -> bool:
    """Tell whether a file is in a shared space, by its name or else by its grid."""
    is_unnamed = "space" not in name.entities
    return name.space.is_shared or bool(is_unnamed and maps.grid and looks_like_mni(maps.grid))
