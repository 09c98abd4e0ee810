"""Finding a BOLD run's brain voxels and keeping their values, in one pass over its file."""

from collections.abc import Iterator
from itertools import compress
from pathlib import Path

import numpy as np

from ..errors import InputError
from .maps import Maps, Values
from .masking import masked
from .spool import Spool


class BrainVolumes:
    """Iterates over a run's `chosen` volumes, and gives the values of each at `voxels`.

    These are the voxels in the mask that are finite throughout and not constant. The values are
    spooled in `folder`.
    """

    def __init__(self, run: Maps, chosen: Values, mask: Path | None, folder: Path | None) -> None:
        search = _Search(run, chosen, mask)
        self._spool = Spool(search.read, folder)
        for _ in self._spool:
            pass
        self.voxels = np.flatnonzero(search.is_brain)
        if not self.voxels.size:
            raise InputError(
                f"No voxel of {run.path} changes over time in its mask. Check the run."
            )
        self.first = search.first[self.voxels]  #: the first volume's values
        self._width, order = search.places.size, np.argsort(search.places)
        self._order = order[search.is_brain[search.places[order]]]

    def __iter__(self) -> Iterator[Values]:
        for values in self._spool:
            missing = self._width - values.size
            yield (np.pad(values, (0, missing)) if missing else values).take(self._order)


class _Search:
    """A pass over a run, after which `is_brain`, `places` and the `first` volume are known."""

    def __init__(self, run: Maps, chosen: Values, mask: Path | None) -> None:
        self._run, self._chosen, self._mask = run, chosen, mask

    def read(self) -> Iterator[Values]:
        """Yield each volume's values at the `places` in the mask that have had data so far.

        A voxel that was zero until now joins at the end, so later volumes may give more values.
        """
        inside, varies, broken = np.zeros((3, self._run.size), dtype=bool)
        self.places = np.flatnonzero(inside)
        volumes = compress(masked(self._run, self._mask), self._chosen)
        for number, (values, support) in enumerate(volumes):
            if not number:
                self.first: Values = values
            broken |= ~np.isfinite(values)
            varies |= values != self.first
            if (new := support > inside).any():
                inside |= new
                self.places = np.append(self.places, np.flatnonzero(new))
            yield values.take(self.places)
        self.is_brain = inside & varies & ~broken
