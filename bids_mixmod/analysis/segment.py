"""Segmenting the maps of one image: fit, threshold and list the clusters, one map at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import flags
from ..errors import InputError
from ..images.formats import open_volumes
from ..images.map_statistic import MapStatistic
from ..images.maps import Content, Maps, Target, Values
from ..images.masking import masked
from ..images.mesh_choice import meshes_for
from ..images.meshes import describe_meshes
from ..images.resample import FWHM, INTERPOLATION, LINEAR, NEAREST
from ..images.smoothness import Smoothness, estimate_smoothness, smoothness_at
from ..mixture import MixtureFit, UnfittableError
from ..settings import Settings
from ..spatial.refinement import SpatialSummary
from . import metrics
from .cluster_table import EFFECT, ROLES, ClusterTable
from .clusters import in_small_clusters
from .component import Component, drop_voxels, segment_map
from .fit_settings import as_fitted, image_roles, name_of_fit
from .group_maps import GroupMaps
from .quality_flags import fills_view, from_ica, misses_network
from .regions import Atlas
from .spatial import SpatialModel
from .unresampled import Original, Resampling

_CONTENTS: dict[str, Content] = {"thresholded": "same units", "labels": "classes"}


class SegmentedMap(NamedTuple):
    """The result for one map, apart from its images."""

    row: dict[str, Any]  #: of the metrics table
    clusters: list[list[str]]  #: its rows of the table of clusters
    fit: MixtureFit | None  #: None if it cannot be fitted
    spatial: SpatialSummary | None


class Segmenter:
    """Segments the maps of one image. `segment_img`, the interfaces and the commands all use it.

    `stats` says what each map holds. `original_file` is the image that `maps` were resampled
    from, if they were; the mask is then that image's. `effects` are those of the group test whose z
    scores the maps are.
    """

    def __init__(
        self,
        maps: Maps,
        settings: Settings,
        stats: Sequence[MapStatistic],
        mask: Path | Maps | None = None,
        atlas: Atlas | None = None,
        original_file: Path | None = None,
        guides: GroupMaps | None = None,
        effects: Maps | None = None,
    ) -> None:
        self._maps, self._settings, self._has_mask = maps, settings, mask is not None
        self._stated = stats
        self._stats = [as_fitted(stat, settings.model) for stat in stats]
        source = open_volumes(original_file) if original_file else maps
        own, grid = source.grid, maps.grid
        if own and grid and own.shares_voxels(grid) and not settings.is_refined:
            source = maps  # No voxel has moved, so the original need not be read.
        #: How `maps` were resampled, if their header says that they were.
        self.interpolation: str | None = maps.notes[0].get(INTERPOLATION)
        self._resampling = Resampling(source, maps, self.interpolation or LINEAR)
        self._originals = self._resampling.originals(mask, stats) if source is not maps else None
        self._spatial, self._mask = None, None if original_file else mask
        #: What sidecars say of the meshes that the fit depends on; None if it depends on none.
        self.meshes: dict[str, Any] | None = None
        if settings.is_refined:
            meshes = meshes_for(maps, settings.meshes) if settings.spatial else {}
            self._spatial = SpatialModel(source, settings, meshes, guides)
            self.meshes = describe_meshes(meshes) if settings.spatial else None
        is_strict = settings.needs_anatomical_mesh
        roles = (*ROLES, EFFECT) if effects else ROLES
        self.table = ClusterTable(maps, atlas, settings.meshes, is_strict, roles)
        self._effects = iter(effects) if effects else None
        if settings.needs_anatomical_mesh and not settings.spatial and maps.grid is None:
            self.meshes = self.table.about.get("Meshes", {})
        own_types = {"labels": np.uint8, "thresholded": maps.dtype}
        self._dtypes = {role: own_types.get(role, np.float32) for role in image_roles(settings)}

    def segment(self, targets: Mapping[str, Target]) -> Iterator[SegmentedMap]:
        """Yield each map's result, and write its images to the `targets`, which go by role.

        Raises an InputError if no map at all can be fitted. No file is then left.
        """
        maps, refusals = self._maps, []
        with ExitStack() as stack:
            writers = {
                role: stack.enter_context(
                    maps.writer(targets[role], dtype, _CONTENTS.get(role, "other units"))
                )
                for role, dtype in self._dtypes.items()
            }
            for index, (values, support) in enumerate(masked(maps, self._mask)):
                where = np.flatnonzero(support)
                values = self._stated[index].as_scores(values)
                original = Original(values, support, self._stated[index], self._resampling)
                if self._originals:
                    original = next(self._originals)
                    original.require_match(values[where], where)
                try:
                    component = self._fitted(index, values, support, where, original)
                except UnfittableError as error:
                    row = {"converged": False, **metrics.statistic(self._stats[index], None)}
                    component = Component({}, row, [flags.FLAGS[error.flag]])
                    refusals.append(error)
                images = {role: self._whole(component, role, where) for role in writers}
                for role, append in writers.items():
                    append(images[role])
                if self._effects:
                    images[EFFECT] = next(self._effects)
                result = self._described(index, component, images, where.size, original)
                del component, images, original  # They would stay in memory during the next fit.
                yield result
            if len(refusals) == maps.count:
                raise InputError(f"No map in {maps.path} can be fitted. {refusals[0]}")

    def _fitted(
        self, index: int, values: Values, support: Values, where: Values, original: Original
    ) -> Component:
        """Fit and threshold one map, whose voxels in the mask are `support` and `where`."""
        settings, stat = self._settings, self._stats[index]
        if self._originals and (stat.is_score or self.interpolation == NEAREST):
            before, grid = original.values[original.support], self._resampling.source.grid
            smoothness = estimate_smoothness(original.values, original.support, grid)
        else:
            before, smoothness = None, self._smoothness(index, values, support)
        if self._spatial:
            component = self._spatial.segment(
                index, values[where], where, original, stat, before, smoothness
            )
        else:
            component = segment_map(values[where], settings, stat, before, smoothness)
        if not settings.min_cluster_size:
            return component
        labels = self._whole(component, "labels", where)
        small = in_small_clusters(self.table.parts, labels, settings.min_cluster_size)
        return drop_voxels(component, small[where])

    def _smoothness(self, index: int, values: Values, support: Values) -> Smoothness | None:
        """Return a map's smoothness. That of a copied map cannot be measured, and is noted."""
        fwhm, grid = self._maps.notes[index].get(FWHM), self._maps.grid
        if grid and isinstance(fwhm, float) and fwhm > 0:
            return smoothness_at(fwhm, int(support.sum()), grid)
        return estimate_smoothness(values, support, grid)

    def _whole(self, component: Component, role: str, where: Values) -> Values:
        """Return one of a component's images on the whole grid."""
        whole = np.zeros(self._maps.size, self._dtypes[role])
        whole[where] = component.images.get(role, 0)
        return whole

    def _described(
        self,
        index: int,
        component: Component,
        images: Mapping[str, Values],
        n_voxels: int,
        original: Original,
    ) -> SegmentedMap:
        """Add the clusters, and what the map's file says of it."""
        maps, stat = self._maps, self._stats[index]
        label, note = maps.labels[index], maps.notes[index]
        of_file = {
            flags.NO_BACKGROUND: not self._has_mask and fills_view(maps, n_voxels),
            flags.NEARLY_EMPTY: misses_network(stat, note, component.row),
            flags.RAW_EFFECT: label.is_effect or stat.kind == "effect",
        }
        ica_cells, ica_flags = from_ica(note)
        raised = [*component.flags, *filter(of_file.get, of_file), *ica_flags]
        row = {"component": index + 1, "name": label.name, "n_voxels": n_voxels, **component.row}
        row |= {"model": name_of_fit(self._settings), **ica_cells}
        row["flags"] = ",".join(flag.name for flag in raised)
        clusters = self.table.rows(index + 1, images, original)
        return SegmentedMap(row, clusters, component.fit, component.spatial)
