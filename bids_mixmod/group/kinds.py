"""Which results are of one kind across participants."""

from pathlib import Path
from typing import NamedTuple

from ..images.maps import Maps
from ..images.templates import looks_like_mni
from ..inputs.names import Name, is_shared
from ..inputs.source import Source
from ..results.naming import plain_stem
from ..results.records import Record

#: Results that differ only in these are repeats of one measurement.
_REPEATS = ("sub", "ses", "run", "dir", "acq", "prefix")
#: One of these says what a statistical map shows.
_SUBJECTS_OF_A_MAP = {"contrast", "taskcontrast", "seed", "map"}


class Kind(NamedTuple):
    """A result's name without its participant, and the dataset of its source."""

    prefix: str
    desc: str
    extension: str
    dataset: str

    @classmethod
    def of(cls, record: Record) -> "Kind":
        """Return the kind of one result."""
        name = name_of(record)
        pooled = Source(Path(), Path(), Name(name.without(*_REPEATS), name.suffix, ""))
        size = record.settings["VoxelSize"]
        stem = plain_stem(pooled, None if size == "native" else size)
        desc = "+".join([*stem.words, record.settings["Model"]])
        return cls(stem.prefix, desc, name.extension, record.source.split(":")[1])

    def __str__(self) -> str:
        return f"{self.prefix}_desc-{self.desc} from {self.dataset}"


def name_of(record: Record) -> Name:
    """Return the source's entities and suffix, with the extension of the results."""
    extension = Name.parse(Path(record.file("labels").name)).extension
    return Name(record.content["Entities"], record.content["Suffix"], extension)


def no_correspondence(record: Record, maps: Maps) -> str | None:
    """Return why a voxel of a result does not mean the same in other participants, if so."""
    name = name_of(record)
    regressed = name.suffix == "bold" or "dualreg" in name.entities.get("desc", "").lower()
    if name.suffix == "components" and not regressed:
        return "Single-subject ICA components do not correspond across participants."
    if not regressed and not _SUBJECTS_OF_A_MAP & set(name.entities):
        return "The names give no contrast or template, so the maps may not correspond."
    space = name.entities.get("space")
    if not (is_shared(space) or (space is None and maps.grid and looks_like_mni(maps.grid))):
        return "The maps are not in a template space."
    return None
