"""Finding the brain mask and the confounds table that belong to an image."""

from collections import defaultdict
from collections.abc import Iterable
from os.path import commonpath
from pathlib import Path

from .names import same_value
from .source import Source

#: The `desc` of masks of the whole brain, best first.
_BRAIN = ("adaptiveGoodSignal", "brain", None)


class Companions:
    """The masks and confounds tables of all datasets, by subject."""

    def __init__(self, files: Iterable[Source]) -> None:
        self._masks: dict[str | None, list[Source]] = defaultdict(list)
        self._tables: dict[str | None, list[Source]] = defaultdict(list)
        for file in files:
            name, entities = file.name, file.name.entities
            if name.suffix == "mask" and entities.get("desc") in _BRAIN and "label" not in entities:
                self._masks[entities.get("sub")].append(file)
            elif name.extension == ".tsv" and entities.get("desc") == "confounds":
                self._tables[entities.get("sub")].append(file)

    def mask(self, image: Source) -> Source | None:
        """Return the nearest, most specific mask that says nothing the image does not."""
        subject = image.name.entities.get("sub")
        candidates = self._masks[subject] + (self._masks[None] if subject else [])

        def rank(mask: Source) -> tuple[object, ...]:
            entities = mask.name.entities
            return (
                mask.dataset == image.dataset,
                len(mask.name.without("desc", "res")),
                same_value(entities.get("res", ""), image.name.entities.get("res", "")),
                len(Path(commonpath([mask.path, image.path])).parts),
                -_BRAIN.index(entities.get("desc")),
            )

        return max((m for m in candidates if _can_mask(m, image)), key=rank, default=None)

    def confounds(self, bold: Source) -> Source | None:
        """Return the run's confounds table."""
        own = bold.name.without("desc", "space", "cohort", "res", "echo", "part")
        tables = self._tables[own.get("sub")]
        same_run = (t for t in tables if t.name.without("desc", "echo", "part") == own)
        return next((table for table in same_run if table.dataset == bold.dataset), None)


def _can_mask(mask: Source, image: Source) -> bool:
    own, entities = image.name.entities, mask.name.without("desc", "res")
    if mask.name.is_surface or image.name.is_surface or entities.get("space") != own.get("space"):
        return False
    for key, value in entities.items():
        if not (value == own.get(key) or (key == "run" and same_value(value, own.get(key, "")))):
            return False
    if mask.dataset == image.dataset and mask.path.parent in image.path.parents:
        return True
    # Elsewhere, only a named space shows that two files share a world, and only a task that
    # another pipeline's mask was made for these data.
    return "space" in entities and (mask.dataset == image.dataset or "task" in entities)
