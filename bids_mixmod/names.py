"""The parts of a BIDS-like file name, and the dataset that a file lies in.

pybids drops the entities that BIDS does not define and takes others from folders above the
dataset, so that different files look alike. Names are therefore read here.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath

from .extensions import SURFACE, foreign_format, split_extension
from .spaces import Space, unpadded

DESCRIPTION = "dataset_description.json"
#: The key under which leading text that is no entity is kept, such as tedana's free prefix.
PREFIX = "prefix"
_FROM_FOLDERS = ("sub", "ses", "task", "run")
#: The entities that say where an image lies. Their labels come from fixed lists, so that no free
#: text can be part of one.
PLACE_ENTITIES = ("tpl", "space", "cohort", "res", "den", "hemi")
_ENTITY = re.compile(r"([A-Za-z][A-Za-z0-9]*)-(.+)", re.DOTALL)


@dataclass(frozen=True)
class Name:
    """A parsed file name. `entities` are by their short keys, in the order of the name."""

    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, relative: PurePath) -> "Name":
        """Parse a path inside a dataset. Folders supply a missing sub, ses, task or run."""
        stem, extension = split_extension(relative.name)
        if foreign := foreign_format(relative.name):
            stem, extension = relative.name.removesuffix(foreign[0]), foreign[0]
        elif not extension:
            stem, extension = relative.stem, relative.suffix
        *words, suffix = stem.split("_")
        entities = _entities(words)
        for folder in reversed(relative.parts[:-1]):
            for word in folder.split("_"):
                key, _, value = word.partition("-")
                if key in _FROM_FOLDERS and value:
                    entities.setdefault(key, value)
        return cls(entities, suffix, extension)

    @property
    def is_surface(self) -> bool:
        """Whether the file is CIFTI or GIFTI."""
        return self.extension in SURFACE

    @property
    def space(self) -> Space:
        """The space that the name gives, with its cohort, however the name spells them."""
        return Space.of(self.entities)

    def has(self, entities: Mapping[str, str]) -> bool:
        """Tell whether the name has all these entities. Zero padding of `run` is ignored."""
        own = self.entities
        return all(
            value == own.get(key) or (key == "run" and same_value(value, own.get(key, "")))
            for key, value in entities.items()
        )

    def without(self, *keys: str) -> dict[str, str]:
        """Return the entities other than these."""
        return {key: value for key, value in self.entities.items() if key not in keys}


def name_with_template(path: PurePath) -> Name:
    """Read the name of an atlas or the like, where TemplateFlow's `tpl-` gives the space."""
    # Such files often have no suffix, and end in an entity.
    stem, extension = split_extension(path.name)
    ends_in_entity = stem.rpartition("_")[2].partition("-")[0] in PLACE_ENTITIES
    name = Name.parse(PurePath(f"{stem}_maps{extension}" if ends_in_entity else path.name))
    template = {"space": name.entities["tpl"]} if "tpl" in name.entities else {}
    return Name(template | name.entities, name.suffix, name.extension)


def dataset_of(path: Path) -> Path:
    """Return the top folder of the dataset that a file lies in, or else the file's own folder."""
    described = (folder for folder in path.parents if (folder / DESCRIPTION).exists())
    above = (folder.parent for folder in path.parents if folder.name.startswith(("sub-", "tpl-")))
    return next(described, None) or next(above, path.parent)


def label(text: str) -> str:
    """Return `text` reduced to the characters that BIDS allows in a label, or `x` if none is."""
    return re.sub(r"[^A-Za-z0-9+]", "", unicodedata.normalize("NFKD", text)) or "x"


def loose_label(text: str, *prefixes: str) -> str:
    """Return a label's words and numbers, without case, punctuation, padding or such a prefix.

    So `sub-01`, `1`, and the `1.0` that a spreadsheet has made of it are equal.
    """
    text = re.sub(r"^(\d+)[.,]0$", r"\1", unicodedata.normalize("NFKC", text).casefold())
    words = [unpadded(word) for word in re.findall(r"\d+|[^\W\d_]+", text)]
    return " ".join(words[1:] if words[1:] and words[0] in prefixes else words)


def sums_up(first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Tell whether the `second` entities are all of the `first`, and a run or session besides."""
    return first.items() < second.items() and bool({"ses", "run"} & (second.keys() - first.keys()))


def unforked(desc: str) -> str:
    """Return a `desc` without the number that C-PAC gives each fork of a pipeline."""
    return re.sub(r"(?<=[a-z])-?\d+$", "", desc)


def same_value(first: str, second: str) -> bool:
    """Tell whether two values of an index entity are equal, ignoring zero padding."""
    return unpadded(first) == unpadded(second)


def _entities(words: list[str]) -> dict[str, str]:
    entities: dict[str, str] = {}
    key = PREFIX
    for word in words:
        match = _ENTITY.fullmatch(word)
        if match and match[1] not in entities:
            key = match[1]
            entities[key] = (
                re.sub(r"(?<!\d)\..*|\.\D.*", "", match[2]) if key in PLACE_ENTITIES else match[2]
            )
        else:
            # A value with an underscore goes on; after a subject or a space, text is free.
            key = PREFIX if key in (*_FROM_FOLDERS, *PLACE_ENTITIES) else key
            entities[key] = f"{entities[key]}_{word}" if key in entities else word
    return entities
