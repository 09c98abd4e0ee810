"""The histogram and density curves of a fit, for both the pages' charts and `plot_fit`."""

from typing import NamedTuple

import numpy as np

from ..mixture import MixtureFit
from ..mixture.families import Array
from ..mixture.internals import fitted_histogram, standard_units
from ..spatial.refinement import SpatialSummary

#: From Okabe and Ito's palette, which survives colour blindness.
COLOURS = {"noise": "#555555", "positive": "#d55e00", "negative": "#0072b2", "mixture": "#000000"}
_BARS, _POINTS = 72, 120
_STEP = 1e-4


class Curves(NamedTuple):
    """A histogram (`edges`, `bars`) and the fitted densities at `x`, all in input units."""

    edges: Array
    bars: Array
    x: Array
    densities: dict[str, Array]  #: keyed like COLOURS; the components are weighted
    floor: float  #: the density of half a voxel in a bar


def curves(
    fit: MixtureFit,
    cutoffs: tuple[float, float],
    values: Array | None = None,
    spatial: SpatialSummary | None = None,
) -> Curves:
    """Return the histogram of `values`, or else of the fitted voxels, and the fitted densities."""
    fine, counts = fitted_histogram(fit)
    occupied = np.flatnonzero(counts)
    low, high = fit.center + fit.scale * fine[[occupied[0], occupied[-1] + 1]]
    # A cut-off just beyond the data shows that nothing came near it.
    shown = [low, high, *(c for c in cutoffs if 1.25 * low - high / 4 < c < 1.25 * high - low / 4)]
    margin = (high - low) / 50
    edges = np.linspace(min(shown) - margin, max(shown) + margin, _BARS + 1)
    if values is None:
        below = np.interp((edges - fit.center) / fit.scale, fine, np.append(0, np.cumsum(counts)))
        heights = np.diff(np.round(below))
    else:
        heights = np.histogram(values[np.isfinite(values)], edges)[0].astype(float)
    per_voxel = 1 / (max(heights.sum(), 1) * (edges[1] - edges[0]))

    # Narrow noise beside a long tail needs points of its own.
    around_noise = fit.center + fit.scale * (fit.noise.mean + fit.noise.sd * np.linspace(-5, 5, 31))
    x = np.union1d(
        np.linspace(edges[0], edges[-1], _POINTS), around_noise.clip(edges[0], edges[-1])
    )
    z = standard_units(fit, x)
    # Standard units for each unit of the input. For a t map that changes along the axis.
    slope = 1 / fit.scale if fit.dof is None else (standard_units(fit, x + _STEP) - z) / _STEP
    weighted = (spatial or SpatialSummary.of(fit)).densities(fit, z) * slope
    densities = dict(zip(COLOURS, [*weighted, weighted.sum(axis=0)], strict=True))
    return Curves(edges, heights * per_voxel, x, densities, per_voxel / 2)
