"""The geometry of the pages' SVG charts.

The pages draw their own, because a Matplotlib figure with a log axis costs more time than a whole
component may, and its first use writes a font cache.
"""

import math
from typing import Any

import numpy as np

from ..inputs.time_courses import TimeCourses
from ..mixture import MixtureFit
from ..mixture.families import Array
from ..spatial.refinement import SpatialSummary
from .curves import COLOURS, curves

#: The size of the plotting area, in pixels. The templates put the axes around it.
WIDTH, HEIGHT, COURSE_HEIGHT = 330, 170, 64
#: The width of a cut-off's label, and the fewest fits that give a violin its shape.
_LABEL_WIDTH, _FEWEST_FITS = 54, 5


def number_text(value: float | None, digits: int = 3) -> str:
    """Return a number as the pages write it, with at most this many significant digits."""
    if value is None:
        return "none"
    # Through float, so that 120 at two digits is not written as 1.2e+02.
    return f"{float(f'{value:.{digits}g}') + 0:.{max(digits, 6)}g}".replace("-", "−")


def ticks(low: float, high: float, most_steps: int = 8) -> Array:
    """Return some round values between `low` and `high`."""
    decade = 10.0 ** math.floor(math.log10((high - low) / most_steps))
    step = next(decade * k for k in (1, 2, 5, 10) if (high - low) / (decade * k) <= most_steps)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=float)


def histogram_chart(
    fit: MixtureFit, cutoffs: tuple[float, float], spatial: SpatialSummary | None = None
) -> dict[str, Any]:
    """Return the paths and ticks of one fit's histogram, on a log scale."""
    drawn = curves(fit, cutoffs, spatial=spatial)
    left, right = drawn.edges[[0, -1]]
    bottom, top = math.log10(drawn.floor), math.log10(4 * drawn.bars.max())

    def to_x(x: Any) -> Any:
        return WIDTH * (x - left) / (right - left)

    def to_y(density: Any) -> Any:
        height = (np.log10(np.maximum(density, 1e-300)) - bottom) / (top - bottom)
        return HEIGHT * (1 - height.clip(-0.3, 1.1))

    steps = zip(to_y(drawn.bars), to_x(drawn.edges[1:]), strict=True)
    lines = {}
    for name, density in drawn.densities.items():
        visible = np.convolve(density > drawn.floor, np.ones(3), "same") > 0
        kept = slice(
            visible.argmax(), visible.size - visible[::-1].argmax() if visible.any() else 0
        )
        lines[name] = _svg_points(to_x(drawn.x[kept]), to_y(density[kept]))
    powers = range(math.ceil(bottom), math.floor(top) + 1)
    return {
        "bars": f"M0 {HEIGHT}" + "".join(f"V{y:.0f}H{x:.1f}" for y, x in steps) + f"V{HEIGHT}Z",
        "lines": lines,
        "cutoffs": _cutoff_marks(
            {
                name: (to_x(value), value)
                for name, value in zip(("negative", "positive"), cutoffs, strict=True)
                if left < value < right
            }
        ),
        "x_ticks": [(round(to_x(value), 1), value) for value in ticks(left, right)],
        "y_ticks": [(round(to_y(10.0**power), 1), power) for power in powers],
    }


def _cutoff_marks(cutoffs: dict[str, tuple[float, float]]) -> list[tuple[str, float, float, float]]:
    """Return each cut-off's name, the x of its line, the x of its label, and its value.

    A label is moved so as to keep clear of the axis and of the other label.
    """
    middles = [min(max(x, _LABEL_WIDTH / 2), WIDTH - _LABEL_WIDTH / 2) for x, _ in cutoffs.values()]
    if len(middles) == 2 and middles[1] - middles[0] < _LABEL_WIDTH:
        between = min(max(sum(middles) / 2, _LABEL_WIDTH), WIDTH - _LABEL_WIDTH)
        middles = [between - _LABEL_WIDTH / 2, between + _LABEL_WIDTH / 2]
    return [
        (name, round(x, 1), round(middle, 1), value)
        for (name, (x, value)), middle in zip(cutoffs.items(), middles, strict=True)
    ]


