"""Testing each map across participants, and reading out their values in its clusters."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..files import write_json
from ..images.maps import Append, Values
from ..images.nifti import Volumes, write_volumes
from .linear_model import LinearModel
from .participant_maps import ParticipantMaps

#: The columns of the table of `cluster_means`, before those of the participants.
VALUES_COLUMNS = {
    "component": "Number of the map, counted from 1.",
    "cluster": "Number of the cluster, as in the table of clusters.",
}


class TestedMaps(NamedTuple):
    """A finished test, with what it was made from."""

    z_file: Path
    maps: ParticipantMaps
    participants: Sequence[str]
    model: LinearModel


def write_test(
    maps: ParticipantMaps,
    participants: Sequence[str],
    model: LinearModel,
    folder: Path,
    name: str = "group_{}",
    about: Mapping[str, Any] | None = None,
) -> dict[str, Path]:
    """Write the effect and the z maps of a test, and return the files by role.

    `name` takes the statistic's entity. The summary counts the voxels, after what is `about` it.
    """
    roles = {"effect": "stat-effect", "maps": "stat-z"}
    files = {
        r: folder / f"{name.format(s)}_statmap{maps.image.extension}" for r, s in roles.items()
    }
    files["summary"] = folder / f"{name.format('stat-z')}_summary.json"
    tested, partial = [], []
    with (
        _writer(maps, files["effect"], is_effect=True) as append_effect,
        _writer(maps, files["maps"], is_effect=False) as append_z,
    ):
        for index in range(maps.count):
            effect, z = np.zeros((2, maps.size), np.float32)
            partial.append(0)
            for voxels, values in maps.blocks(index, participants):
                effect[voxels], _, z[voxels] = model.test(values)
                partial[-1] += int(np.count_nonzero((z[voxels] != 0) & (values == 0).any(axis=0)))
            tested.append(int(np.count_nonzero(z)))
            append_effect(effect)
            append_z(z)
        if not any(tested):
            raise InputError(
                f"No voxel of {maps.image.path} and its like can be tested: most participants lack "
                "it, or all have one value. Give each participant's own unthresholded maps."
            )
    counts = {"VoxelsTested": tested, "VoxelsThatSomeLack": partial}
    write_json(files["summary"], {**(about or {}), **counts})
    return files


def cluster_means(
    maps: ParticipantMaps, participants: Sequence[str], index: int, numbers: Values
) -> Values:
    """Return by cluster each participant's mean over its voxels, or NaN if they lack them all.

    `numbers` is a flat map of each voxel's cluster, counted from 1.
    """
    sums, counts = np.zeros((2, numbers.max(), len(participants)))
    for voxels, values in maps.blocks(index, participants) if numbers.any() else ():
        inside = np.flatnonzero(numbers[voxels])
        inside = inside[np.argsort(numbers[voxels[inside]], kind="stable")]
        found, starts = np.unique(numbers[voxels[inside]], return_index=True)
        own = values[:, inside].T
        sums[found - 1] += np.add.reduceat(own, starts, dtype=float)
        counts[found - 1] += np.add.reduceat(own != 0, starts, dtype=float)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _writer(maps: ParticipantMaps, path: Path, is_effect: bool) -> AbstractContextManager[Append]:
    image = maps.image
    if not (isinstance(image, Volumes) and maps.grid):
        return image.writer(path, np.float32)
    labels = [label._replace(is_effect=is_effect) for label in image.labels]
    count = image.count if image.is_series else None
    return write_volumes(path, maps.grid, count, np.float32, labels)
