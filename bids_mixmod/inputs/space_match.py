"""Whether an atlas or an underlay lies in the same space as a map. Nothing is ever warped."""

from typing import NamedTuple

from ..errors import InputError
from ..images.alignment import align, surface_difference
from ..images.grid import SCANNER_WORLD, Grid
from ..images.maps import Maps
from ..images.templates import looks_like_mni
from ..names import Name, name_with_template
from ..spaces import TEMPLATES, Space

#: Stands for any MNI152 template, for an image whose name gives no space but whose header does.
_SOME_MNI = Space("MNI152")
#: The space of an image whose name gives none, and whose header has the scanner's code.
_SCANNER = Space(None)


class SpaceMatch(NamedTuple):
    """Whether an atlas or underlay can be used with a map, and what to tell the user.

    `remark` continues a sentence that starts with the name of the atlas or underlay. It says why
    that does not fit, or what had to be assumed.
    """

    fits: bool
    remark: str | None = None


def match_spaces(companion: Maps, name: Name, maps: Maps) -> SpaceMatch:
    """Tell whether an atlas or underlay (`companion`) suits the `maps` of the input `name`.

    It does not suit maps in an unlike template, or in another participant's space. It suits them
    with a remark if either image names no space, or if they are in two MNI152 templates, which
    differ by some millimetres. Surfaces are compared as `images/surfaces.py` describes.
    """
    if not (companion.grid and maps.grid):
        if difference := surface_difference(companion, maps):
            return SpaceMatch(False, f"cannot be placed on some maps: {difference}")
        return SpaceMatch(True, companion.surface.assumption(maps.surface))
    own = name_with_template(companion.path)
    theirs, ours = infer_space(own, companion.grid), infer_space(name, maps.grid)
    subjects = {n.entities["sub"] for n in (own, name) if "sub" in n.entities}
    if len(subjects) > 1 and not (theirs and theirs.is_shared):
        return SpaceMatch(False, f"belongs to sub-{own.entities['sub']}, and serves no one else")
    try:
        is_by_voxel = align(companion, maps).warning is not None
    except InputError:
        return SpaceMatch(False, "cannot be placed on volumes without an orientation")
    if is_by_voxel:
        return SpaceMatch(
            True, "is matched voxel for voxel, for want of an orientation, and may be mirrored"
        )
    # Many programs write the scanner's code into any header. It speaks only against MNI space.
    if not any(space and str(space.name).startswith("MNI") for space in (theirs, ours)):
        theirs, ours = (None if space is _SCANNER else space for space in (theirs, ours))
    if None in (theirs, ours) and companion.grid.matches(maps.grid):
        return SpaceMatch(True)
    return _compare_spaces(theirs, ours)


def _compare_spaces(theirs: Space | None, ours: Space | None) -> SpaceMatch:
    """Compare the space of an atlas or underlay with that of the maps. None is unknown."""
    if theirs is None:
        return SpaceMatch(
            True, f"names no space, and is taken to be in {_describe(ours)}" if ours else None
        )
    if ours is None:
        return SpaceMatch(
            True, f"is in {_describe(theirs)}, and maps that name none are taken to be too"
        )
    are_mni = all(str(space.name).startswith("MNI152") for space in (theirs, ours))
    if theirs.agrees_with(ours) or (are_mni and _SOME_MNI in (theirs, ours)):
        return SpaceMatch(True)
    apart = f"is in {_describe(theirs)}, and maps are in {_describe(ours)}"
    if are_mni or not (theirs.is_shared or ours.is_shared):
        return SpaceMatch(True, f"{apart}, so it may lie some millimetres off")
    option = ", or give bids-mixmod-fit --space" if theirs.name in TEMPLATES else ""
    return SpaceMatch(False, f"{apart}. If that is wrong, correct space- in the names{option}")


def infer_space(name: Name, grid: Grid | None) -> Space | None:
    """Return an image's space by its name or else its grid, or None if neither tells."""
    if "space" in name.entities:
        return name.space
    if grid and looks_like_mni(grid):
        return _SOME_MNI
    if "sub" in name.entities:
        return Space(
            "T1w" if name.suffix in ("T1w", "T2w", "dseg") and "task" not in name.entities else None
        )
    return _SCANNER if grid and grid.world == SCANNER_WORLD else None


def _describe(space: Space) -> str:
    return f"{space} space" if space.name else "the scanner's space"
