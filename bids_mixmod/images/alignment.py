"""Whether two images share a world, and how values get from one to the other."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cifti import DenseMaps
from .gifti import VertexMaps
from .grid import UNKNOWN_WORLD, Grid
from .maps import Maps, Values
from .regrid import Regridder

LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Picker:
    """Does what a `Regridder` does, where each place has one source or none."""

    indices: Values | None = None  #: -1 for none; None if the places are the same
    copies = True

    def nearest(self, flat: Values) -> Values:
        if self.indices is None:
            return flat
        return np.asarray(np.where(self.indices >= 0, flat[self.indices], 0), flat.dtype)

    def interpolate(self, flat: Values, support: NDArray[np.bool_]) -> Values:
        return self.nearest(np.where(support, flat, 0))


class Alignment(NamedTuple):
    """The way from one image to another."""

    resampler: Regridder | _Picker
    ratio: float = 1.0  #: voxels of the target in one of the source
    warning: str | None = None  #: if the way had to be assumed


def align(source: Maps, target: Maps | Grid) -> Alignment:
    """Return the way to another image or to a template's grid, or refuse if none is known.

    Masks, group maps and resampling all go by this.
    """
    if isinstance(target, Grid):
        grid, other = target, "the template's grid"
    elif source.grid is None or target.grid is None:
        return Alignment(_between_surfaces(source, target))
    else:
        grid, other = target.grid, str(target.path)
    if source.grid is None:
        raise InputError(f"{source.path} holds surface data, and {other} is a volume.")
    if UNKNOWN_WORLD not in (source.grid.world, grid.world):
        resampler = _Picker() if source.grid.matches(grid) else Regridder(source.grid, grid)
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
    return Alignment(_Picker(), warning=warning)


def _between_surfaces(source: Maps, target: Maps) -> _Picker:
    if isinstance(source, DenseMaps) and isinstance(target, DenseMaps):
        ours, theirs = source.greyordinates, target.greyordinates
        differing = [s for s, n in ours.meshes.items() if theirs.meshes.get(s, n) != n]
        if not differing:
            index = {place: number for number, place in enumerate(ours.places)}
            return _Picker(np.array([index.get(place, -1) for place in theirs.places]))
        sizes = ours.meshes[differing[0]], theirs.meshes[differing[0]]
        difference = "their meshes have {:,} and {:,} vertices".format(*sizes)
    elif source.grid is not target.grid:
        difference = "one is a volume, and the other holds surface data"
    elif source.size != target.size:
        difference = f"they have {source.size:,} and {target.size:,} values"
    elif len({m.structure for m in (source, target) if isinstance(m, VertexMaps)} - {None}) > 1:
        difference = "they belong to different hemispheres"
    else:
        return _Picker()
    raise InputError(
        f"{source.path} is not on the surface or grid of {target.path}: {difference}. "
        "Give one that is."
    )
