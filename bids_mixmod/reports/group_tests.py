"""What a page says of a group test: its design, its methods, and the participants' values."""

import csv
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.group_tests import VALUES_COLUMNS
from ..analysis.map_checks import CHECKS, DOUBTS
from ..derivatives.record import Record
from ..derivatives.uris import split_uri
from ..errors import listed
from ..names import Name
from ..products import DUAL_REGRESSION, GROUP_TEST, PLAIN_TEST_COMMAND
from ..study.cautions import cautions_on
from ..study.columns import column_text, in_order, level_name
from ..study.design import MEAN, SESSION, averaged_text, power_caution
from ..study.participant_file import REPEATS
from ..study.plan import origins_text
from ..study.weights import OWN_UNITS, PERCENT, UNITS, weight_cautions
from ..tables import MISSING, unguarded
from .citations import Work
from .dot_charts import checks_chart, dot_chart
from .map_methods import how_maps_were_made, places_of
from .paragraph import Listed, Sentence
from .titles import participants_text

_WORKING_VARIANCE = (
    "The degrees of freedom took each group's variance as inversely proportional to its size."
)


class TestedEffect:
    """A finished group test, read from its record."""

    def __init__(self, record: Record) -> None:
        self.record, self.about = record, record.sidecar
        self.name: str = self.about["Test"]
        #: Of the effect, if it is one of dual regression weights.
        self.units: str | None = self.about.get(UNITS, OWN_UNITS if self.is_of_weights else None)
        self.is_paired = self.name == SESSION or "Difference" in self.about
        is_of_column = self.name not in (MEAN, SESSION)
        self._tested: list[str] = self.about.get("TestedColumns", [self.name] * is_of_column)
        self._factors = list(filter(self._has_levels, self._tested))

        about = self.about | {UNITS: self.units} if self.units else self.about
        #: What its command warns of once the maps are read.
        self.cautions_on_maps = cautions_on(about)
        of_weights = weight_cautions(about) if self.units else []
        of_power = power_caution(self.name, about["ErrorDegreesOfFreedom"])
        #: What its part of the page warns of, beside who is left out.
        self.cautions = list(filter(None, [*about.get(DOUBTS, ()), *of_weights, of_power]))

    @classmethod
    def behind(cls, fit: Record) -> "TestedEffect | None":
        """Return the test whose z maps were fitted, if they are a test's."""
        record = fit.read_upstream()
        return cls(record) if record and record.kind == GROUP_TEST else None

    @property
    def is_of_weights(self) -> bool:
        """Whether it tests the dual regressions in its own output."""
        is_in_output = not split_uri(self.record.source)[0]
        return is_in_output and self.record.command != PLAIN_TEST_COMMAND

    @property
    def regression(self) -> Record | None:
        """A record that stands for the dual regressions behind it, if we made its inputs."""
        if not self.units:
            return None
        outputs = places_of(split_uri(self.record.source)[0], self.record.path.parents[1])
        records = (_regression(output, *self.about["Sources"]) for output in outputs)
        return next(filter(None, records), None)

    @property
    def on_participants(self) -> list[str]:
        """Sentences on what was averaged for each participant, and which folders were joined."""
        averaged, origins = self.about.get("Averaged"), self.about.get("Origins")
        sentences = [f"Averaged over {averaged_text(averaged)}."] if averaged else []
        return [*sentences, origins_text(origins)] if origins else sentences

    @property
    def hollow_dots(self) -> str:
        """Who has a hollow dot in the charts of an interaction. Empty for other tests."""
        if len(self._tested) < 2:
            return ""
        column = self._axes[1]
        if column in self._factors:
            return level_name(column, self._levels_of(column)[1])
        return f"{column} above its median"

    def chart(self, values: Mapping[str, float]) -> dict[str, Any]:
        """Return the chart of one cluster's values, by group or against the tested column."""
        if not self._tested:
            label = "paired differences" if self.is_paired else "participants"
            heights = np.array(list(values.values()))
            return dot_chart(list(values), np.zeros(len(values)), heights, [label], self._y_title)

        entries, column = self.about["Participants"], self._axes[0]
        levels = self._levels_of(column) if column in self._factors else []
        people = [name for name in values if not levels or entries[name][column] in levels]
        places = [entries[name][column] for name in people]
        x = np.array(list(map(levels.index, places)) if levels else places, float)
        heights = np.array([values[name] for name in people])
        groups = [level_name(column, level) for level in levels]
        hollow = self._are_hollow(people)
        return dot_chart(people, x, heights, groups, self._y_title, hollow) | {"x_title": column}

    @property
    def _y_title(self) -> str:
        """What the height of a participant's dot is. The page's text gives its units in full."""
        what = "difference" if self.is_paired else "weight" if self.units else "value"
        return f"mean {what}{' (%)' * (self.units == PERCENT)}"

    @property
    def _axes(self) -> list[str]:
        """The tested columns as charts show them: along the x axis, and then by hollow dots."""
        return sorted(self._tested, key=self._factors.__contains__)

    def _has_levels(self, column: str) -> bool:
        if "Columns" in self.about:
            return bool(self.about["Columns"][column]["Kind"] == "levels")
        return bool(self.about["Groups"])  # Earlier releases tested one column at a time.

    def _levels_of(self, column: str) -> list[Any]:
        """Return the two levels of a tested column that are compared."""
        entries = self.about["Participants"].values()
        return list(self.about["Levels"] or in_order(entry[column] for entry in entries))

    def _are_hollow(self, people: Sequence[str]) -> Any:
        if len(self._tested) < 2:
            return None
        entries, column = self.about["Participants"], self._axes[1]
        values = [entries[name][column] for name in people]
        if column in self._factors:
            second = self._levels_of(column)[1]
            return np.array([value == second for value in values])
        return np.array(values) > np.median([entry[column] for entry in entries.values()])

    def methods(self, maps: str) -> list[Sentence]:
        """Return the sentences on how the participants' maps were made, combined and tested.

        `maps` is the title of those.
        """
        about, record, said = self.about, self.record, list[Sentence]()
        if self.regression:
            said += how_maps_were_made(self.regression)
        if self.units == PERCENT:
            said.append("Weights were scaled to a percentage of their run's mean over the brain.")
        elif self.units:
            said.append("Weights were left in the units of their runs.")
        if any("Mask" in files.checksums for files in record.inputs):
            said.append("Only voxels inside each input's mask were used.")
        if size := record.resolution:
            said.append(
                f"Participants' maps were brought to the {size:g} mm grid of {record.name.space} "
                f"(TemplateFlow; {Work.CIRIC_2022}), where necessary by linear "
                "interpolation."
            )
        sizes = ", ".join(f"{size} {name}" for name, size in about["Groups"].items())
        causes = Counter(about["LeftOut"].values())
        others = "".join(f"; {count} left out with {cause}" for cause, count in causes.items())
        covariates = ", ".join(map(self._with_kind, about["Covariates"]))
        is_paired_mean = self.is_paired and not self._tested
        return [
            *said,
            Listed("The tested maps were those of {}.", [f"“{maps}”"]),
            f"They came from {participants_text(about['Participants'])}.",
            *self._on_chosen_repeats(),
            *self._on_averaging(),
            f"Each participant's {'weights' if self.units else 'maps'} entered a linear model at "
            "each voxel that over half of the participants had.",
            f"Standard errors allowed for unequal variances (HC2), and t was converted to z with "
            f"degrees of freedom from the design ({Work.BELL_2002}).",
            *([_WORKING_VARIANCE] if sizes else []),
            f"The tested effect was {'the paired difference ' * is_paired_mean}"
            f"{about['Effect']}{f', adjusted for {covariates}' * bool(covariates)} "
            f"({len(about['Participants'])} participants{f': {sizes}' * bool(sizes)}{others}; "
            f"{about['ErrorDegreesOfFreedom']:.3g} degrees of freedom).",
        ]

    def _on_chosen_repeats(self) -> list[Sentence]:
        """Name the sessions, runs and so on that the maps are of, unless they were averaged."""
        names = [Name.parse(Path(split_uri(uri)[1].name)) for uri in self.about["Sources"]]
        chosen = []
        for key, kind in REPEATS.items():
            labels = sorted({name.entities[key] for name in names if key in name.entities})
            if labels and kind not in self.about.get("Averaged", ()):
                chosen.append(f"{kind}{'s' * (len(labels) > 1)} {listed(labels)}")
        return [f"Only maps of {', '.join(chosen)} were used."] if chosen else []

    def _on_averaging(self) -> list[Sentence]:
        if "Averaged" not in self.about:  # Earlier releases did not record it.
            return ["Any runs, sessions and acquisitions of a participant were averaged."]
        averaged = averaged_text(self.about["Averaged"])
        return [f"Each participant's {averaged} were averaged."] if averaged else []

    def _with_kind(self, covariate: str) -> str:
        is_categorical = "Columns" in self.about and self._has_levels(covariate)
        return f"{covariate} (categorical)" if is_categorical else covariate


