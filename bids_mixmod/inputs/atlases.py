"""Choosing the atlas for each input from --atlas: a file, or one in TemplateFlow's cache.

`analysis/label_files.py` finds the table of an atlas's names, and `analysis/label_tables.py` reads
it. The names in the image's own header come first. With neither, the labels are called by their
numbers, with a warning.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from ..analysis.regions import Atlas, read_atlas
from ..errors import UsageError
from ..images.maps import Maps
from ..images.templates import (
    cache_folder,
    is_nonempty_file,
    looks_like_mni,
    published_files,
    space_of,
)
from ..names import Name, name_with_template
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES, Space
from .space_match import match_spaces

LOGGER = logging.getLogger(__name__)
#: The entities that give the space and grid. The files of one atlas differ only in these.
_GRID_ENTITIES = ("tpl", "space", "cohort", "res")


class Atlases:
    """Picks the atlas that names each input's clusters, from the value of --atlas.

    An unusable choice is refused on construction. Each warning, such as that of a mismatch of
    spaces, is logged only once.
    """

    def __init__(self, choice: Atlas | Path | str | None) -> None:
        self._choice = choice
        self._warned: set[str] = set()
        self._cached = _find_in_cache(choice) if isinstance(choice, str) else []
        if isinstance(choice, Path):
            read_atlas(choice)

    def of(self, name: Name, maps: Maps) -> Atlas | None:
        """Return the atlas for the maps of an input with this name, if one suits them."""
        choice = (
            self._cached_image_for(name, maps) if isinstance(self._choice, str) else self._choice
        )
        if choice is None:
            return None
        atlas = read_atlas(choice) if isinstance(choice, Path) else choice
        path = atlas.maps.path
        fits, remark = match_spaces(atlas.maps, name, maps)
        if remark:
            self._warn_once(
                f"The atlas {path} {remark}." + " Their clusters get no names." * (not fits)
            )
        for warning in atlas.warnings if fits else ():
            self._warn_once(warning)
        return atlas if fits else None

    def _cached_image_for(self, name: Name, maps: Maps) -> Path | None:
        """Return the cached TemplateFlow image in the input's space, or warn and return None."""
        space = name.space
        if maps.grid and "space" not in name.entities and looks_like_mni(maps.grid):
            space = Space(space_of(maps.grid) or DEFAULT_TEMPLATES[0])
        for path in self._cached if maps.grid else ():
            if name_with_template(path).space.agrees_with(space):
                return path
        kind = f"maps in {space} space" if maps.grid else "surface data"
        download = _download_advice(str(self._choice), [str(space.name)] if maps.grid else [])
        self._warn_once(
            f"TemplateFlow's cache has no {self._choice} for {kind}, so their clusters get no "
            f"names. Give --atlas a file{download}."
        )
        return None

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            LOGGER.warning("%s", text)


def _find_in_cache(choice: str) -> list[Path]:
    """Return the downloaded images of an atlas such as `HOCPA:th25`, the finest first."""
    words = {word.rpartition("-")[2].casefold() for word in re.split("[:_]", choice)}
    variants: dict[str, list[Path]] = {}
    for path in sorted(filter(is_nonempty_file, cache_folder().glob("tpl-*/**/tpl-*_dseg.nii.gz"))):
        values = list(name_with_template(path).without(*_GRID_ENTITIES).values())
        if words <= {value.casefold() for value in values}:
            variants.setdefault(":".join(values), []).append(path)
    exact = [paths for key, paths in variants.items() if len(key.split(":")) == len(words)]
    if len(variants) == 1 or exact:
        return (exact or list(variants.values()))[0]
    if variants:
        raise UsageError(f"--atlas {choice} could be {' or '.join(variants)}. Give one of these.")
    raise UsageError(
        f"--atlas {choice} is no file, and no atlas in TemplateFlow's cache at {cache_folder()}. "
        f"Check the path{_download_advice(choice, TEMPLATES)}."
    )


def _download_advice(choice: str, templates: Sequence[str]) -> str:
    """Return how to download an atlas and its table, in the first of the templates that has it."""
    atlas = re.split("[:_]", choice.removeprefix("atlas-"))[0].casefold()
    names = [name_with_template(Path(file)) for file in sorted(published_files()) if "dseg" in file]
    own = [name for name in names if name.entities.get("atlas", "").casefold() == atlas]
    images, tables = ([n.space.name for n in own if n.extension == e] for e in (".nii.gz", ".tsv"))
    for template in (template for template in templates if template in images):
        needed = [template, *([] if template in tables else tables[:1])]
        options = f"--atlas {own[0].entities['atlas']} --suffix dseg"
        return ", or run " + " && ".join(f"templateflow get {one} {options}" for one in needed)
    return ""
