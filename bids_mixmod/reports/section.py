"""One input's part of a page."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count, repeat
from typing import Any

from ..analysis.cluster_table import GUARANTEE, ROLES, read_largest
from ..analysis.metrics import flags_of, read_metrics
from ..derivatives.record import KEY, Record
from ..files import read_json
from ..flags import WEAK_EVIDENCE
from ..images.formats import open_image
from ..images.maps import Values
from ..inputs.time_courses import TimeCourses, read_courses, seconds_between_volumes
from ..mixture import MixtureFit
from ..spatial.refinement import SpatialSummary
from .brains import Painter
from .charts import course_chart, histogram_chart
from .group_tests import TestedEffect, read_values
from .layers import TAILS, Layer, Peak, spans_of
from .map_methods import ica_of
from .outlines import networks, outline_text
from .page_context import PageContext, ShownFit
from .pages import FigureGuard
from .permutation_tests import Correction
from .remarks import coverage_text, remarks, rule, weak_tails
from .scenes import Scenes

#: The number of clusters that the page lists for each map, with a guarantee and without.
_CLUSTERS_LISTED = 6


class _ListedClusters:
    """The largest clusters of one result, with the participants' values in them."""

    def __init__(self, result: ShownFit) -> None:
        self._result = result
        self._table = result.clusters.file("table") if result.clusters else None
        #: By the number of each component.
        self.rows = read_largest(self._table, _CLUSTERS_LISTED) if self._table else {}

    def of_map(self, index: int) -> dict[str, Any]:
        """Return what the templates need to list the clusters of one component."""
        clusters, values = self._result.clusters, self._result.values
        return {
            "clusters": self.rows.get(index + 1, []),
            "table": self._table,
            "by_participant": self._values,
            "values_table": values and values.file("table"),
            "lacks_mesh": clusters and "SurfacesWithoutMesh" in clusters.sidecar,
        }

    def has_guarantee(self, metrics: list[dict[str, Any]]) -> bool:
        """Tell whether its clusters have a `min_true_share`. Without any, the `metrics` tell."""
        if self.rows:
            return any(rows[0][GUARANTEE] is not None for rows in self.rows.values())
        return bool(self._table) and any(row["statistic"] == "z" or row["dof"] for row in metrics)

    def with_peaks(self, layer: Layer, index: int) -> Layer:
        """Return the layer of one component with the peaks of its listed clusters of voxels."""
        peaks = [
            Peak((row["x"], row["y"], row["z"]), row["peak_value"], TAILS[row["sign"]])
            for row in self.rows.get(index + 1, ())
            if row["vertex"] is None
        ]
        return replace(layer, peaks=peaks)

    @cached_property
    def _values(self) -> dict[tuple[int, int], dict[str, float]] | None:
        if not self._result.values:
            return None
        listed = {(number, row["cluster"]) for number, rows in self.rows.items() for row in rows}
        return read_values(self._result.values.file("table"), listed)


