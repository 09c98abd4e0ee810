"""Nipype interfaces."""

import os

# Nipype otherwise contacts a telemetry server whenever an interface is first made.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from .dual_regression import DualRegression
from .ica import ICA
from .mixture import BGGM, BGIM, GGM, GIM, MELODICMixture
from .resample import ResampleToMNI
from .sink import DerivativesSink

__all__ = [
    "BGGM",
    "BGIM",
    "GGM",
    "GIM",
    "ICA",
    "DerivativesSink",
    "DualRegression",
    "MELODICMixture",
    "ResampleToMNI",
]
