"""Whether a guide belongs to the maps that it is to guide. Nothing is ever warped."""

from ..errors import InputError
from ..images.alignment import align
from ..images.maps import Maps
from .names import Name
from .space_match import infer_space, name_with_template


def require_same_place(guide: Maps, name: Name, maps: Maps) -> str | None:
    """Refuse a guide that may lie elsewhere than the `maps` of the input `name`.

    It must be on their grid, or be known to share their space. Returns a warning if the two are
    matched voxel for voxel, for lack of an orientation.
    """
    own, alignment = name_with_template(guide.path), align(guide, maps)
    theirs, ours = infer_space(own, guide.grid), infer_space(name, maps.grid)
    # In a participant's own space, the participant is part of the place.
    is_shared = all(space and space.is_shared for space in (theirs, ours))
    for key in ("space", "hemi", *([] if is_shared or "space" not in own.entities else ["sub"])):
        first, second = own.entities.get(key), name.entities.get(key)
        is_same = own.space.agrees_with(name.space) if key == "space" else first == second
        if first and second and not is_same:
            raise InputError(
                f"The guide {guide.path} is named {key}-{first}, and {maps.path} is of "
                f"{key}-{second}. Nothing is warped between spaces: give a guide in the map's."
            )
    if guide.grid and maps.grid and not alignment.warning:
        is_named = all("space" in file.entities for file in (own, name))
        is_on_grid = guide.grid.canonical()[0].matches(maps.grid.canonical()[0])
        if not (is_on_grid or is_shared or is_named):
            raise InputError(
                f"The guide {guide.path} is not on the grid of {maps.path}, and nothing shows that "
                "both are in one space. Resample the guide, or put one space- in both names."
            )
    return alignment.warning
