"""Resampling a file's maps to an MNI grid.

Interpolation lowers peaks and narrows the noise, unevenly: not at all on a source voxel, and most
between eight. So each new voxel is a copy of the nearest one, except in ICA maps, which are
interpolated linearly as in the paper.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .alignment import Resampler, align
from .formats import open_volumes
from .grid import Grid
from .map_statistic import DUAL_REGRESSION
from .maps import Maps, Values
from .masking import MIN_OVERLAP, masked
from .nifti import write_volumes
from .smoothness import estimate_smoothness

NEAREST, LINEAR = "nearest", "linear"
#: Keys in the header note on a resampled map: the method, whether its voxels have ever been moved
#: from their places, and for a copied map its smoothness in millimetres from before that.
INTERPOLATION, MOVED, FWHM = "Interpolation", "interpolated", "fwhm"


def moved(resampler: Resampler, values: Values, support: Values, method: str) -> Values:
    """Return a map on another grid, with zeros outside its `support`."""
    if method == NEAREST:
        return resampler.nearest(np.where(support, values, 0))
    return resampler.interpolate(values, support)


def with_resampling(
    notes: Sequence[Mapping[str, Any]], maps: Maps, mask_file: Path | None, target: Grid
) -> list[dict[str, Any]]:
    """Add to the note on each map's statistic how it is to be resampled to `target`."""
    is_ica = any(n["claim"].kind == "component" and n["claim"] != DUAL_REGRESSION for n in notes)
    # A map that was resampled before passes on what it was first.
    kept = ({key: note[key] for key in (MOVED, FWHM) if key in note} for note in maps.notes)
    added = [{INTERPOLATION: LINEAR if is_ica else NEAREST, **earlier} for earlier in kept]
    if not align(maps, target).resampler.copies:
        for own in added:
            own[MOVED] = True
        for own, (values, support) in zip(
            added, () if is_ica else masked(maps, mask_file), strict=False
        ):
            smoothness = estimate_smoothness(values, support, maps.grid)
            own.setdefault(FWHM, smoothness and smoothness.fwhm)
    return [{**note, **own} for note, own in zip(notes, added, strict=True)]


def resample_file(
    in_file: Path,
    mask_file: Path | None,
    target: Grid,
    out_file: Path,
    notes: Sequence[Mapping[str, Any]] = (),
) -> None:
    """Write the masked maps of `in_file` on `target`, with zeros outside each map's mask.

    They are interpolated, unless the `notes` for the new header choose another method.
    """
    method = notes[0].get(INTERPOLATION, LINEAR) if notes else LINEAR
    maps = open_volumes(in_file)
    alignment = align(maps, target)
    before = after = 0.0
    count = maps.count if maps.is_series else None
    with write_volumes(out_file, target, count, maps.dtype, maps.labels, notes) as append:
        for values, support in masked(maps, mask_file):
            append(new := moved(alignment.resampler, values, support, method))
            before += np.count_nonzero(support) * alignment.ratio
            after += np.count_nonzero(new != 0)
        if after < MIN_OVERLAP * before:
            raise InputError(
                f"Only {after / before:.0%} of {in_file} lies inside the template's field of view. "
                "Check its space and its mask, or use --resolution native."
            )
