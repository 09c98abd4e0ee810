"""Which space the group maps of a dual regression are in."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, UsageError
from ..images.formats import open_volumes
from ..images.templates import space_of
from ..inputs.names import Name, is_shared

LOGGER = logging.getLogger(__name__)


def maps_space(path: Path, given: Sequence[str], offered: set[str | None]) -> str:
    """Return the space to take BOLD runs from, among those `offered`."""
    try:
        grid = open_volumes(path).grid
    except InputError as error:
        raise UsageError(f"--group-maps: {error}") from error
    entities = Name.parse(Path(path.name)).entities
    named = entities.get("space") or entities.get("tpl")
    if len(given) > 1 or (given and named and given[0] != named):
        raise UsageError(
            f"--space must be the one space of {path}, {named or 'whose name gives none'}. "
            "Nothing is warped between spaces."
        )
    if given:
        return given[0]
    space = named or space_of(grid)
    shared = sorted(str(candidate) for candidate in offered if is_shared(candidate))
    if space in shared:
        return space
    if space is None and len(shared) == 1:
        LOGGER.warning("%s is taken to be in %s, the runs' only template.", path.name, shared[0])
        return shared[0]
    seen = f"{'names' if named else 'has the grid of'} {space}" if space else "names no space"
    raise UsageError(
        f"{path} {seen}, and the BOLD runs are in {', '.join(shared) or 'no template space'}. "
        "Give maps in the runs' space, and name it with --space."
    )
