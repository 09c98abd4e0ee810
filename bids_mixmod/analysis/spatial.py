"""Segmenting a file's maps with the spatial model.

Upsampling adds no information, and interpolation blurs the noise unevenly. So where the file from
before resampling is known, that is what is fitted, and the posteriors are interpolated.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..images.alignment import align
from ..images.formats import open_volumes
from ..images.map_statistic import MapStatistic
from ..images.maps import Maps, Values
from ..images.masking import masked
from ..images.smoothness import Smoothness, estimate_smoothness
from ..mixture import MixtureFit
from ..spatial.refinement import TAILS, SpatialSummary, refine, select
from . import metrics
from .component import Component, fit_map, marked, threshold_map
from .neighbourhoods import Neighbourhoods
from .quality_flags import spatial_doubts
from .recipe import Recipe
from .unresampled import INTERPOLATED, Unresampled


class SpatialSegmenter:
    """Takes each map of `maps` in turn. `original_file` is what they were resampled from."""

    def __init__(
        self,
        maps: Maps,
        recipe: Recipe,
        meshes: Mapping[str, Path],
        original_file: Path | None,
        mask_file: Path | None,
    ) -> None:
        self._maps, self._recipe = maps, recipe
        self._source = open_volumes(original_file) if original_file else maps
        self._neighbourhoods = Neighbourhoods(self._source, meshes)
        self._resampler = None
        if original_file:
            if maps.grid is None or self._source.count != maps.count:
                raise self._unrelated()
            self._resampler = align(self._source, maps.grid).resampler
            self._originals = masked(self._source, mask_file)

    def __call__(
        self,
        index: int,
        values: Values,
        support: Values,
        stat: MapStatistic,
        original: Unresampled | None,
        smoothness: Smoothness | None,
    ) -> Component:
        """Return the result for the next map, at `index`. The last two are as for `segment_map`."""
        source, known = self._original_of(values, support)
        inside, recipe = values[support].astype(float), self._recipe
        fit = plain = fit_map(inside, recipe, stat, original)
        if self._resampler and not self._resampler.copies and plain.statistic == "unknown":
            fit = fit_map(source[known].astype(float), recipe, stat, None)
        order, kernels = self._neighbourhoods.of(known)
        posterior, summary = refine(fit, source[order].astype(float), kernels)
        if not summary.effects:
            return _unrefined(threshold_map(inside, plain, recipe, stat, smoothness), plain)

        tails = {tail: posterior[1 + TAILS.index(tail)].astype("f4") for tail in summary.effects}
        del posterior
        posterior = fit.predict_proba(inside).T
        for tail, own in tails.items():
            # Interpolation must not carry a tail across to values of the other sign.
            is_beyond = (inside > fit.center) == (tail == "positive")
            posterior[1 + TAILS.index(tail)] = self._moved(own, order, known)[support] * is_beyond
        posterior[0] = 1 - posterior[1] - posterior[2]
        if fit is not plain:
            smoothness = estimate_smoothness(source, known, self._source.grid)
        active, level = select(posterior, recipe.threshold, recipe.fdr)
        images, counts = marked(inside, posterior, active, level, fit, summary.noise, recipe)
        row = metrics.parameters(fit) | counts | metrics.spatial(fit, summary)
        row |= metrics.statistic(stat, fit) | metrics.evidence(fit, smoothness)
        flags = spatial_doubts(fit, stat, inside, row)
        flags += ["interpolated"] if INTERPOLATED in self._source.notes[index] else []
        return Component(images, row, flags, fit, summary)

    def _original_of(self, values: Values, support: Values) -> tuple[Values, Values]:
        """Return the next map as it was before resampling, and its mask."""
        if self._resampler is None:
            return values, support
        source, known = next(self._originals)
        again, inside = self._resampler.interpolate(source, known)[support], values[support]
        # A header holds its grid in single precision, so a few voxels may differ.
        if np.count_nonzero(~np.isclose(again, inside, rtol=0.01, atol=0)) > inside.size / 20:
            raise self._unrelated()
        return source, known

    def _moved(self, posterior: Values, order: Values, known: Values) -> Values:
        """Return a tail's posterior as a whole map on the grid of the results."""
        whole = np.zeros(known.size, np.float32)
        whole[order] = posterior
        return (
            np.minimum(self._resampler.interpolate(whole, known), 1) if self._resampler else whole
        )

    def _unrelated(self) -> InputError:
        return InputError(
            f"{self._maps.path} is not {self._source.path} after resampling. Give as original_file "
            "and mask_file what ResampleToMNI was given, or leave original_file out."
        )


def _unrefined(component: Component, plain: MixtureFit) -> Component:
    """Return a plain result as a spatial one, which states no cut-offs."""
    summary = SpatialSummary.of(plain)
    flags = [flag for flag in component.flags if flag != "non_monotone"]
    row = component.row | metrics.spatial(plain, summary)
    return component._replace(row=row, flags=flags, spatial=summary)
