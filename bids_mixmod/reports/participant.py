"""The report on one participant, or on one folder of plain files."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any

from ..analysis.doubts import CONVINCING
from ..analysis.metrics import flags_of, read_metrics
from ..errors import FILE_ONLY
from ..files import read_json
from ..mixture import MixtureFit
from ..options import RESULT_NAMES
from ..results.folder import Review
from ..results.records import Record
from ..results.root import GROUP_ICA
from ..spatial.refinement import Summary
from .brains import brain_pictures
from .charts import histogram_chart
from .methods import CITATION, ICA_CITATION, ica_of, methods_paragraph, remarks, rule, unoriented
from .pages import write_page
from .state import problems, shown_records, state

LOGGER = logging.getLogger(__name__)
_TITLES = {GROUP_ICA: "Group ICA"}


@dataclass
class Section:
    """One input on one grid, with the results of all its models."""

    name: str  #: of the input
    records: list[Record]
    tables: list[list[dict[str, Any]]]
    broken: bool = False  #: set if drawing failed part of the way

    @property
    def anchor(self) -> str:
        """Its id in the page."""
        return self.records[0].anchor

    @property
    def models_by_rule(self) -> dict[str, list[str]]:
        """The models under each threshold."""
        models: dict[str, list[str]] = {}
        for record in self.records:
            models.setdefault(rule(record), []).append(record.model)
        return models

    @property
    def remarks(self) -> list[str]:
        """What the input's own files decided."""
        return list(dict.fromkeys(remark for record in self.records for remark in remarks(record)))

    @cached_property
    def ica(self) -> dict[str, Any]:
        """The sidecar of our own ICA behind its maps; empty if there is none."""
        return ica_of(self.records[0])

    @property
    def has_cutoffs(self) -> bool:
        """Whether any of its results is a plain one."""
        return any("Spatial" not in record.settings for record in self.records)

    def flags(self, index: int) -> list[str]:
        """Return the flags that any model raised on one component."""
        return list(dict.fromkeys(flag for rows in self.tables for flag in flags_of(rows[index])))

    def components(self) -> Iterator[dict[str, Any]]:
        """Yield what to show of each component. Where drawing fails, the figures remain."""
        count = len(self.tables[0])
        charts = self._guarded(self._charts())
        pictures = self._guarded(brain_pictures(self.records))
        for index, drawn, brain in zip(range(count), charts, pictures, strict=False):
            rows = [table[index] for table in self.tables]
            panels = zip(rows, drawn or repeat(None), map(rule, self.records), strict=False)
            yield {
                "number": index + 1,
                "name": rows[0]["name"],
                "share": rows[0]["explained_variance"],
                "stability": rows[0]["stability"],
                "brain": brain,
                "panels": list(panels),
            }

    def _charts(self) -> Iterator[list[dict[str, Any] | None]]:
        fits = [read_json(record.file("fits")) for record in self.records]
        for index in range(len(self.tables[0])):
            yield [_chart(f, index, t[index]) for f, t in zip(fits, self.tables, strict=True)]

    def _guarded(self, items: Iterable[Any]) -> Iterator[Any]:
        try:
            yield from items
        except Exception as error:
            self.broken = True
            LOGGER.warning("A figure of %s could not be drawn: %s", self.name, error)
            LOGGER.debug("Its traceback:", exc_info=True, extra=FILE_ONLY)
        yield from repeat(None)


def write_report(page: Path, review: Review) -> None:
    """Write the page of one unit."""
    grouped: dict[str, list[Record]] = {}
    for record in sorted(
        shown_records(review), key=lambda record: RESULT_NAMES.index(record.model)
    ):
        grouped.setdefault(record.anchor, []).append(record)
    sections = [
        Section(
            review.names[group[0].source], group, [read_metrics(r.file("metrics")) for r in group]
        )
        for _, group in sorted(grouped.items())
    ]
    flagged: dict[str, dict[int, list[int]]] = {}
    for place, section in enumerate(sections):
        for index in range(len(section.tables[0])):
            for flag in section.flags(index):
                flagged.setdefault(flag, {}).setdefault(place, []).append(index + 1)
    results = (pair for s in sections for pair in zip(s.records, s.tables, strict=True))
    methods = dict.fromkeys(methods_paragraph(*result) for result in results)
    write_page(
        page,
        "participant.html",
        title=page.stem if page.stem.startswith("sub-") else _TITLES.get(page.stem, "Mixture fits"),
        sections=sections,
        problems=problems(review),
        state=state(review),
        flagged=flagged,
        methods=methods,
        unoriented=unoriented,
        citations=[CITATION] + [ICA_CITATION] * any(section.ica for section in sections),
        convincing=CONVINCING,
    )


def _chart(fits: dict[str, Any], index: int, row: dict[str, Any]) -> dict[str, Any] | None:
    fit = fits["Fits"][index]
    if fit is None:
        return None
    low, high = row["cutoff_negative"], row["cutoff_positive"]
    cutoffs = -math.inf if low is None else low, math.inf if high is None else high
    spatial = Summary.from_dict(fits["SpatialFits"][index]) if "SpatialFits" in fits else None
    return histogram_chart(MixtureFit.from_dict(fit), cutoffs, spatial)
