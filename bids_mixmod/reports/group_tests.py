"""What a page says of a group test: its design, its methods, and the participants' values."""

import csv
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.group_tests import VALUES_COLUMNS
from ..derivatives.record import Record
from ..derivatives.uris import split_uri
from ..inputs.design import MEAN, SESSION, power_caution
from ..inputs.weights import OWN_UNITS, PERCENT, UNITS, weight_cautions
from ..products import DUAL_REGRESSION, GROUP_TEST
from ..tables import MISSING
from .charts import dot_chart
from .citations import Bibliography, Work
from .map_methods import how_maps_were_made, places_of
from .paragraph import Sentence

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
        self.weight_cautions = weight_cautions(self.about) if self.units else []
        of_power = power_caution(self.name, self.about["ErrorDegreesOfFreedom"])
        self.cautions = list(filter(None, [*self.weight_cautions, of_power]))

    @classmethod
    def behind(cls, fit: Record) -> "TestedEffect | None":
        """Return the test whose z maps were fitted, if they are a test's."""
        record = fit.read_upstream()
        return cls(record) if record and record.kind == GROUP_TEST else None

    @property
    def is_of_weights(self) -> bool:
        """Whether it tests the dual regressions in its own output."""
        return not split_uri(self.record.source)[0]

    @property
    def regression(self) -> Record | None:
        """A record that stands for the dual regressions behind it, if we made its inputs."""
        if not self.units:
            return None
        outputs = places_of(split_uri(self.record.source)[0], self.record.path.parents[1])
        records = (_regression(output, *self.about["Sources"]) for output in outputs)
        return next(filter(None, records), None)

    def chart(self, values: Mapping[str, float]) -> dict[str, Any]:
        """Return the chart of one cluster's values, by group or against the tested column."""
        people, groups = list(values), list(self.about["Groups"])
        heights = np.array(list(values.values()))
        if self.name in (MEAN, SESSION):
            label = "participants" if self.name == MEAN else "paired differences"
            return dot_chart(people, np.zeros(len(people)), heights, [label])
        column = [self.about["Participants"][person][self.name] for person in people]
        places = list(map(self.about["Levels"].index, column)) if groups else column
        return dot_chart(people, np.array(places, float), heights, groups)

    def methods(self, bibliography: Bibliography) -> list[Sentence]:
        """Return the sentences on how the participants' maps were made, combined and tested."""
        about, record, said = self.about, self.record, list[Sentence]()
        if self.regression:
            said += how_maps_were_made(self.regression, bibliography)
        if self.units == PERCENT:
            said.append("Weights were scaled to a percentage of their run's mean over the brain.")
        elif self.units:
            said.append("Weights were left in the units of their runs.")
        if any("Mask" in files.checksums for files in record.inputs):
            said.append("Only voxels inside each input's mask were used.")
        if size := record.resolution:
            said.append(
                f"Participants' maps were brought to the {size:g} mm grid of {record.name.space} "
                f"(TemplateFlow; {bibliography.cite(Work.CIRIC_2022)}), where necessary by linear "
                "interpolation."
            )
        sizes = ", ".join(f"{size} {name}" for name, size in about["Groups"].items())
        causes = Counter(about["LeftOut"].values())
        others = "".join(f"; {count} left out with {cause}" for cause, count in causes.items())
        covariates = ", ".join(about["Covariates"])
        return [
            *said,
            f"Each participant's {'weights' if self.units else 'effect maps'} were "
            "averaged over their runs, and entered a linear model at each voxel that over half of "
            "the participants had.",
            f"Standard errors allowed for unequal variances (HC2), and t was converted to z with "
            f"degrees of freedom from the design ({bibliography.cite(Work.BELL_2002)}).",
            *([_WORKING_VARIANCE] if sizes else []),
            f"The tested effect was {'the paired difference ' * (self.name == SESSION)}"
            f"{about['Effect']}{f', adjusted for {covariates}' * bool(covariates)} "
            f"({len(about['Participants'])} participants{f': {sizes}' * bool(sizes)}{others}; "
            f"{about['ErrorDegreesOfFreedom']:.3g} degrees of freedom).",
        ]


def read_values(
    table: Path, wanted: Collection[tuple[int, int]]
) -> dict[tuple[int, int], dict[str, float]]:
    """Return by component and cluster the value of each participant who has one."""
    values = {}
    with table.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file, delimiter="\t")
        participants = next(rows)[len(VALUES_COLUMNS) :]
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
