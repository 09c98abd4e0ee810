"""Family-wise corrected p values of a group test, by sign flips and TFCE.

A voxel's p value is the share of draws whose largest score, over both signs and all maps, reaches
the voxel's own. The data count as one more draw.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ..ica.threads import one_thread
from ..images.formats import open_image
from ..images.maps import Maps, Values
from ..images.mesh_choice import meshes_for
from ..settings import OPTIONS, Settings
from .adjacency import Part, parts_of
from .enhancement import EXTENT_POWER, HEIGHT_POWER, LOWEST_HEIGHT, Enhancer
from .group_tests import TestedMaps
from .map_store import MapStore
from .sign_flips import FlippedMap, count_sign_flips, draw_signs

#: The family-wise error rate of the thresholded map.
LEVEL = 0.05
#: The draws that one thread takes at a time. It is fixed, since the rounding depends on it.
_BATCH = 16
#: A draw that falls short of a score by less than this share ties with it.
_TIE = 1e-5

#: Takes the total number of draws, and returns a function to call with each number that is done.
Progress = Callable[[int], Callable[[int], object]]


class NullDraws:
    """The TFCE scores of one map of a test, as observed and under sign flips.

    `parts` and `size` describe the map's grid or surfaces.
    """

    def __init__(self, flipped: FlippedMap, parts: Sequence[Part], size: int) -> None:
        self._flipped = flipped
        self._enhancer = Enhancer(parts, flipped.voxels, size)
        self._size = size

    def observed(self) -> Values:
        """Return the scores of the data, as a whole flat map."""
        scores = np.zeros(self._size, np.float32)
        scores[self._flipped.voxels] = self._scores(np.ones((1, self._flipped.n_participants)))[0]
        return scores

    def maxima(self, signs: Values) -> Values:
        """Return the largest score for each row of signs."""
        return np.asarray(self._scores(signs).max(axis=1))

    def _scores(self, signs: Values) -> Values:
        return self._enhancer.scores(self._flipped.z_maps(signs))


def corrected_p_values(scores: Values, maxima: Values) -> Values:
    """Return the p value of each score, given the largest score of each draw."""
    n_lower = np.searchsorted(np.sort(maxima), scores * (1 - _TIE))
    return np.asarray((1 + maxima.size - n_lower) / (1 + maxima.size))


def recorded_permutations(settings: Settings) -> dict[str, Any]:
    """Return the settings that change the p values, by sidecar key."""
    return {str(OPTIONS[name].key): getattr(settings, name) for name in ("permutations", "seed")}


def meshes_of_test(z_maps: Maps, settings: Settings) -> dict[str, Path]:
    """Return the mesh of each surface in a test's maps, or raise an InputError."""
    return meshes_for(z_maps, settings.meshes, "--permutations")


def _unshown(total: int) -> Callable[[int], None]:
    return lambda done: None


def write_permutation_test(
    test: TestedMaps,
    settings: Settings,
    files: Mapping[str, Path],
    progress: Progress = _unshown,
) -> dict[str, Any]:
    """Write the `files` with the roles `p` and `thresholded`, and return the keys for a sidecar.

    The draws are shared among `settings.nprocs` threads, whose number does not change the result.
    """
    z_maps = open_image(test.z_file)
    n_participants = len(test.participants)
    signs = draw_signs(n_participants, settings.permutations or 0, settings.seed)
    observed = MapStore(z_maps.size, files["p"].parent)
    places = []
    maxima = np.zeros(len(signs), np.float32)
    parts, _ = parts_of(z_maps, meshes_of_test(z_maps, settings))
    advance = progress(len(signs) * z_maps.count)

    with one_thread(), ThreadPoolExecutor(settings.nprocs or 1) as pool:
        for index, z in enumerate(z_maps):
            if not z.any():
                places.append(observed.add(z))
                advance(len(signs))
                continue
            flipped = FlippedMap(test.model.matrix, _tested_blocks(test, index, z != 0))
            draws = NullDraws(flipped, parts, z_maps.size)
            places.append(observed.add(draws.observed()))
            batches = [slice(first, first + _BATCH) for first in range(0, len(signs), _BATCH)]
            found = pool.map(draws.maxima, (signs[batch] for batch in batches))
            for batch, of_batch in zip(batches, found, strict=True):
                maxima[batch] = np.maximum(maxima[batch], of_batch)
                advance(of_batch.size)
            del flipped, draws  # They would stay in memory while the next map is read.

    p_maps = (corrected_p_values(observed.whole(place), maxima) for place in places)
    return {
        "SignFlips": len(signs),
        "AllSignFlips": len(signs) == count_sign_flips(n_participants),
        "TFCE": {"E": EXTENT_POWER, "H": HEIGHT_POWER, "LowestZ": LOWEST_HEIGHT},
        "FamilyWiseErrorRate": LEVEL,
        **_write_maps(z_maps, p_maps, files),
    }


def reach_caution(sidecar: Mapping[str, Any]) -> str:
    """Return a warning if no p value can reach the level. `sidecar` has the test's keys too."""
    smallest = 1 / (1 + sidecar["SignFlips"])
    if smallest <= LEVEL:
        return ""
    text = f"No corrected p value in the test of {sidecar['Test']} can reach {LEVEL:g}"
    n_participants = len(sidecar["Participants"])
    if 1 / (1 + count_sign_flips(n_participants)) > LEVEL:
        cause = f"{n_participants} participants are too few"
        remedy = "It takes at least six."
    else:
        cause = f"{sidecar['SignFlips']} permutations are too few"
        remedy = "Give 1000 or more."
    return f"{text}: {cause}, and allow none under {smallest:.3g}. {remedy}"


def _tested_blocks(
    test: TestedMaps, index: int, is_tested: Values
) -> Iterator[tuple[Values, Values]]:
    for voxels, values in test.maps.blocks(index, test.participants):
        yield voxels[is_tested[voxels]], values.compress(is_tested[voxels], axis=1)


def _write_maps(
    z_maps: Maps, p_maps: Iterator[Values], files: Mapping[str, Path]
) -> dict[str, list[float]]:
    """Write the p values and the z scores that they keep. Return what each map has, by key."""
    # In single precision the level itself would round up, and seem not to be reached.
    highest_kept = np.nextafter(np.float32(LEVEL), np.float32(0))
    found: dict[str, list[float]] = {"SmallestP": [], "VoxelsPositive": [], "VoxelsNegative": []}
    with (
        z_maps.writer(files["p"], np.float32) as append_p,
        z_maps.writer(files["thresholded"], np.float32, "same units") as append_thresholded,
    ):
        for z, p in zip(z_maps, p_maps, strict=True):
            is_kept = p <= LEVEL
            append_p(np.where(is_kept, np.minimum(p, highest_kept), p))
            append_thresholded(np.where(is_kept, z, 0))
            found["SmallestP"].append(float(f"{p.min():.6g}"))
            found["VoxelsPositive"].append(int(np.count_nonzero(z[is_kept] > 0)))
            found["VoxelsNegative"].append(int(np.count_nonzero(z[is_kept] < 0)))
    return found
