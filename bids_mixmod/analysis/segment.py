"""Fitting every map of a file and writing the results, one map at a time."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..extensions import short_stem
from ..files import write_table, write_text
from ..images.formats import open_maps
from ..images.map_statistic import MapStatistic
from ..images.maps import Content, Values
from ..images.masking import masked
from ..images.meshes import describe_meshes, meshes_for
from ..images.smoothness import estimate_smoothness
from ..mixture import UnfittableError
from . import metrics
from .cluster_table import ClusterTable
from .clusters import in_small_clusters
from .component import Component, segment_map, without
from .quality_flags import fills_view, from_ica, misses_network
from .recipe import Recipe
from .spatial import SpatialSegmenter
from .unresampled import read_unresampled

LOGGER = logging.getLogger(__name__)
#: In the file of fits, until the sink moves it to the sidecar of the table: how that was made.
CLUSTERS = "Clusters"
_CONTENTS: dict[str, Content] = {"thresholded": "same units", "labels": "classes"}


def segment_file(
    in_file: Path,
    mask_file: Path | None,
    recipe: Recipe,
    stats: Sequence[MapStatistic],
    out_dir: Path,
    original_file: Path | None = None,
    mesh_files: Sequence[Path] = (),
    atlas_file: Path | None = None,
) -> dict[str, Path]:
    """Fit each map of `in_file` as what its claim says, and return the files written, by role.

    `original_file` serves the spatial model. The mask is then that of the original.
    """
    maps = open_maps(in_file)
    meshes = meshes_for(maps, mesh_files) if recipe.spatial else {}
    spatial = recipe.spatial and SpatialSegmenter(maps, recipe, meshes, original_file, mask_file)
    table = ClusterTable(maps, atlas_file, mesh_files, strict=bool(recipe.min_cluster_size))
    own_mask = None if spatial and original_file else mask_file
    dtypes: dict[str, Any] = {"positive": np.float32, "negative": np.float32, "labels": np.uint8}
    dtypes |= {"thresholded": maps.dtype} | ({"null_z": np.float32} if recipe.null_z else {})
    stem = f"{short_stem(in_file)}_{recipe.name}"
    files = {role: out_dir / f"{stem}_{role}{maps.extension}" for role in dtypes}
    files["labels"] = out_dir / f"{stem}_labels{maps.label_extension}"
    rows, fits, summaries, refusals = [], [], [], []
    with ExitStack() as stack:
        writers = {
            role: stack.enter_context(
                maps.writer(path, dtypes[role], _CONTENTS.get(role, "other units"))
            )
            for role, path in files.items()
        }
        files["clusters"] = out_dir / f"{stem}_clusters.tsv"
        list_clusters = stack.enter_context(table.writer(files["clusters"]))
        for index, (values, support) in enumerate(masked(maps, own_mask)):
            where, stat = np.flatnonzero(support), recipe.taken(stats[index])
            inside, original = values[where], None
            if stat.is_score:
                original = read_unresampled(maps.notes[index], inside)
            smoothness = (
                original.smoothness if original else estimate_smoothness(values, support, maps.grid)
            )
            try:
                if spatial:
                    component = spatial(index, values, support, stat, original, smoothness)
                else:
                    component = segment_map(inside, recipe, stat, original, smoothness)
            except UnfittableError as error:
                row = {"converged": False, **metrics.statistic(stat, None)}
                component = Component({}, row, [error.flag])
                refusals.append(error)
            if recipe.min_cluster_size and component.fit:
                labels = _whole(component.images["labels"], where, maps.size, np.uint8)
                small = in_small_clusters(table.parts, labels, recipe.min_cluster_size)
                component = without(component, small[where])
            images = {
                role: _whole(component.images.get(role, 0), where, maps.size, dtype)
                for role, dtype in dtypes.items()
            }
            for role, append in writers.items():
                append(images[role])
            list_clusters(index + 1, images)
            if mask_file is None and fills_view(maps, where.size):
                component.flags.append("no_background")
            if misses_network(stat, maps.notes[index], component.row):
                component.flags.append("nearly_empty")
            label = maps.labels[index]
            if label.is_effect or stat.kind == "effect":
                component.flags.append("raw_effect")
            cells, doubts = from_ica(maps.notes[index])
            flags = ",".join(component.flags + doubts)
            if flags:
                LOGGER.warning("%s, component %d, %s: %s", in_file, index + 1, recipe.name, flags)
            place = {"component": index + 1, "name": label.name, "model": recipe.name}
            rows.append({**place, "n_voxels": where.size, **component.row, **cells, "flags": flags})
            fits.append(component.fit and component.fit.to_dict())
            summaries.append(component.spatial and component.spatial.to_dict())
            del component, images  # They would stay in memory while the next map is fitted.
        if len(refusals) == maps.count:
            raise InputError(f"No map in {in_file} can be fitted. {refusals[0]}")

    files["metrics"] = out_dir / f"{stem}_metrics.tsv"
    write_table(files["metrics"], list(metrics.COLUMNS), rows)
    files["fits"] = out_dir / f"{stem}_fits.json"
    head: dict[str, Any] = {"Settings": recipe.settings(stats)}
    if spatial or (recipe.min_cluster_size and maps.grid is None):
        head["Meshes"] = describe_meshes(meshes) if spatial else table.about.get("Meshes", {})
    head |= {"SpatialFits": summaries} if spatial else {}
    head |= {CLUSTERS: table.about} if table.about else {}
    write_fits(files["fits"], head | {"Fits": fits})
    return files


def write_fits(path: Path, content: Mapping[str, Any]) -> None:
    """Write a file of fits, with a line for each."""
    head = json.dumps({key: value for key, value in content.items() if key != "Fits"})
    lines = ",\n".join(json.dumps(fit, separators=(",", ":")) for fit in content["Fits"])
    write_text(path, f'{head[:-1]}, "Fits": [\n{lines}\n]}}\n')


def _whole(inside: Any, where: Values, size: int, dtype: Any) -> Values:
    whole = np.zeros(size, dtype)
    whole[where] = inside
    return whole
