"""Checking each participant's map against the others', before it is trusted in a test.

One map in other units can decide a whole test, and a copied one counts twice. Such maps are named,
and stay in the test: only the user can tell which is right. docs/error-control.md has how far real
maps lie from these limits.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import median_low
from typing import Any

import numpy as np

from ..errors import listed
from ..images.maps import Values
from .file_summary import even_step
from .participant_maps import MapFile, ParticipantMaps

#: The sidecar keys of the checks.
CHECKS, DOUBTS = "MapChecks", "Doubts"
#: Outside these multiples of the median file's size, a file is on another scale. A large one can
#: decide a test, whereas a small one only weakens it, and real runs can be that quiet.
USUAL_SCALES = (1 / 8, 4)
#: A file with under this share of the median one's voxels is named.
_LEAST_COVERAGE = 0.5
#: Two maps are copies if 1 - |r| is under this share of its usual size, over this many voxels.
_COPY_SHARE, _FEWEST_VOXELS = 0.01, 500
#: No brain with its usual mask fills this many cubic millimetres.
_LARGEST_BRAIN = 3.2e6
#: Likeness is taken from this many maps of each participant. It takes this many values of each
#: participant, and of all together, so that memory does not grow with their number.
_MOST_MAPS, _MOST_VALUES, _MOST_IN_ALL = 4, 20_000, 2**20
_ROWS_AT_ONCE = 128
#: A sentence names this many participants.
_NAMED = 30


def check_maps(maps: ParticipantMaps, participants: Sequence[str]) -> dict[str, Any]:
    """Return each participant's scale and likeness, and a sentence for each doubt, by sidecar key.

    The scale is a file's root mean square over the median file's. Of several files, the one that
    differs most counts. The likeness is the correlation with the mean of all other participants.
    Both come from an even sample of the voxels.
    """
    owners = {file: name for name in participants for side in maps.files[name] for file in side}
    filled = {file: name for file, name in owners.items() if maps.summaries[file].n_voxels}
    scales = {file: maps.summaries[file].scale * file.scale for file in filled}
    usual_scale = median_low(scales.values())
    scale_of: dict[str, float] = {}
    for file in sorted(filled, key=lambda file: oddness(scales[file] / usual_scale)):
        scale_of[filled[file]] = float(f"{scales[file] / usual_scale:.3g}")

    usual_voxels = median_low(maps.summaries[file].n_voxels for file in filled)
    rows = _unit_rows(maps, participants, usual_voxels)
    checks = {
        name: {"Scale": scale_of[name], "Likeness": round(likeness, 2) + 0.0}
        for name, likeness in zip(participants, _likenesses(rows).tolist(), strict=True)
    }
    doubts = [
        *_on_scales(scale_of),
        *_on_copies(maps, filled, _near_copies(rows, participants)),
        *_on_contents(maps, owners, usual_voxels),
        *_on_background(maps, list(filled), usual_voxels),
        *_on_grids(maps),
    ]
    return {CHECKS: checks, DOUBTS: doubts}


def oddness(scale: float) -> float:
    """Return how far a scale lies from 1, on a log axis on which both `USUAL_SCALES` lie at 1."""
    lowest, highest = USUAL_SCALES
    return math.log(scale, highest if scale > 1 else lowest) if scale else math.inf


def _unit_rows(maps: ParticipantMaps, participants: Sequence[str], n_voxels: float) -> Values:
    """Return a sample of each participant's values, centred and of unit length.

    A missing voxel stays 0, and so does a whole map that is constant.
    """
    indices = np.unique(np.linspace(0, maps.count - 1, _MOST_MAPS).round().astype(int))
    wanted = np.clip(_MOST_IN_ALL // len(participants), 2 * _FEWEST_VOXELS, _MOST_VALUES)
    step = even_step(n_voxels, wanted // indices.size, maps.size)
    rows = np.hstack([maps.sample(index, participants, step) for index in indices])
    rows = rows[:, 2 * np.count_nonzero(rows, axis=0) > len(rows)]
    for row in rows:
        is_present = row != 0
        values = row[is_present].astype(float)
        centred = values - values.sum() / max(values.size, 1)
        length = np.linalg.norm(centred)
        row[is_present] = centred / length if length > 1e-5 * np.linalg.norm(values) else 0
    return rows


def _likenesses(rows: Values) -> Values:
    """Return the correlation of each unit row with the sum of the others."""
    total = rows.sum(axis=0, dtype=float)
    with_total = np.array([row @ total for row in rows])
    with_itself = np.einsum("nv,nv->n", rows, rows)
    squared_length_of_others = total @ total - 2 * with_total + with_itself
    return np.asarray((with_total - with_itself) / np.sqrt(squared_length_of_others.clip(1e-9)))


def _near_copies(rows: Values, participants: Sequence[str]) -> Iterator[set[str]]:
    """Yield the participants whose maps are one map, but for a factor, an offset or rounding."""
    if rows.shape[1] < _FEWEST_VOXELS:
        return
    limit = None
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        distances = 1 - np.abs(rows[first : first + _ROWS_AT_ONCE] @ rows.T)
        limit = limit or _COPY_SHARE * float(np.median(distances))
        for row, of_row in enumerate(distances, first):
            others = set(np.flatnonzero(of_row < limit).tolist()) - {row}
            if others and limit > 1e-5:  # Under that, rounding would decide.
                yield {participants[index] for index in (row, *others)}


def _on_scales(scales: Mapping[str, float]) -> Iterator[str]:
    odd = [name for name in sorted(scales) if oddness(scales[name]) > 1]
    if odd:
        rounded = {name: float(f"{scales[name]:.2g}") for name in odd}
        named = listed([f"{name} ({rounded[name]:g} times the usual size)" for name in odd], _NAMED)
        yield (
            f"Maps on quite another scale: {named}. They can decide or weaken the whole test, so "
            "do not trust it. Bring all maps to the same units, or leave those participants out."
        )


def _on_copies(
    maps: ParticipantMaps, owners: Mapping[MapFile, str], near_copies: Iterator[set[str]]
) -> Iterator[str]:
    by_code = defaultdict(list)
    for file, name in owners.items():
        by_code[maps.summaries[file].code].append(name)
    groups: list[set[str]] = []
    for names in (*(set(names) for names in by_code.values() if names[1:]), *near_copies):
        joined = [group for group in groups if group & names]
        groups = [*(group for group in groups if not group & names), names.union(*joined)]
    for group in sorted(map(sorted, groups)):
        whose = f"{listed(group, _NAMED)} have" if group[1:] else f"Two files of {group[0]} hold"
        yield (
            f"{whose} the same map, and each copy counts as new data. Find the right files, or "
            "leave the copies out."
        )


def _on_contents(
    maps: ParticipantMaps, owners: Mapping[MapFile, str], usual_voxels: float
) -> Iterator[str]:
    """Name the files that are empty, constant, or lack most of the brain."""
    empty, constant, partial = [], [], []
    for file, name in owners.items():
        summary = maps.summaries[file]
        coverage = summary.n_voxels / usual_voxels
        if not coverage:
            empty.append(f"{name} ({file})")
        elif coverage < _LEAST_COVERAGE:
            partial.append(f"{name} ({coverage:.0%})")
        elif summary.is_constant:
            constant.append(name)
    if empty:
        yield f"Empty maps, which are left out of their average: {listed(empty, _NAMED)}."
    if constant:
        yield (
            f"Maps with one value in all voxels: {listed(constant, _NAMED)}. They are tested as "
            "they are. Compute them again, or leave those participants out."
        )
    if partial:
        yield (
            f"Maps with under half of the usual voxels: {listed(partial, _NAMED)}. They count only "
            "where they have values. Check that they are unthresholded, and check their masks."
        )


def _on_background(
    maps: ParticipantMaps, files: Sequence[MapFile], usual_voxels: float
) -> Iterator[str]:
    """Say so if most files have no mask, and values far beyond any brain."""
    unmasked = [file for file in files if not file.mask]
    if not maps.grid or len(unmasked) <= len(files) / 2:
        return
    volume = usual_voxels * maps.grid.voxel_volume
    filling = sum(maps.summaries[file].has_background for file in unmasked)
    if filling > len(files) / 2 or volume > _LARGEST_BRAIN:
        yield (
            f"The maps have no mask and no empty background, so {volume / 1e6:.1f} litres were "
            "tested, the background with the brain. That distorts the error rate. Give a brain "
            "mask with --mask and --overwrite, or to GroupTest as mask_file."
        )


def _on_grids(maps: ParticipantMaps) -> Iterator[str]:
    if maps.unaligned:
        yield (
            f"{maps.unaligned.name} seems to lie in its participant's own space, and so may "
            "others. Nothing is registered here. Give maps in one template, such as those in "
            "FEAT's reg_standard."
        )
