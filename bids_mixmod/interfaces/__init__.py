"""Nipype interfaces."""

import os

# Nipype otherwise contacts a telemetry server whenever an interface is first made.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from .group_tests import GroupTest
from .mixture import BGGM, BGIM, GGM, GIM, MELODICMixture
from .resample import ResampleToMNI
from .runs import ICA, DualRegression
from .sink import DerivativesSink

__all__ = [
    "BGGM",
    "BGIM",
    "GGM",
    "GIM",
    "ICA",
    "DerivativesSink",
    "DualRegression",
    "GroupTest",
    "MELODICMixture",
    "ResampleToMNI",
]
