"""Resampling a file's maps to an MNI grid."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .alignment import align
from .formats import open_volumes
from .grid import Grid
from .masking import MIN_OVERLAP, masked
from .nifti import write_volumes


def resample_file(
    in_file: Path,
    mask_file: Path | None,
    target: Grid,
    out_file: Path,
    notes: Sequence[Mapping[str, Any]] = (),
) -> None:
    """Write the masked maps of `in_file` on `target`, with zeros outside each map's mask."""
    maps = open_volumes(in_file)
    alignment = align(maps, target)
    before = after = 0.0
    count = maps.count if maps.is_series else None
    with write_volumes(out_file, target, count, maps.dtype, maps.labels, notes) as append:
        for values, support in masked(maps, mask_file):
            moved = alignment.resampler.interpolate(values, support)
            append(moved)
            before += np.count_nonzero(support) * alignment.ratio
            after += np.count_nonzero(moved != 0)
        if after < MIN_OVERLAP * before:
            raise InputError(
                f"Only {after / before:.0%} of {in_file} lies inside the template's field of view. "
                "Check its space and its mask, or use --resolution native."
            )
