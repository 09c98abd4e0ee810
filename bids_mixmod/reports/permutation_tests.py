"""What a command and a page say of a permutation test: its findings, its methods and its maps."""

from collections.abc import Iterator

import numpy as np

from ..analysis.cluster_table import read_images
from ..analysis.permutation_test import reach_caution
from ..derivatives.record import Record
from ..derivatives.uris import split_uri
from ..images.classes import NOISE
from ..study.design import MEAN, SESSION
from .citations import Work
from .layers import Layer
from .paragraph import Ranged, Sentence


class Correction:
    """A finished permutation test, read from its record."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.about = record.sidecar
        self.level: float = self.about["FamilyWiseErrorRate"]
        test = record.read_upstream()
        self._test = test.sidecar if test else {}
        #: A warning if no p value could have reached the level.
        self.caution = reach_caution(self._test | self.about) if test else ""
        columns = (self.about[key] for key in ("SmallestP", "VoxelsPositive", "VoxelsNegative"))
        #: For each map, its smallest p value and the voxels of each sign that reach the level.
        self.maps = [
            {"smallest_p": p, "n_positive": positive, "n_negative": negative}
            for p, positive, negative in zip(*columns, strict=True)
        ]

    @property
    def finding(self) -> str:
        """What it has found, in a few words."""
        counts = [found["n_positive"] + found["n_negative"] for found in self.maps]
        if not any(counts):
            return (
                f"none reaches {self.level:g}; the smallest is {min(self.about['SmallestP']):.3g}"
            )
        text = f"voxels that reach {self.level:g}: {sum(counts):,}"
        return (
            f"{text}, in {np.count_nonzero(counts)} of {len(counts)} maps" if counts[1:] else text
        )

    def layers(self) -> Iterator[Layer]:
        """Yield each thresholded map, as it is drawn. The test's z map says what was tested."""
        z_file = self.record.path.with_name(split_uri(self.record.source)[1].name)
        files = {"thresholded": self.record.file("thresholded"), "z": z_file}
        for images in read_images(files):
            labels = np.maximum(images["labels"], NOISE * (images["z"] != 0)).astype(np.uint8)
            yield Layer(labels, images["thresholded"], leads=True)

    def methods(self) -> list[Sentence]:
        """Return the sentences on how the p values were made."""
        about, powers = self.about, self.about["TFCE"]
        if about["AllSignFlips"]:
            flips = Ranged("All {} distinct sign flips were used.", [about["SignFlips"] + 1])
        else:
            flips = Ranged(
                f"There were {{}} random sign flips (seed {about['Seed']}).", [about["SignFlips"]]
            )
        touch = "a face, or vertices that share an edge" if "Meshes" in about else "a face"
        family = "voxels and maps" if self.maps[1:] else "voxels"
        residuals = []
        if self._test.get("Covariates") or self._test.get("Test") not in (MEAN, SESSION):
            residuals.append(
                "The flips were of the residuals of the model without the tested effect (a wild "
                f"bootstrap; {Work.DAVIDSON_2008}), in which participants were "
                "weighted by the inverse of their variance over the map."
            )
        return [
            "Separately, family-wise corrected p values came from flipping participants' signs.",
            *residuals,
            flips,
            "Each ordinary least-squares t map was converted to z, values under "
            f"|z| = {powers['LowestZ']:g} were set to zero, and the map was scored by "
            f"threshold-free cluster enhancement (TFCE; {Work.SMITH_2009}; "
            f"E = {powers['E']:g}, H = {powers['H']:g}, over voxels that share {touch}).",
            f"Scores were compared with each flip's maximum over both signs and all {family} of "
            f"the test, and taken as significant at a corrected p ≤ {self.level:g}.",
        ]
