"""The group page."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..group.fraction_maps import GroupMap
from ..group.summary import GroupSummary, Panel
from ..images.classes import NEGATIVE, NOISE, POSITIVE
from ..images.formats import open_image
from ..images.maps import Values
from ..mixture.families import Array
from ..names import Name
from ..settings import NAMING_KEYS, fit_order
from .brains import Painter
from .charts import violin_chart
from .citations import references
from .group_methods import GroupMethods
from .layers import TAILS, Layer, Span, Spans
from .page_context import PageContext
from .pages import FigureGuard, write_page
from .scenes import Scenes
from .titles import titles


def write_group_report(
    page: Path,
    table: Path,
    selection: dict[str, list[object]] | None,
    summary: GroupSummary,
    methods: GroupMethods,
    maps: Sequence[GroupMap],
    skipped: dict[str, list[str]],
    caution: str,
    context: PageContext,
) -> None:
    """Write the group page: pictures of the group maps, violin plots, and the runs to check."""
    panels: dict[Panel, dict[str, Array]] = defaultdict(dict)
    for panel, model in sorted(summary.fractions, key=lambda k: (k[0], fit_order(k[1]))):
        panels[panel][model] = summary.fractions[panel, model]
    methods_text = methods.paragraph(has_fraction_maps=bool(maps))
    scenes = Scenes()

    def drawn(made: GroupMap) -> tuple[FigureGuard, Iterator[Any]]:
        guard = FigureGuard(made.files["pos"].name)
        pictures = guard.each(_pictures(made, context, scenes))
        return guard, zip(made.fitted, pictures, strict=False)

    write_page(
        page,
        "group.html",
        title="Group summary",
        selection=selection,
        caution=caution,
        is_guided=any(NAMING_KEYS["Guide"] in model for _, model in summary.fractions),
        table=table.relative_to(page.parent).as_posix(),
        summary=summary,
        outliers=summary.outliers(),
        charts={panel: violin_chart(counts) for panel, counts in panels.items()},
        scenes=scenes,
        drawn=drawn,
        methods=methods_text,
        citations=references(methods_text),
        maps=list(zip(maps, _titles([made.files["pos"].name for made in maps]), strict=True)),
        plot_titles=_titles([f"{panel.name}_statmap{panel.extension}" for panel in panels]),
        skipped=skipped,
    )


def _titles(files: Sequence[str]) -> list[str]:
    """Return titles for the names of group maps, without the words that all such names have."""
    names = [Name.parse(Path(re.sub(r"_label-pos|\+fraction(?=_)", "", file))) for file in files]
    return titles(names, [name.extension for name in names], files)


def _pictures(made: GroupMap, context: PageContext, scenes: Scenes) -> Iterator[dict[str, Any]]:
    name = Name.parse(Path(made.files["pos"].name))
    # One participant's labels give the outline of the brain.
    painter = Painter(open_image(made.pool.first.labels), name, "", context, scenes)
    tails = zip(made.fitted, *map(open_image, made.files.values()), strict=True)
    for participants, positive, negative in tails:
        layer, spans = _fraction_layer(positive, negative, participants)
        yield painter.paint([layer], spans)


def _fraction_layer(positive: Values, negative: Values, participants: int) -> tuple[Layer, Spans]:
    """Return the layer and colour ranges that show a pair of fraction maps, in percent.

    Each voxel shows its commoner sign, and only if that fraction is high enough.
    """
    values = np.round(100 * np.where(positive >= negative, positive, -negative).astype(float), 3)
    peak = float(np.abs(values).max())
    # What one participant alone has would fill a glass brain.
    least = max(peak / 4, round(200 / max(participants, 1), 3))
    # The fewest participants that are shown get the brightest colour only if they are all.
    most = peak if peak > least else 100.0
    labels = np.full(values.size, NOISE, np.uint8)
    shown = np.flatnonzero(np.abs(values) >= least)
    labels[shown] = np.where(values[shown] > 0, POSITIVE, NEGATIVE)
    spans = {}
    for tail, code in TAILS.items():
        if (own := values[labels == code]).size:
            sign = 1 if code == POSITIVE else -1
            spans[tail] = Span(sign * least, sign * most, float(own[np.abs(own).argmax()]))
    return Layer(labels, values), spans
