"""The geometry of the SVG charts that have a dot for each participant."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..analysis.map_checks import USUAL_SCALES, oddness
from ..images.maps import Values
from ..mixture.families import Array
from .charts import HEIGHT, WIDTH, number_text, ticks

#: The size of the chart of one cluster, and the most participants that it draws.
_DOTS_WIDTH, _DOTS_HEIGHT, _MOST_DOTS = 150, 100, 300
#: The width allowed for a letter of a label, and the most digits of a number there.
_LETTER, _DIGITS = 8, 9
#: A group's dots spread over this share of its room.
_SPREAD = 0.5
#: The chart of the checks writes the names of at most this many participants.
_MOST_NAMES = 6


def dot_chart(
    names: Sequence[str],
    x: Array,
    y: Array,
    groups: Sequence[str],
    y_title: str,
    hollow: Values | None = None,
) -> dict[str, Any]:
    """Return a chart with a dot for each participant, or for an even sample of very many.

    With `groups`, `x` has the index of each one's group, and the chart has the groups' means. Those
    whose dots are `hollow` form groups of their own, beside the others.
    """
    left, right = (-0.5, len(groups) - 0.5) if groups else _padded(x)
    bottom, top = _padded(y)
    to_x, to_y = _axis(left, right, _DOTS_WIDTH), _axis(top, bottom, _DOTS_HEIGHT)
    room = 1.0
    if hollow is None:
        hollow = np.zeros(y.size, bool)
    elif groups:
        room = 0.45
        x = x + room * (hollow - 0.5)

    shown = np.argsort(y)[np.unique(np.linspace(0, y.size - 1, _MOST_DOTS).round().astype(int))]
    # Steps of the golden ratio keep participants with like values apart.
    shifts = _SPREAD * room * (np.arange(shown.size) * 0.618 % 1 - 0.5) * bool(groups)
    x_labels = _group_labels(groups) if groups else _labels_side_by_side(left, right)
    y_labels = {value: number_text(value, _DIGITS) for value in ticks(bottom, top, 5)}
    return {
        "size": (_DOTS_WIDTH, _DOTS_HEIGHT),
        "y_title": y_title,
        "y_room": _LETTER * max(map(len, y_labels.values())),
        "x_lines": max(map(len, x_labels.values())),
        "dots": [
            (names[k], y[k], to_x(x[k] + shift), to_y(y[k]), hollow[k])
            for k, shift in zip(shown, shifts, strict=True)
        ],
        "of": y.size,
        "means": [(to_x(place), to_y(y[x == place].mean())) for place in np.unique(x) if groups],
        "mean_width": round(48 * room),
        "zero": to_y(0) if bottom < 0 < top else None,
        "x_ticks": [(to_x(value), lines) for value, lines in x_labels.items()],
        "y_ticks": [(to_y(value), text) for value, text in y_labels.items()],
    }


def _group_labels(groups: Sequence[str]) -> dict[float, list[str]]:
    """Return by its place the whole name of each group, in as many lines as it needs."""
    letters = math.ceil(_DOTS_WIDTH / (_LETTER * len(groups)))
    words = (name.replace("_", " ") for name in groups)
    return {place: textwrap.wrap(name, letters) or [name] for place, name in enumerate(words)}


def _labels_side_by_side(left: float, right: float) -> dict[float, list[str]]:
    """Return by its value the one line of each label of the x axis, as many as have room."""
    values = ticks(left, right, 5)
    texts = [number_text(value, _DIGITS) for value in values]
    room = _DOTS_WIDTH * (values[1] - values[0]) / (right - left) if texts[1:] else _DOTS_WIDTH
    step = math.ceil(_LETTER * (max(map(len, texts)) + 0.5) / room)
    return {value: [text] for value, text in zip(values[::step], texts[::step], strict=True)}


def checks_chart(checks: Mapping[str, Mapping[str, float]]) -> dict[str, Any]:
    """Return the chart of each participant's likeness to the others, against their map's scale.

    The scale's axis is logarithmic. Outside the usual scales, a dot is marked and named.
    """
    scales = np.log10([max(check["Scale"], 1e-30) for check in checks.values()])
    likenesses = np.array([check["Likeness"] for check in checks.values()])
    limits = np.log10(USUAL_SCALES)
    left, right = _padded(np.append(scales, limits))
    bottom, top = _padded(np.append(likenesses, [0, 0.2]))
    to_x, to_y = _axis(left, right, WIDTH), _axis(top, bottom, HEIGHT)

    is_odd = np.array([oddness(check["Scale"]) > 1 for check in checks.values()])
    powers = list(np.arange(limits[0], limits[1] + 0.01, math.log10(2)))
    if right - left > 2.5:
        powers = sorted({round(power) for power in ticks(left, right, 5) if power % 1 == 0})
    return {
        "dots": list(zip(checks, to_x(scales), to_y(likenesses), is_odd, strict=True)),
        "has_names": is_odd.sum() <= _MOST_NAMES,
        "limits": to_x(limits),
        "x_ticks": [(to_x(power), 10.0**power) for power in powers],
        "y_ticks": [(to_y(value), value) for value in ticks(bottom, top, 5)],
    }


def _axis(start: float, end: float, pixels: int) -> Callable[[Any], Any]:
    """Return a function that places values on an axis of some length."""
    return lambda value: np.round(pixels * (value - start) / (end - start), 1)


def _padded(values: Array) -> tuple[float, float]:
    margin = 0.07 * (float(np.ptp(values)) or 1)
    return values.min() - margin, values.max() + margin
