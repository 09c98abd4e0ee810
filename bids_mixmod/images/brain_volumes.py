"""Finding which volumes and voxels of a BOLD run hold data, and keeping their values."""

from collections.abc import Iterator
from functools import reduce
from itertools import compress
from pathlib import Path

import numpy as np

from ..errors import InputError
from .maps import Maps, Values
from .masking import masked
from .spool import Spool

#: A volume is blank if it has data in under this share of the voxels that most volumes have.
_LEAST_OF_USUAL = 0.8
#: Interpolation may leave a voxel that is out of view these shares of its highest value, above and
#: below zero.
_NEARLY_ZERO, _RINGING = 0.01, 0.25
#: Voxels under this share of the brightest are background, whose noise may reach zero.
_BACKGROUND = 0.05
#: Voxels under this share of the brightest do not count for the run's mean.
_DIM = 0.1
#: An edge that leaves the field of view has at least this share of the voxels.
_SMALLEST_EDGE = 0.001
#: A voxel that is partly out of view dims by at least this share.
_FALL = 0.1
#: About this many values tell whether two volumes are equal.
_HASHED = 4096
_UNCHANGING = "No voxel of {} changes over time in its mask, blank volumes aside. Check the run."


class BrainVolumes:
    """Iterates over those of a run's `chosen` volumes that are not blank, at its brain's `voxels`.

    Scrubbing blanks volumes with zeros, NaN or one value, and once the mean is removed, they are
    still equal to each other. The brain is the voxels in the mask that change over time, and have
    data in all other volumes. The values are spooled in `folder`.
    """

    def __init__(self, run: Maps, chosen: Values, mask: Path | None, folder: Path | None) -> None:
        search = _Search(run, chosen, mask, folder)
        counts = search.counts
        if not counts.any():
            raise InputError(_UNCHANGING.format(run.path))
        #: Whether each of the run's volumes is among those given.
        self.used = counts >= _LEAST_OF_USUAL * np.median(counts[counts > 0])
        _, kinds, copies = np.unique(search.hashes, return_inverse=True, return_counts=True)
        if (is_copy := self.used & (copies[kinds] > 1)).sum() < self.used.sum() / 2:
            self.used &= ~is_copy
        if counts[~self.used].any():  # Those volumes must have no say in which voxels are kept.
            search = _Search(run, self.used, mask, folder)
        is_lost = search.lost()
        kept = np.flatnonzero(~is_lost & (search.low < search.high))
        if not kept.size:
            raise InputError(_UNCHANGING.format(run.path))
        self._order = kept[np.argsort(search.places[kept])]
        self._volumes = search.volumes
        self.voxels = search.places[self._order]
        self.first = search.first[self.voxels]  #: the first volume's values
        self.n_lost = int(is_lost.sum())  #: the number of voxels that have data only at times
        #: The mean over time and over the brain; None if the run has lost its mean.
        self.mean = _brain_mean(search.total[kept] / self.used.sum(), search.low[kept])

    def __iter__(self) -> Iterator[Values]:
        return (values.take(self._order) for values in self._volumes())


class _Search:
    """One pass over a run, which spools its values at the `places` in the mask that have data.

    Afterwards `counts` has each volume's number of such voxels, or 0 if it is constant or not
    chosen, and `hashes` are equal for equal volumes. `low` and `high` have the range at each place,
    and `total` the sum.
    """

    def __init__(self, run: Maps, chosen: Values, mask: Path | None, folder: Path | None) -> None:
        self._run, self._chosen, self._mask = run, chosen, mask
        self._spool = Spool(self._read, folder)
        self.low = self.high = np.zeros(0, run.dtype)
        self.total = np.zeros(0)
        for number, values in enumerate(self._spool):
            if more := values.size - self.low.size:
                start = values if not number else np.zeros(more, values.dtype)
                self.low, self.high = np.append(self.low, start), np.append(self.high, start)
                self.total = np.pad(self.total, (0, more))
            np.minimum(self.low, values, out=self.low)
            np.fmax(self.high, values, out=self.high)
            with np.errstate(invalid="ignore"):  # Infinities of both signs; that place is lost.
                self.total += values

    def lost(self) -> Values:
        """Tell which places are out of view in some volumes: not finite, or zero or nearly so.

        In a run that has lost its mean, zero is a value like any other.
        """
        is_lost: Values = self._broken[self.places]
        low, high = np.where(is_lost, 0, self.low), np.nan_to_num(self.high, posinf=0, neginf=0)
        if (brightest := np.quantile(low * (low < high), 0.98)) <= 0:
            return is_lost
        is_lost |= low == 0
        typical = np.median((high - low)[low > brightest / 2])
        falls = (low < _NEARLY_ZERO * high) & (low > -_RINGING * high)
        edge = (is_lost | falls) & (high > _BACKGROUND * brightest)
        # Noise and signal must keep well clear of zero, but for a few voxels.
        if brightest < 2 * typical or edge.mean() < _SMALLEST_EDGE:
            return is_lost
        # What is partly out of view dims when the edge is out, far beyond its range at other times.
        missing = np.array([np.sum(~(own[edge] > high[edge] / 2)) for own in self.volumes()])
        in_view = compress(self.volumes(), missing <= missing.min() + np.ptp(missing) / 10)
        usual_low = reduce(np.fmin, in_view, high)
        least_fall = np.max([_FALL * high, high - usual_low], axis=0, initial=typical)
        return np.asarray(is_lost | edge | (usual_low - low > least_fall))

    def volumes(self) -> Iterator[Values]:
        """Yield each spooled volume at all the `places`."""
        for values in self._spool:
            missing = self.low.size - values.size
            yield np.pad(values, (0, missing)) if missing else values

    def _read(self) -> Iterator[Values]:
        """Yield each volume's values at the `places` that have had data so far.

        A voxel that was zero until now joins at the end, so later volumes may give more values.
        """
        inside, self._broken = np.zeros((2, self._run.size), dtype=bool)
        self.places = np.flatnonzero(inside)
        self.counts, self.hashes = np.zeros((2, self._run.count), np.int64)
        for number, (values, support) in enumerate(masked(self._run, self._mask)):
            if not self._chosen[number] or _is_constant(values, support):
                continue
            if not self.places.size:
                self.first: Values = values
            self.counts[number] = np.count_nonzero(support)
            self._broken |= ~np.isfinite(values)
            if (new := support > inside).any():
                inside |= new
                self.places = np.append(self.places, np.flatnonzero(new))
            taken = values.take(self.places)
            self.hashes[number] = hash(taken[:: taken.size // _HASHED + 1].tobytes())
            yield taken


def _brain_mean(means: Values, lowest: Values) -> float | None:
    """Return a run's mean, from each voxel's mean and lowest value over time.

    Dim voxels are left out, so that the mean hardly depends on how much background the mask has.
    If most of the others reach zero, the run's mean has been removed, and the result is None.
    """
    sizes = np.abs(means)
    is_bright = sizes >= _DIM * np.quantile(sizes, 0.98)
    mean = float(means[is_bright].mean())
    return mean if mean > 0 and np.median(lowest[is_bright]) > 0 else None


def _is_constant(values: Values, support: Values) -> bool:
    """Tell whether a volume has at most one value in `support`. A few voxels mostly tell."""
    samples = (values[::step][support[::step]] for step in (101, 1))
    return not any(sample.size and sample.min() < sample.max() for sample in samples)
