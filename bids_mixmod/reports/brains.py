"""The slices of each component of one input, for one or several models."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..images.classes import NEGATIVE, POSITIVE
from ..images.formats import open_labels
from ..images.grid import UNKNOWN_WORLD, Grid
from ..images.maps import Values
from ..images.nifti import Volumes
from ..images.templates import looks_like_mni, space_of
from ..results.records import Record
from .slices import Frame, Volume, anatomy, overlay_uri, sample, underlay_uri

_TAILS = (("positive", 1, POSITIVE), ("negative", -1, NEGATIVE))
_MASK_GREY = 105


def brain_pictures(records: Sequence[Record]) -> Iterator[dict[str, Any] | None]:
    """Yield for each component its slices through the peaks; None if it was not fitted.

    All models show the same slices in the same colours, so that they can be compared. Surface
    data have none.
    """
    if open_labels(records[0].file("labels")).grid is None:
        return
    labels = [Volumes(record.file("labels")) for record in records]
    maps = [Volumes(record.file("thresholded")) for record in records]
    grid, space = labels[0].grid, records[0].name.space.name
    is_named = "space" in records[0].name.entities
    in_mni = str(space).startswith("MNI152") if is_named else looks_like_mni(grid)
    brain = anatomy(space or space_of(grid)) if in_mni else None
    fitted = np.zeros(grid.size, dtype=bool)
    for volume in labels[0]:
        fitted |= volume > 0
    frame = Frame(Volume(fitted, grid), brain is not None)
    background = brain or Volume(fitted * np.uint8(_MASK_GREY), grid)
    # The weakest active value of a spatial result would pass for its cut-off.
    from_zero = any("Spatial" in record.settings for record in records)

    for classes, values in zip(zip(*labels, strict=True), zip(*maps, strict=True), strict=True):
        if not any(volume.any() for volume in classes):
            yield None
            continue
        peaks, ranges = _peaks(classes, values, from_zero)
        rows = []
        for tail, voxels in (peaks or {"": np.flatnonzero(fitted)}).items():
            voxel = _middle(voxels, grid)
            point = grid.affine[:3] @ [*np.unravel_index(voxel, grid.shape, order="F"), 1]
            lookup = frame.lookup(grid, point)
            overlays = []
            for own_classes, own_values in zip(classes, values, strict=True):
                shown = sample(own_classes, lookup)
                signs = (shown == POSITIVE).astype(int) - (shown == NEGATIVE)
                overlays.append(overlay_uri(sample(own_values, lookup), signs, ranges))
            grey = sample(background.values, frame.lookup(background.grid, point))
            rows.append(
                {"tail": tail, "point": point, "underlay": underlay_uri(grey), "overlays": overlays}
            )
        yield {
            "frame": frame,
            "rows": rows,
            "ranges": ranges,
            "oriented": grid.world != UNKNOWN_WORLD,
        }


def _peaks(
    classes: Sequence[Values], values: Sequence[Values], from_zero: bool
) -> tuple[dict[str, Any], dict[str, tuple[float, float]]]:
    """Return each tail's most extreme voxels, and the values that its colours span."""
    peaks, ranges = {}, {}
    for tail, sign, code in _TAILS:
        where = [np.flatnonzero(volume == code) for volume in classes]
        outwards = sign * np.concatenate([v[w] for v, w in zip(values, where, strict=True)])
        if outwards.size:
            peaks[tail] = np.concatenate(where)[outwards == outwards.max()]
            # One wild voxel must not take the whole colour scale.
            far = np.percentile(outwards, 99.5, method="lower")
            near = 0.0 if from_zero and far > 0 else sign * float(outwards.min())
            ranges[tail] = near, sign * float(far)
    return peaks, ranges


def _middle(voxels: Values, grid: Grid) -> int:
    """Return the voxel nearest the middle of several, such as a clipped map's many peaks."""
    places = np.array(np.unravel_index(voxels, grid.shape, order="F"))
    distances = np.abs(places - np.median(places, axis=1, keepdims=True)).sum(axis=0)
    return int(voxels[distances.argmin()])
