"""Selecting the voxels of a map to use: those in its mask that are finite and not zero."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .alignment import align
from .formats import open_image
from .maps import Maps, Values

#: The mask and the map must overlap by at least this share of the smaller of the two.
MIN_OVERLAP = 0.5


def has_data(values: Values) -> NDArray[np.bool_]:
    """Tell which values are finite and not zero."""
    return np.asarray(np.isfinite(values) & (values != 0))


def read_mask(mask: Maps, maps: Maps) -> tuple[NDArray[np.bool_], float]:
    """Return the mask on the grid of `maps`, and its own full size in voxels of that grid."""
    if mask.count != 1:
        raise InputError(f"The mask {mask.path} has {mask.count} volumes. Give a mask with one.")
    (values,) = mask
    inside = values > 0
    size = float(np.count_nonzero(inside))
    if not size:
        raise InputError(f"The mask {mask.path} is empty. Make it again, or give another.")
    alignment = align(mask, maps)
    return alignment.resampler.nearest(inside), size * alignment.ratio


def masked(maps: Maps, mask: Path | Maps | None) -> Iterator[tuple[Values, NDArray[np.bool_]]]:
    """Yield each map with a boolean array of its voxels that are in the mask and have data.

    After the last map, raises `InputError` if the mask overlaps none of them by `MIN_OVERLAP`.
    """
    if mask is None:
        yield from ((values, has_data(values)) for values in maps)
        return
    mask = open_image(mask) if isinstance(mask, Path) else mask
    inside, mask_size = read_mask(mask, maps)
    overlaps = []
    for values in maps:
        support = has_data(values)
        map_size = float(np.count_nonzero(support))
        support &= inside
        if map_size:
            overlaps.append(np.count_nonzero(support) / min(map_size, mask_size))
        yield values, support
    if max(overlaps, default=1) < MIN_OVERLAP:
        raise InputError(
            f"The mask {mask.path} misses the map {maps.path}: they overlap by "
            f"{max(overlaps):.0%}. Check that both are in the same space."
        )