def column_readings(tests: Sequence[TestedEffect]) -> dict[str, Any]:
    """Return how the tests of a page read their columns, and the notes on that, each once."""
    columns: dict[tuple[str, str], None] = {}
    notes: dict[str, None] = {}
    for test in tests:
        for name, described in test.about.get("Columns", {}).items():
            columns[name, column_text(described)] = None
            notes |= dict.fromkeys(described["Notes"])
    return {"columns": list(columns), "notes": list(notes)}


def map_checks(tests: Mapping[str, TestedEffect]) -> list[dict[str, Any]]:
    """Return the checks of each set of maps, with the titles of the `tests` that share them."""
    found: list[dict[str, Any]] = []
    for title, test in tests.items():
        checks = test.about.get(CHECKS)
        if not checks:
            continue
        entry = next((entry for entry in found if entry["checks"] == checks), None)
        if not entry:
            chart = checks_chart(checks)
            entry = {"checks": checks, "chart": chart, "doubts": test.about[DOUBTS], "titles": []}
            found.append(entry)
        entry["titles"].append(title)
    return found


def read_values(
    table: Path, wanted: Collection[tuple[int, int]]
) -> dict[tuple[int, int], dict[str, float]]:
    """Return by component and cluster the value of each participant who has one."""
    values = {}
    with table.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file, delimiter="\t")
        participants = list(map(unguarded, next(rows)[len(VALUES_COLUMNS) :]))
        for component, cluster, *cells in rows:
            key = int(component), int(cluster)
            if key in wanted:
                pairs = zip(participants, cells, strict=True)
                values[key] = {name: float(text) for name, text in pairs if text != MISSING}
    return values


@lru_cache(maxsize=2)
def _regression(root: Path, *weights: str) -> Record | None:
    """Return the record of the dual regressions behind these URIs, with the facts of them all."""
    paths, found = {root / split_uri(uri)[1] for uri in weights}, None
    for folder in sorted({path.parent for path in paths}):
        for record in filter(None, map(Record.read, sorted(folder.glob("*_components.json")))):
            has_weights = record.kind == DUAL_REGRESSION and "weights" in record.roles
            if has_weights and record.file("weights") in paths:
                found = replace(found, sidecar=record.sidecar | found.sidecar) if found else record
    return found
