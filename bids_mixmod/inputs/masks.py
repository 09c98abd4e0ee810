"""Finding the brain mask that belongs to an image."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os.path import commonpath
from pathlib import Path

from ..errors import InputError, UsageError, listed
from ..images.alignment import surface_difference
from ..images.formats import open_image, open_volumes
from ..images.maps import Maps
from ..names import Name, name_with_template, same_value, unforked
from .plain import plain_source
from .source import Source

LOGGER = logging.getLogger(__name__)
#: The `desc` of masks of the whole brain, best first.
_BRAIN_DESCS = ("adaptiveGoodSignal", "brain", "bold", "")
_SPACE_ENTITIES = ("space", "cohort", "res")
#: The `desc` of C-PAC's maps whose names give no space, though they are usually in its template.
_CPAC_MAPS = re.compile("DualReg|MultReg")


class MaskIndex:
    """The brain masks of all datasets, indexed by subject, to look up the mask of an image."""

    def __init__(self, files: Iterable[Source]) -> None:
        self._masks: dict[str | None, list[Source]] = defaultdict(list)
        for file in files:
            entities = file.name.entities
            if (
                file.name.suffix == "mask"
                and _desc(file) in _BRAIN_DESCS
                and "label" not in entities
            ):
                self._masks[entities.get("sub")].append(file)

    def mask(self, image: Source) -> Source | None:
        """Return the brain mask of an image, or None if there is none.

        A mask qualifies if the image shares its space and its entities, apart from `desc` and
        `res`. It may lie on another grid, and may be another pipeline's if it names the same task
        and space. A mask in the image's own dataset wins, then the most specific one, then one of
        the same resolution, then the nearest, and then the best of `_BRAIN_DESCS`.

        C-PAC's maps name no space. They get the mask beside them on their grid, or else the one
        with `desc-bold`.
        """
        own = image.name.entities
        candidates = self._masks[own.get("sub")] + (self._masks[None] if "sub" in own else [])

        def rank(mask: Source) -> tuple[object, ...]:
            entities = mask.name.entities
            return (
                mask.dataset == image.dataset,
                len(mask.name.without("desc", *_SPACE_ENTITIES)),
                same_value(entities.get("res", ""), own.get("res", "")),
                len(Path(commonpath([mask.path, image.path])).parts),
                -_BRAIN_DESCS.index(_desc(mask)),
            )

        fitting = sorted(
            (m for m in candidates if _entities_match(m, image)), key=rank, reverse=True
        )
        if "space" not in own and _CPAC_MAPS.match(own.get("desc", "")):
            beside = [mask for mask in fitting if mask.path.parent == image.path.parent]
            on_grid = (mask for mask in beside if _have_same_grid(mask, image))
            if found := next(on_grid, None) or next(
                (m for m in beside if _desc(m) == "bold"), None
            ):
                return found
        return next((mask for mask in fitting if _shares_space(mask, image)), None)


def with_given_mask(sources: Sequence[Source], path: Path | None) -> list[Source]:
    """Return the sources with the app's --mask in place of their own, where it is of their space.

    A mask whose name gives no space is for all that it can be placed on. But if any of those are in
    a template, it is not for those in a participant's own space.
    """
    if path is None or not sources:
        return list(sources)
    mask, name = open_image(path), name_with_template(path)
    suited = [source for source in sources if _suits(mask, name, source)]
    if "space" not in name.entities:
        suited = [source for source in suited if source.name.space.is_shared] or suited
    if not suited:
        raise UsageError(
            f"--mask {path} is in the space of no input, such as {sources[0].path.name}. Nothing "
            "is warped: give a mask in the maps' space, or correct space- in its name."
        )
    masked = {source.path for source in suited}
    others = [source.path.name for source in sources if source.path not in masked]
    if others:
        LOGGER.info("--mask is not for the inputs in other spaces: %s.", listed(others, 2))
    return [replace(s, mask=plain_source(path)) if s.path in masked else s for s in sources]


def _suits(mask: Maps, name: Name, source: Source) -> bool:
    """Tell whether a mask with this name can be an input's."""
    if bool(mask.grid) == source.name.is_surface:
        return False
    is_named = "space" in name.entities and "space" in source.name.entities
    if is_named and not name.space.agrees_with(source.name.space):
        return False
    if mask.grid:
        owner = None if name.space.is_shared else name.entities.get("sub")
        return owner in (None, source.name.entities.get("sub"))
    try:
        return not surface_difference(mask, open_image(source.path))
    except InputError:
        return True  # The fault is reported once the file is read for its result.


def _desc(mask: Source) -> str:
    return unforked(mask.name.entities.get("desc", ""))


def _entities_match(mask: Source, image: Source) -> bool:
    """Tell whether a mask's name suits an image, their spaces aside."""
    on_surface = mask.name.is_surface or image.name.is_surface
    return not on_surface and image.name.has(mask.name.without("desc", *_SPACE_ENTITIES))


def _shares_space(mask: Source, image: Source) -> bool:
    if mask.name.space != image.name.space:
        return False
    if mask.dataset == image.dataset and mask.path.parent in image.path.parents:
        return True
    # Elsewhere, only a named space shows that two files share a world, and only a task that
    # another pipeline's mask was made for these data.
    entities = mask.name.entities
    named = "space" in entities and "space" in image.name.entities
    return named and (mask.dataset == image.dataset or "task" in entities)


def _have_same_grid(mask: Source, image: Source) -> bool:
    try:
        return open_volumes(mask.path).grid.matches(open_volumes(image.path).grid)
    except InputError:
        return False  # The fault is reported once the file is read for its result.