def course_chart(courses: TimeCourses, index: int) -> dict[str, Any] | None:
    """Return the paths and ticks of a component's time course and mean power spectrum.

    A component whose column is empty or constant has neither.
    """
    step, runs = courses.seconds or 1.0, [run[:, index] for run in courses.runs]
    series = np.concatenate(runs)
    if np.unique(series[np.isfinite(series)]).size < 2:
        return None
    longest = max(map(len, runs))
    power = np.zeros(longest // 2 + 1)
    for run in runs:
        known = np.isfinite(run)
        centred = np.where(known, run - (run[known].mean() if known.any() else 0), 0)
        power += np.abs(np.fft.rfft(centred, longest)) ** 2 / len(run)
    frequencies = np.fft.rfftfreq(longest, step)
    known = np.flatnonzero(np.isfinite(series))
    low, high = series[known].min(), series[known].max()
    x, y = WIDTH * known / (series.size - 1), (high - series[known]) / (high - low)
    if known.size > 2 * WIDTH:  # Each column of pixels keeps its highest and lowest value.
        starts = np.unique(x.astype(int), return_index=True)[1]
        x, y = (
            x[starts].repeat(2),
            np.c_[np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)].ravel(),
        )
    duration = step * (series.size - 1)
    shares = power / (np.max(power) or 1)
    return {
        "course": _svg_points(x, COURSE_HEIGHT * y),
        "time_ticks": [(round(WIDTH * t / duration, 1), t) for t in ticks(0, duration)],
        "breaks": (WIDTH * np.cumsum([len(run) for run in runs])[:-1] / series.size).round(1),
        "spectrum": _svg_points(WIDTH * frequencies * 2 * step, COURSE_HEIGHT * (1 - shares)),
        "frequency_ticks": [(round(WIDTH * f * 2 * step, 1), f) for f in ticks(0, 0.5 / step)],
        "peak": frequencies[np.argmax(power)],
        "in_seconds": courses.seconds is not None,
        "runs": (len(runs), courses.n_runs),
    }


def violin_chart(counts: dict[str, Array]) -> dict[str, Any]:
    """Return the shapes and ticks of a violin plot of active fractions, a violin for each model.

    `counts` has for each model a (2, bins) histogram of fractions from 0 to 1. The positive
    fractions are drawn upwards and the negative ones downwards.
    """
    highest = ((np.flatnonzero(c.any(axis=0))[-1] + 1) / c.shape[1] for c in counts.values())
    reach = 1.08 * max(0.01, *highest)
    slot = WIDTH / len(counts)

    def to_y(fraction: Any) -> Any:
        return HEIGHT * (1 - fraction / reach) / 2

    violins = []
    for index, (model, pair) in enumerate(counts.items()):
        middle, shapes = slot * (index + 0.5), []
        for sign, name, bins in zip((1, -1), ("positive", "negative"), pair, strict=True):
            seen = np.flatnonzero(bins)
            fractions, weights = (seen + 0.5) / bins.size, bins[seen] / bins.sum()
            sd = math.sqrt(weights @ (fractions - weights @ fractions) ** 2)
            bandwidth = max(sd * bins.sum() ** -0.2, reach / 60)
            grid = np.linspace(max(fractions[0] - reach / 100, 0), fractions[-1] + reach / 100, 50)
            density = np.exp(-0.5 * ((grid[:, None] - fractions) / bandwidth) ** 2) @ weights
            half = min(0.4 * slot, 45) * density / density.max()
            outline = np.append(middle - half, middle + half[::-1])
            median = fractions[np.searchsorted(np.cumsum(weights), 0.5)]
            shape = {"colour": COLOURS[name], "y": round(to_y(sign * median), 1), "median": median}
            if bins.sum() < _FEWEST_FITS:
                shape["dots"] = to_y(sign * fractions.repeat(bins[seen].astype(int))).round(1)
            else:
                shape["outline"] = _svg_points(outline, to_y(sign * np.append(grid, grid[::-1])))
            shapes.append(shape)
        violins.append({"model": model, "x": middle, "n": int(pair[0].sum()), "shapes": shapes})
    return {"violins": violins, "ticks": [(to_y(v), v) for v in ticks(-reach, reach)]}


def _svg_points(x: Array, y: Array) -> str:
    return " ".join(f"{a:.4g},{b:.4g}" for a, b in zip(x.round(1), y.round(1), strict=True))