class Section:
    """The part of a page that shows one input on one grid, with the results of all its models.

    `name` is that of the input's file, and `title` says it in words. If the input is a group test's
    z map, `corrected` is any permutation test of it.
    """

    def __init__(
        self,
        name: str,
        title: str,
        fits: list[ShownFit],
        corrected: ShownFit | None,
        context: PageContext,
        scenes: Scenes,
    ) -> None:
        records = [fit.record for fit in fits]
        self.name, self.records, self.anchor = name, records, records[0].anchor
        self._fits = fits
        self.method_changes = list(
            dict.fromkeys(text for fit in fits for text in fit.method_changes)
        )
        self.title = title
        self.tables = [read_metrics(record.file("metrics")) for record in records]
        self.count = len(self.tables[0])
        #: For each model, the sidecar of its table of clusters; empty if it has none.
        self.listings = [fit.clusters.sidecar if fit.clusters else {} for fit in fits]
        self._listed = [_ListedClusters(fit) for fit in fits]
        #: For each model, whether its clusters have a `min_true_share`, or would if it had any.
        self.have_guarantees = list(map(_ListedClusters.has_guarantee, self._listed, self.tables))
        self.correction = Correction(corrected.record) if corrected else None
        self._corrected = _ListedClusters(corrected) if corrected else None
        self.test = TestedEffect.behind(records[0])
        self.guard = FigureGuard(name)
        self._context, self._scenes = context, scenes

    @property
    def models_by_rule(self) -> dict[str, list[str]]:
        """The names of the models, grouped by the text of their thresholding rule."""
        models: dict[str, list[str]] = {}
        for record in self.records:
            models.setdefault(rule(record), []).append(record.model)
        return models

    @property
    def remarks(self) -> list[str]:
        """Sentences on what is particular to this input, such as its repetition time."""
        said = [remark for record in self.records for remark in remarks(record)]
        if gaps := self.ica.get("GapsOfSources"):
            said.append(f"Runs with blank volumes or voxels out of view: {len(gaps)}.")
        return list(dict.fromkeys(filter(None, [*said, coverage_text(self.ica)])))

    @cached_property
    def ica(self) -> dict[str, Any]:
        """The sidecar of the ICA that made its maps; empty unless we ran one."""
        return ica_of(self.records[0])

    @property
    def has_cutoffs(self) -> bool:
        """Whether any of its results has cut-offs, which spatial and guided ones mostly lack."""
        rows = (row for table in self.tables for row in table)
        return any(row["cutoff_negative"] or row["cutoff_positive"] for row in rows)

    @property
    def has_mixture_rule(self) -> bool:
        """Whether any of its maps is judged by the mixture alone, and so by its tails' evidence."""
        return any(row["n_benjamini_hochberg"] is None for table in self.tables for row in table)

    @property
    def is_guided(self) -> bool:
        """Whether any of its results was fitted with a guide."""
        return any("Guide" in record.settings for record in self.records)

    def flags(self, index: int) -> list[str]:
        """Return the flags that any model raised on one component."""
        return list(dict.fromkeys(flag for rows in self.tables for flag in flags_of(rows[index])))

    @property
    def with_weak_tails(self) -> list[int]:
        """The numbers of the components with active voxels of weak evidence, and no flag for it."""
        rows = (row for table in self.tables for row in table)
        unflagged = (row for row in rows if WEAK_EVIDENCE.name not in flags_of(row))
        return sorted({row["component"] for row in unflagged if any(weak_tails(row).values())})

    def fits(self, index: int) -> list[dict[str, Any]]:
        """Return each model's metrics, flags and largest clusters for one component."""
        parts = zip(self._fits, self.tables, self._listed, strict=True)
        return [
            {
                "row": table[index],
                "flags": flags_of(table[index]),
                "weak_tails": weak_tails(table[index]),
                "rule": rule(fit.record),
                "outline": outline_text(fit.guide_fit),
                "is_spatial": "Spatial" in fit.record.settings,
                **listed.of_map(index),
            }
            for fit, table, listed in parts
        ]

    def corrected(self, index: int) -> dict[str, Any] | None:
        """Return the findings and largest clusters of any permutation test, for one component."""
        if not (self.correction and self._corrected):
            return None
        return self.correction.maps[index] | self._corrected.of_map(index)

    def components(self) -> Iterator[dict[str, Any]]:
        """Yield what to show of each component. Where drawing fails, the numbers remain."""
        drawn = map(self.guard.each, (self._charts(), self._pictures(), self._courses()))
        for index, charts, brain, courses in zip(range(self.count), *drawn, strict=False):
            fits = zip(self.fits(index), charts or repeat(None), strict=False)
            yield {"number": index + 1, "brain": brain, "courses": courses, "fits": list(fits)}

    def _charts(self) -> Iterator[list[dict[str, Any] | None]]:
        fits = [read_json(record.file("fits")) for record in self.records]
        for index in range(self.count):
            yield [_chart(f, index, t[index]) for f, t in zip(fits, self.tables, strict=True)]

    def _pictures(self) -> Iterator[dict[str, Any] | None]:
        first = self.records[0]
        maps = open_image(first.file("labels"))
        painter = Painter(maps, first.name, first.source, self._context, self._scenes)
        # The weakest active value of a spatial or guided result would pass for its cut-off.
        from_zero = any(map(_is_refined, self.records))

        def paint(*layers: Layer) -> dict[str, Any] | None:
            if not any(layer.labels.any() for layer in layers):
                return None
            return painter.paint(layers, spans_of(layers, from_zero), viewer=True)

        results = list(map(self._layers, self._fits, self.tables, self._listed))
        if self.correction and self._corrected:
            results.append(map(self._corrected.with_peaks, self.correction.layers(), count()))
        yield from map(paint, *results)

    def _layers(
        self, fit: ShownFit, rows: list[dict[str, Any]], listed: _ListedClusters
    ) -> Iterator[Layer]:
        """Return an iterator over a fit's components. Unlike a generator, it holds on to none."""
        record = fit.record

        def layer(index: int, network: Values | None, *images: Values) -> Layer:
            labels, values, positive, negative = images
            row = rows[index]
            posterior = positive + negative if row["n_benjamini_hochberg"] is None else None
            removed_above = row["threshold"] if record.settings.get("MinClusterSize") else None
            own = Layer(
                labels.astype("u1"), values, posterior, network, removed_above=removed_above
            )
            return listed.with_peaks(own, index)

        images = [open_image(record.file(role)) for role in ROLES]
        guide_file = self._context.path_of(record.uris.get("Guide"))
        return map(layer, count(), networks(fit.guide_fit, guide_file, images[0]), *images)

    def _courses(self) -> Iterator[dict[str, Any] | None]:
        if courses := self._time_courses():
            yield from (course_chart(courses, index) for index in range(self.count))

    def _time_courses(self) -> TimeCourses | None:
        first = self.records[0]
        source = self._context.path_of(first.source)
        maps = first.derived_maps or source
        courses = maps and read_courses(maps, self.count)
        if not courses:
            return None
        runs = self.ica.get(KEY, {}).get("Runs", [first.facts])
        stated = {run.get("RepetitionTime") for run in runs}
        seconds = stated.pop() if len(stated) == 1 else None
        if seconds is None and source:
            seconds = seconds_between_volumes(source, first.upstream is not None)
        return courses._replace(seconds=seconds)


def _is_refined(record: Record) -> bool:
    return not {"Spatial", "Guide"}.isdisjoint(record.settings)


def _chart(fits: dict[str, Any], index: int, row: dict[str, Any]) -> dict[str, Any] | None:
    fit = fits["Fits"][index]
    if fit is None:
        return None
    low, high = row["cutoff_negative"], row["cutoff_positive"]
    cutoffs = -math.inf if low is None else low, math.inf if high is None else high
    summary = fits["SpatialFits"][index] if "SpatialFits" in fits else None
    spatial = SpatialSummary.from_dict(summary) if summary else None
    return histogram_chart(MixtureFit.from_dict(fit), cutoffs, spatial)
