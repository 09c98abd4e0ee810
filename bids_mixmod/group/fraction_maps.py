"""Maps of the fraction of participants that are active at each voxel.

Each process sums the votes of its share of the participants, one component at a time, into a file.
Votes are whole numbers, so that the maps do not depend on how the work was shared.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..images.alignment import align
from ..images.classes import NEGATIVE, NOISE
from ..images.formats import open_image
from ..images.grid import Grid
from ..images.maps import Values
from .pools import Pool

TAILS = {"pos": "positive", "neg": "negative"}
#: The weight of one participant, which is split among their runs. It divides exactly among up to 16
#: runs, and to nine digits among more.
_VOTE = 720_720 * 1024
#: The most images to read side by side before the sums are stored, and the most values if they are
#: surface files, which are held whole.
_BATCH_IMAGES, _BATCH_VALUES = 16, 2**24


class GroupMap(NamedTuple):
    """The maps of the fraction of participants active, for one kind of result."""

    files: dict[str, Path]  #: by tail
    pool: Pool
    fitted: list[int]  #: for each component, the number of participants in whom it was fitted


def sum_votes(pool: Pool, share: int, shares: int) -> list[int]:
    """Sum the votes of every `shares`-th participant of a pool, from number `share`, to disk.

    Returns for each component the number of those participants in whom it was fitted.
    """
    count, size = pool.first.shape
    most = _BATCH_IMAGES if pool.first.grid else min(_BATCH_VALUES // (count * size), _BATCH_IMAGES)
    paths = [_sums_file(pool, share, tail) for tail in TAILS]
    sums, fitted = np.empty((2, size), np.int64), [0] * count
    for number, batch in enumerate(_batches(islice(pool.members(), share, None, shares), most)):
        readers = [[_labels_on(pool.first.grid, path) for path in runs] for runs in batch]
        with ExitStack() as stack:
            earlier = [stack.enter_context(path.open("rb")) for path in paths if number]
            files = [stack.enter_context(path.with_suffix(".new").open("wb")) for path in paths]
            for component in range(count):
                sums[:] = 0
                for row, file in zip(sums, earlier, strict=False):
                    _add_stored(row, file)
                fitted[component] += sum(_vote(sums, runs) for runs in readers)
                for row, new in zip(sums, files, strict=True):
                    places = np.flatnonzero(row != 0)
                    np.save(new, np.stack([places, row[places]]))
        for path in paths:
            path.with_suffix(".new").replace(path)
    return fitted


def write_fractions(pool: Pool, shares: int, tail: str, fitted: Sequence[int], path: Path) -> None:
    """Add up what `sum_votes` stored for all shares, and write the fraction map of one tail."""
    maps = open_image(pool.first.labels)
    sums = np.empty(maps.size, np.int64)
    with ExitStack() as stack:
        append = stack.enter_context(maps.writer(path, np.float32))
        files = [stack.enter_context(_sums_file(pool, k, tail).open("rb")) for k in range(shares)]
        for participants in fitted:
            sums[:] = 0
            for file in files:
                _add_stored(sums, file)
            append(sums / (_VOTE * max(participants, 1)))


def _labels_on(grid: Grid | None, path: Path) -> Iterator[Values]:
    """Return the maps of a label image on the pool's grid, which may be padded or turned."""
    maps = open_image(path)
    if grid and maps.grid and not grid.matches(maps.grid):
        return map(align(maps, grid).resampler.nearest, maps)
    return iter(maps)


def _vote(sums: Values, runs: Sequence[Iterator[Values]]) -> bool:
    """Add the next component of one participant, and tell whether any run has a fit of it."""
    active = []
    for run in runs:
        labels = next(run)
        places = np.flatnonzero(labels > NOISE)
        if places.size or labels.any():
            active.append(places + labels.size * (labels[places] == NEGATIVE))
    for places in active:
        sums.reshape(-1)[places] += _VOTE // len(active)
    return bool(active)


def _batches(participants: Iterator[list[Path]], images: int) -> Iterator[list[list[Path]]]:
    """Group participants into batches of at most `images` runs, never splitting a participant."""
    batch: list[list[Path]] = []
    for runs in participants:
        if batch and sum(map(len, batch)) + len(runs) > images:
            yield batch
            batch = []
        batch.append(runs)
    yield batch


def _add_stored(sums: Values, file: IO[bytes]) -> None:
    places, votes = np.load(file)
    sums[places] += votes


def _sums_file(pool: Pool, share: int, tail: str) -> Path:
    return pool.listing.with_name(f"{pool.listing.name}-{share}-{tail}")
