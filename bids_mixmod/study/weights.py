"""Bringing the dual regression weights of a group test to a common scale.

Weights are in the units of their BOLD run, which the scanner's gain multiplies. Left so, a group or
a session whose runs are merely brighter differs in every network. So each run's weights are tested
as a percentage of that run's mean.
"""

import logging
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.cleaning import CleanRun
from ..analysis.dual_regression import RUN_MEAN_NOTE
from ..analysis.participant_maps import Files, MapFile
from ..errors import InputError, listed
from ..images.formats import open_maps
from ..images.masking import has_data
from ..inputs.source import Source
from ..settings import Settings
from .design import MEAN, Design

LOGGER = logging.getLogger(__name__)
#: The sidecar keys of a test of weights.
UNITS, _WITHOUT_MEAN, _SPREAD_RATIO = "EffectUnits", "WeightsWithoutRunMean", "SpreadRatio"
PERCENT, OWN_UNITS = "percent of the run's mean", "the run's own units"
#: The runs' spread goes with the tested column from this |z|, if it also differs by this factor.
_SPREAD_Z, _LEAST_SPREAD_RATIO = 1.96, 1.05
#: A warning names this many files.
_NAMED = 3


class ScaledFiles(NamedTuple):
    """The files of one test by participant, each with its scale, and the sidecar keys on that."""

    files: dict[str, Files]
    about: dict[str, Any]  #: empty unless the files hold weights


class RunScales:
    """Finds the mean and the spread of the BOLD run behind each file of weights, once.

    The weights' header has the mean, except in those of earlier releases. `runs` has the BOLD runs
    that are at hand, by the paths of their weights, and those are then read, by way of `work_dir`.
    """

    def __init__(self, runs: Mapping[Path, Source], work_dir: Path) -> None:
        self._runs, self._work_dir = runs, work_dir
        self.mean = cache(self._read_mean)
        self.log_spread = cache(_log_spread)

    def _read_mean(self, weights: Path) -> float | None:
        """Return the mean of a file's run, or None if the run has lost its mean or is gone."""
        note = open_maps(weights).notes[0]
        if RUN_MEAN_NOTE in note:
            mean = note[RUN_MEAN_NOTE]
            return mean if isinstance(mean, float) and 0 < mean < math.inf else None
        run = self._runs.get(weights)
        if run is None:
            return None
        LOGGER.info("Reading %s for its mean.", run.path.name)
        mask = run.mask.path if run.mask else None
        table = run.confounds.path if run.confounds else None
        try:
            return CleanRun(run.path, Settings(), mask, table, folder=self._work_dir).mean
        except InputError as error:  # As when git-annex has dropped its content.
            LOGGER.info("%s", error)
            return None


def on_common_scale(design: Design, scales: RunScales) -> ScaledFiles:
    """Return the files of a test, to be read as percentages if they hold weights.

    If the mean of any run is not known, all weights keep their units, since a mix of percentages
    and other units would be worse.
    """
    if design.is_of_stack or not _holds_weights(design.sources[0]):
        return ScaledFiles(design.files, {})
    without_mean = [source.path.name for source in design.sources if not scales.mean(source.path)]
    if without_mean:
        return ScaledFiles(design.files, {UNITS: OWN_UNITS, _WITHOUT_MEAN: without_mean})

    def in_percent(file: MapFile) -> MapFile:
        return file._replace(scale=100 / (scales.mean(file.path) or math.nan))

    files: dict[str, Files] = {
        participant: [[in_percent(file) for file in side] for side in sides]
        for participant, sides in design.files.items()
    }
    return ScaledFiles(files, {UNITS: PERCENT})


def spread_ratio(design: Design, about: Mapping[str, Any], scales: RunScales) -> dict[str, Any]:
    """Return the sidecar key on the runs' spread, if weights have to keep their own units.

    `about` is that of the test's `ScaledFiles`.
    """
    return {_SPREAD_RATIO: _spread_ratio(design, scales)} if _WITHOUT_MEAN in about else {}


def weight_cautions(sidecar: Mapping[str, Any]) -> list[str]:
    """Return what the reader of a test of weights must be told, given the test's sidecar."""
    test, cautions = sidecar["Test"], []
    if test == MEAN and "Difference" not in sidecar:
        cautions.append(
            "The test of mean is circular on dual regression weights, and no evidence for a "
            "network: each time course is made from its group map's voxels, so even a made-up map "
            "comes back."
        )
    if names := sidecar.get(_WITHOUT_MEAN):
        cautions.append(
            f"The scale of the weights is not known for {listed(names, _NAMED)}: "
            "their runs have lost their mean, or an earlier release made them and their runs are "
            "not at hand. So all weights are tested in their own units, where a difference in the "
            "scanner's gain passes for an effect. Unless the runs had one scale already, repeat "
            "the dual regression on runs that have their mean."
        )
    if ratio := sidecar.get(_SPREAD_RATIO):
        cautions.append(
            f"The runs' spread goes with {test}: it differs by a factor of {ratio:.2f} "
            f"({sidecar['Effect']}). That alone makes whole networks differ, so do not trust this "
            "test until the runs are on a common scale."
        )
    return cautions


def _holds_weights(source: Source) -> bool:
    """Tell whether a file holds the weights of our dual regression, by its name or its header."""
    if source.name.suffix == "weights" or "dualreg" in source.name.entities.get("desc", ""):
        return True
    return RUN_MEAN_NOTE in open_maps(source.path).notes[0]


def _spread_ratio(design: Design, scales: RunScales) -> float | None:
    """Return the factor by which the runs' spread changes over the tested column, if it does.

    The spreads' logarithms are tested as the maps are, with the same covariates and pairs.
    """
    if design.test == MEAN and not design.difference:
        return None
    log_spreads = []
    for sides in design.files.values():
        by_side = [np.mean([scales.log_spread(file.path) for file in side]) for side in sides]
        log_spreads.append(by_side[1] - by_side[0] if design.difference else by_side[0])
    effect, _, z = design.model.test(np.array(log_spreads)[:, None])
    log_ratio = float(effect[0]) * design.span
    if abs(z[0]) < _SPREAD_Z or abs(log_ratio) < math.log(_LEAST_SPREAD_RATIO):
        return None
    return round(math.exp(log_ratio), 3)


def _log_spread(weights: Path) -> float:
    """Return the logarithm of a file's typical weight.

    Most voxels lie outside any one network, so their median size follows the run's noise.
    """
    sizes = (np.abs(values[has_data(values)]) for values in open_maps(weights))
    logarithms = [math.log(np.median(size)) for size in sizes if size.size]
    return float(np.mean(logarithms)) if logarithms else 0.0
