"""Applying the spatial model or a guide to the maps of a file, which may have been resampled.

Upsampling adds no information. So where the file from before resampling is known, that is what is
fitted, and the posteriors are resampled as the map was.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .. import flags
from ..images.alignment import align
from ..images.map_statistic import MapStatistic
from ..images.maps import Maps, Values
from ..images.resample import MOVED
from ..images.smoothness import Smoothness, estimate_smoothness
from ..settings import Settings
from ..spatial.neighbours import Neighbourhood
from ..spatial.refinement import TAILS, Refinement, SpatialSummary, refine
from .component import Component, fit_map, threshold_map
from .group_maps import GroupMaps
from .neighbourhoods import Neighbourhoods
from .unresampled import Original


class SpatialModel:
    """Segments the maps of one file by their neighbours, their `guides` or both, in their order.

    `source` holds the maps on their own grid.
    """

    def __init__(
        self, source: Maps, settings: Settings, meshes: Mapping[str, Path], guides: GroupMaps | None
    ) -> None:
        self._source, self._settings, self._guides = source, settings, guides
        self._neighbourhoods = Neighbourhoods(source, meshes)
        if guides:
            guides.require_count(source.count, source.path)
            self._to_source = align(guides.image, self._source)
            self._moved_guides = guides.guides(self._to_source)

    def segment(
        self,
        index: int,
        values: Values,
        where: Values,
        original: Original,
        stat: MapStatistic,
        before: Values | None,
        smoothness: Smoothness | None,
    ) -> Component:
        """Return the result for the next map, which is at `index` and has `values` at `where`."""
        source, known, _, resampling = original
        guide = self._guide_of(known)
        inside, settings = values.astype(float), self._settings
        fit = plain = fit_map(inside, settings, stat, before)
        if before is None and not resampling.resampler.copies:
            fit = fit_map(source[known].astype(float), settings, stat)
        neighbourhood = self._neighbourhood_of(source, known)
        n_independent = smoothness.n_independent if smoothness else None
        posterior, summary, following = refine(fit, source, neighbourhood, guide, n_independent)
        if not summary.effects:
            unrefined = Refinement(
                plain.predict_proba(inside).T, SpatialSummary.of(plain), following
            )
            return threshold_map(inside, plain, settings, stat, before, smoothness, unrefined)

        tails = {tail: posterior[1 + TAILS.index(tail)].astype("f4") for tail in summary.effects}
        del posterior
        posterior = fit.predict_proba(inside).T
        for tail, own in tails.items():
            # Interpolation must not carry a tail across to values of the other sign.
            is_beyond = (inside > fit.center) == (tail == "positive")
            whole = np.zeros(known.size, np.float32)
            whole[neighbourhood.places] = own
            moved = np.minimum(resampling.move(whole, known)[where], 1)
            posterior[1 + TAILS.index(tail)] = moved * is_beyond
        posterior[0] = 1 - posterior[1] - posterior[2]
        if fit is not plain:
            smoothness = estimate_smoothness(source, known, self._source.grid)
        refinement = Refinement(posterior, summary, following)
        component = threshold_map(inside, fit, settings, stat, before, smoothness, refinement)
        if settings.spatial and MOVED in self._source.notes[index]:
            component.flags.append(flags.INTERPOLATED)
        return component

    def _guide_of(self, known: Values) -> Values | None:
        """Return the guide of the next map, whose mask before resampling is `known`."""
        if not self._guides:
            return None
        self._guides.require_overlap(self._to_source, known, self._source.path)
        return next(self._moved_guides)

    def _neighbourhood_of(self, source: Values, known: Values) -> Neighbourhood:
        if self._settings.spatial:
            return self._neighbourhoods.of(known)
        # In order of value, so that a result never depends on how a file stores its voxels.
        return Neighbourhood(np.flatnonzero(known)[np.argsort(source[known])], [])
