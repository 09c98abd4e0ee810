"""The maps of all participants on one grid, read once and kept in a temporary file."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError
from ..images.alignment import align
from ..images.formats import open_maps
from ..images.grid import Grid
from ..images.maps import Maps, Values
from ..images.masking import MIN_OVERLAP, masked
from ..images.templates import fills_mni_box, looks_like_mni
from ..names import Name
from .common_grid import Layouts
from .file_summary import FileSummary
from .map_store import MapStore, Place
from .quality_flags import fills_view

#: The values that are held at a time, over all participants.
_BLOCK = 2**19
#: More threads would take memory and save no time.
_MOST_THREADS = 4
#: Why a participant can have no value at all.
EMPTY_REASONS = _EMPTY, _NO_DIFFERENCE = "an empty map", "two maps that do not differ"


class MapFile(NamedTuple):
    """The maps of one run or session, and their mask."""

    path: Path
    mask: Path | None = None
    scale: float = 1.0  #: the factor that brings its values to the units of the test
    volume: int | None = None  #: its one map, if the file is a stack of all participants

    def __str__(self) -> str:
        name = self.path.name
        return name if self.volume is None else f"volume {self.volume + 1} of {name}"


#: One participant's files: a list to average, or two lists whose averages are subtracted, the
#: first from the second.
Files: TypeAlias = Sequence[Sequence[MapFile]]


class ParticipantMaps:
    """Each participant's maps, on `grid` or else on the commonest grid or surface of the files.

    A voxel that is zero, not finite or masked is missing, and is stored as 0. Memory does not grow
    with the number of participants: the values lie in a nameless file in `folder`.
    """

    def __init__(
        self, files: Mapping[str, Files], grid: Grid | None, folder: Path, threads: int = 1
    ) -> None:
        self.files = files
        all_files = [file for sides in files.values() for side in sides for file in side]
        is_stack = all_files[0].volume is not None
        layouts = Layouts(_alike(list(dict.fromkeys(file.path for file in all_files))))
        #: A file with the commonest layout, which has the number and the names of the maps.
        self.image: Maps = layouts.usual.as_one_map() if is_stack else layouts.usual
        #: A file that may lie in a space of its own, if there is one.
        self.unaligned = _outside_template(layouts)
        self.grid, self._target = grid or self.image.grid, grid or self.image
        self.size, self.count = self._target.size, self.image.count
        self.summaries = {file: FileSummary() for file in all_files}

        self._store = MapStore(self.size, folder)
        self._rows = {participant: row for row, participant in enumerate(files)}
        #: By map and participant, its place in the store.
        self._places = np.zeros((self.count, len(files), 2), np.int64)
        self._volumes = self._unpack(all_files) if is_stack else {}
        self._read(list(files.values()), 1 if is_stack else min(threads, _MOST_THREADS))
        #: By each participant who has no value at all, why that is.
        self.empty = {
            participant: self._why_empty(files[participant])
            for participant, row in self._rows.items()
            if not self._places[:, row].any()
        }

    def blocks(self, index: int, participants: Sequence[str]) -> Iterator[tuple[Values, Values]]:
        """Yield one map in parts: some voxels' indices, and each participant's row of values."""
        places = self._places_of(index, participants)
        step = max(_BLOCK // len(participants), 1024)
        for first in range(0, self._store.voxels.size, step):
            voxels = self._store.voxels[first : first + step]
            block = np.zeros((len(participants), voxels.size), np.float32)
            for row, place in zip(block, places, strict=True):
                self._store.read(place, first, row)
            yield voxels, block

    def sample(self, index: int, participants: Sequence[str], step: int) -> Values:
        """Return each participant's row of one map, at every `step`th voxel of the grid."""
        chosen = np.flatnonzero(self._store.voxels % step == 0)
        rows = np.empty((len(participants), chosen.size), np.float32)
        for row, place in zip(rows, self._places_of(index, participants), strict=True):
            row[:] = self._store.stored(place)[chosen]
        return rows

    def _places_of(self, index: int, participants: Sequence[str]) -> list[Place]:
        return list(self._places[index, [self._rows[name] for name in participants]].tolist())

    def _unpack(self, volumes: Sequence[MapFile]) -> dict[MapFile, Place]:
        """Store the volumes of the stacks, since a compressed file can be read only in order."""
        places = {}
        for stack in dict.fromkeys(file._replace(volume=None) for file in volumes):
            wanted = [stack._replace(volume=k) for k in range(open_maps(stack.path).count)]
            summaries = [self.summaries.get(file, FileSummary()) for file in wanted]
            for file, values in zip(wanted, self._moved(stack, summaries), strict=True):
                if file in self.summaries:
                    places[file] = self._store.add(values)
        return places

    def _read(self, files: Sequence[Files], threads: int) -> None:
        """Read several participants side by side, and store their maps in a fixed order."""
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, len(files), threads):
                readers = [self._combined(sides) for sides in files[first : first + threads]]
                # One round more than there are maps, since a mask is checked after the last.
                for index in range(self.count + 1):
                    found = pool.map(lambda reader: next(reader, None), readers)
                    for row, values in enumerate(found, first):
                        if values is not None:
                            self._places[index, row] = self._store.add(values)

    def _combined(self, sides: Files) -> Iterator[Values]:
        """Yield one participant's maps: the mean of their runs, or the difference of two means."""
        means = [map(_mean, zip(*map(self._on_grid, side), strict=True)) for side in sides]
        for first, *others in zip(*means, strict=True):
            yield (others[0] - first) * ((first != 0) & (others[0] != 0)) if others else first

    def _on_grid(self, file: MapFile) -> Iterator[Values]:
        if file in self._volumes:
            return iter([self._store.whole(self._volumes[file])])
        return self._moved(file, [self.summaries[file]] * self.count)

    def _moved(self, file: MapFile, summaries: Sequence[FileSummary]) -> Iterator[Values]:
        """Yield all maps of a file on the grid of the test, and add each to its summary."""
        maps, before, after = open_maps(file.path), 0.0, 0
        alignment = align(maps, self._target)
        for (values, support), summary in zip(masked(maps, file.mask), summaries, strict=True):
            moved = alignment.resampler.interpolate(values, support)
            summary.add(values, support, alignment.ratio)
            summary.has_background = fills_view(maps, round(summary.n_voxels / alignment.ratio))
            if not before:
                before, after = summary.n_voxels, int(np.count_nonzero(moved != 0))
            yield moved if file.scale == 1 else moved * file.scale
        if after < MIN_OVERLAP * before:
            raise InputError(
                f"Only {after / before:.0%} of {file.path} lies on the grid of the test. Check "
                "its space and its header."
            )

    def _why_empty(self, sides: Files) -> str:
        if all(any(self.summaries[file].n_voxels for file in side) for side in sides):
            return _NO_DIFFERENCE
        return _EMPTY


