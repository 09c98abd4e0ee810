"""Which results are of one kind across participants."""

from collections.abc import Iterable
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

from ..derivatives.naming import plain_stem
from ..derivatives.record import Record
from ..derivatives.uris import split_uri
from ..extensions import split_extension
from ..images.maps import Maps
from ..images.templates import looks_like_mni
from ..inputs.source import Source
from ..names import PREFIX, Name, sums_up
from ..products import BY_ICA, method_word
from ..study.participant_file import REPEATS

#: The entities in which repeats of one measurement differ.
REPEAT_ENTITIES = ("sub", *REPEATS, PREFIX)
#: The entities that say what a statistical map shows. It needs one to be pooled.
_CONTENT_ENTITIES = {"contrast", "taskcontrast", "seed", "map"}


class ResultKind(NamedTuple):
    """What identifies results that are comparable across participants.

    That is a result's name without its participant, session and run, the dataset of its source, and
    its level of analysis.
    """

    prefix: str
    desc: str
    extension: str
    dataset: str
    level: str  #: the level of analysis, if the source's model has several; else empty
    map_desc: str  #: `desc` without the mixture model

    @classmethod
    def of(cls, record: Record, dataset: str) -> "ResultKind":
        """Return the kind of one result, with the level that its folder gives."""
        name = record.name
        pooled = Name(name.without(*REPEAT_ENTITIES), name.suffix, "")
        source = Source(Path(), Path(), pooled, method=method_word(record.settings))
        stem = plain_stem(source, record.resolution)
        extension = split_extension(record.file("positive").name)[1]
        node = node_of(record)
        level = f"node {node}" if node else ""
        desc, map_desc = "+".join([*stem.words, record.model]), "+".join(stem.words).rstrip("+")
        return cls(stem.prefix, desc, extension, dataset, level, map_desc)

    @property
    def name(self) -> tuple[str, str]:
        """The prefix and desc, which name its group maps unless another kind has the same."""
        return self.prefix, self.desc

    def __str__(self) -> str:
        level = f", {self.level}" if self.level else ""
        return f"{self.prefix}_desc-{self.desc} from {self.dataset}{level}"


def node_of(record: Record) -> str | None:
    """Return the node of a FitLins model that the source's folder names."""
    folders = split_uri(record.source)[1].parts[:-1]
    return next((name[5:] for name in reversed(folders) if name.startswith("node-")), None)


def implied_level(record: Record) -> str:
    """Return the level (run, session or subject) that a result's entities imply."""
    entities = record.name.entities
    return f"{'run' if 'run' in entities else 'session' if 'ses' in entities else 'subject'} level"


def has_levels(records: Iterable[Record]) -> bool:
    """Tell whether a participant's results of one kind come from several levels of analysis."""
    repeats = [
        {key: value for key, value in r.name.entities.items() if key in REPEAT_ENTITIES}
        for r in records
    ]
    return any(sums_up(*pair) for pair in permutations(repeats, 2))


def no_correspondence(record: Record, maps: Maps) -> str | None:
    """Return why a result cannot be compared voxelwise across participants, or None if it can."""
    name = record.name
    regressed = name.suffix == "bold" or "dualreg" in name.entities.get("desc", "").lower()
    if BY_ICA.key in record.settings or (name.suffix == "components" and not regressed):
        return "Single-subject ICA components do not correspond across participants."
    if name.suffix == "bold" and "GroupMaps" not in record.checksums:
        return "Their sidecars do not say which group maps they come from, so they may differ."
    if not regressed and not _CONTENT_ENTITIES & set(name.entities):
        return "The names give no contrast or template, so the maps may not correspond."
    return None if in_template(name, maps) else "The maps are not in a template space."


def in_template(name: Name, maps: Maps) -> bool:
    """Tell whether a file is in a shared space, by its name or else by its grid."""
    is_unnamed = "space" not in name.entities
    return name.space.is_shared or bool(is_unnamed and maps.grid and looks_like_mni(maps.grid))
