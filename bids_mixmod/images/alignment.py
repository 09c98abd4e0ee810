"""Checking that two images can be aligned, and moving values from one to the other."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cifti import DenseMaps
from .grid import UNKNOWN_WORLD, Grid
from .maps import Maps, Values
from .regrid import Regridder

LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class IndexResampler:
    """A resampler that only copies: each target value comes from one source value, or is zero.

    It has the interface of `Regridder`.
    """

    #: The source index of each target value, or -1 if it has none. None if both images have the
    #: same voxels or vertices in the same order.
    indices: Values | None = None
    copies = True

    def nearest(self, flat: Values) -> Values:
        if self.indices is None:
            return flat
        return np.asarray(np.where(self.indices >= 0, flat[self.indices], 0), flat.dtype)

    def interpolate(self, flat: Values, support: NDArray[np.bool_]) -> Values:
        return self.nearest(np.where(support, flat, 0))


Resampler = Regridder | IndexResampler


class Alignment(NamedTuple):
    """How to move values from a source image to a target."""

    resampler: Resampler
    ratio: float = 1.0  #: the volume of a source voxel, in target voxels
    #: Set if the alignment is assumed, for lack of an orientation or a hemisphere.
    warning: str | None = None


def align(source: Maps, target: Maps | Grid) -> Alignment:
    """Return how to move values from `source` to another image or to a template's grid.

    Raises `InputError` if the two cannot be aligned. Masks, group maps and resampling all use this.
    """
    if isinstance(target, Grid):
        grid, other = target, "the template's grid"
    elif source.grid is None or target.grid is None:
        return _between_surfaces(source, target)
    else:
        grid, other = target.grid, str(target.path)
    if source.grid is None:
        raise InputError(f"{source.path} holds surface data, and {other} is a volume.")
    if UNKNOWN_WORLD not in (source.grid.world, grid.world):
        resampler = IndexResampler() if source.grid.matches(grid) else Regridder(source.grid, grid)
        return Alignment(resampler, source.grid.voxel_volume / grid.voxel_volume)

    names = [str(source.path), other]
    bare, partner = names if source.grid.world == UNKNOWN_WORLD else names[::-1]
    cause = f"{bare} states no orientation (no sform or qform), so left and right are unknown."
    if source.grid.shape != grid.shape:
        native = ", or use --resolution native" if isinstance(target, Grid) else ""
        raise InputError(f"{cause} Its shape is not that of {partner}. Repair its header{native}.")
    warning = (
        f"{cause} It is matched with {partner} voxel for voxel, which mirrors it if the two "
        "store their voxels in different orders. Repair its header to be sure."
    )
    LOGGER.warning("%s", warning)
    return Alignment(IndexResampler(), warning=warning)


def surface_difference(source: Maps, target: Maps) -> str | None:
    """Say why two images, of which one or both hold surface data, have no place in common."""
    if source.grid is not target.grid:
        return "one is a volume, and the other holds surface data"
    if isinstance(source, DenseMaps) and isinstance(target, DenseMaps):
        ours, theirs = source.greyordinates.meshes, target.greyordinates.meshes
        for structure in (s for s in ours if theirs.get(s, ours[s]) != ours[s]):
            return f"their meshes have {ours[structure]:,} and {theirs[structure]:,} vertices"
    elif source.size != target.size:
        return f"they have {source.size:,} and {target.size:,} values"
    return source.surface.difference(target.surface)


def _between_surfaces(source: Maps, target: Maps) -> Alignment:
    if difference := surface_difference(source, target):
        raise InputError(
            f"{source.path} is not on the surface or grid of {target.path}: {difference}. "
            "Give one that is."
        )
    if isinstance(source, DenseMaps) and isinstance(target, DenseMaps):
        index = {place: number for number, place in enumerate(source.greyordinates.places)}
        indices = [index.get(place, -1) for place in target.greyordinates.places]
        return Alignment(IndexResampler(np.array(indices)))
    if warning := source.surface.assumption(target.surface):
        warning = f"{source.path} {warning}. Put hemi-L or hemi-R in the names to be sure."
        LOGGER.warning("%s", warning)
    return Alignment(IndexResampler(), warning=warning)