def _mean(runs: Sequence[Values]) -> Values:
    """Return at each voxel the mean of the runs that have it."""
    if len(runs) == 1:
        return runs[0]
    return np.asarray(sum(runs) / np.maximum(sum(run != 0 for run in runs), 1))


def _alike(paths: Sequence[Path]) -> Iterator[Maps]:
    """Open each file, and refuse one whose maps cannot be those of the first."""
    first = open_maps(paths[0])
    wanted = [str(label.name) for label in first.labels]
    for maps in map(open_maps, paths):
        names = [str(label.name) for label in maps.labels]
        if len(names) != len(wanted) or (names != wanted and sorted(names) == sorted(wanted)):
            raise InputError(
                f"{maps.path} and {first.path} differ in the number or the order of their maps "
                f"({maps.count} and {first.count}). Give every participant the same maps."
            )
        yield maps


def _outside_template(layouts: Layouts[Maps]) -> Path | None:
    """Return a file that nothing places in a template, if there is a sign that it lies in none.

    The signs are grids that differ, and a registration that FEAT has found but not applied.
    """
    feat_folder = layouts.usual.path.parent.parent
    if not (layouts.misfits() or (feat_folder / "reg/example_func2standard.mat").exists()):
        return None
    for maps in layouts.kinds:
        is_named = Name.parse(Path(maps.path.name)).space.is_shared
        if maps.grid and not (is_named or looks_like_mni(maps.grid) or fills_mni_box(maps.grid)):
            return maps.path
    return None
