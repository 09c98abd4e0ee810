"""The maps of a file as they were before resampling, and how their voxels relate to the result's.

A fit that is given them learns its parameters on their own grid, and reports their own peaks.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..images.alignment import IndexResampler, align
from ..images.classes import NEGATIVE, NOISE
from ..images.map_statistic import MapStatistic
from ..images.maps import Maps, Values
from ..images.masking import masked
from ..images.regrid import Regridder
from ..images.resample import moved


class Resampling:
    """How the maps of `source` were brought to the grid of `result`. The two may be the same.

    `method` is `NEAREST` or `LINEAR`.
    """

    def __init__(self, source: Maps, result: Maps, method: str) -> None:
        self.source, self.result, self.method = source, result, method
        own, grid = source.grid, result.grid
        is_same = own.matches(grid) if own and grid else (own, source.size) == (grid, result.size)
        if source.count != result.count or not (is_same or (own and grid)):
            raise self.mismatch_error()
        self.resampler = align(source, grid).resampler if grid and not is_same else IndexResampler()

    def originals(
        self, mask: Path | Maps | None, stats: Sequence[MapStatistic]
    ) -> Iterator["Original"]:
        """Yield each map of the source in its `mask`. `stats` says what each holds."""
        for (values, support), stat in zip(masked(self.source, mask), stats, strict=True):
            yield Original(stat.as_scores(values), support, stat, self)

    def move(self, values: Values, support: Values) -> Values:
        """Return a whole map of the source's grid on the result's."""
        return moved(self.resampler, values, support, self.method)

    @cached_property
    def nearest_voxels(self) -> tuple[Values, Values] | None:
        """The source's voxel nearest to each of the result's, and the reverse; −1 for none.

        It is None if each voxel has kept its place.
        """
        own, grid = self.source.grid, self.result.grid
        if not (own and grid and isinstance(self.resampler, Regridder)) or own.shares_voxels(grid):
            return None
        origins, holders = (
            Regridder(start, end).nearest(np.arange(1, start.size + 1, dtype=np.int32)) - 1
            for start, end in ((own, grid), (grid, own))
        )
        return origins, holders

    def mismatch_error(self) -> InputError:
        """Return the error for a result that was not made from this source."""
        return InputError(
            f"{self.result.path} is not {self.source.path} after resampling. Give as original_file "
            "and mask_file what ResampleToMNI was given, or leave original_file out."
        )


class Original(NamedTuple):
    """One map on its own grid."""

    values: Values  #: the whole flat map, as `MapStatistic.as_scores` gives it
    support: Values  #: its voxels that are in the mask and have data
    stat: MapStatistic
    resampling: Resampling

    def require_match(self, values: Values, where: Values) -> None:
        """Raise an InputError unless resampling gives these `values` at the voxels `where`."""
        again = self.resampling.move(self.values, self.support)[where]
        # A header holds its grid in single precision, so a few voxels may differ.
        if np.count_nonzero(~np.isclose(again, values, rtol=0.01, atol=0)) > values.size / 20:
            raise self.resampling.mismatch_error()

    def extremes(self, labels: Values, places: Values) -> tuple[Values, Values] | None:
        """Return the value and the position of the most extreme own voxel under each of `places`.

        Those are the result's active voxels, in ascending order, and `labels` gives their signs.
        Returns None if each is a voxel of this map already.
        """
        grid = self.resampling.source.grid
        if grid is None or self.resampling.nearest_voxels is None:
            return None
        origins, holders = self.resampling.nearest_voxels
        # A large voxel of the result holds several, of which the nearest need not be the highest.
        held = np.flatnonzero(self.support & (holders >= 0))
        held = held[labels[holders[held]] > NOISE]
        rise = self.values[held] - self.values[origins[holders[held]]]
        rise[labels[holders[held]] == NEGATIVE] *= -1
        higher, chosen = held[rise > 0][np.argsort(rise[rise > 0])], origins[places]
        chosen[np.searchsorted(places, holders[higher])] = higher  # The last one counts.
        return self.values[chosen], grid.centres(chosen.clip(0))
