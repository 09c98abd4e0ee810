"""The table of each participant's value in each cluster of a group test."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from ..analysis import cluster_table
from ..analysis.group_tests import VALUES_COLUMNS, cluster_means
from ..derivatives.folder import OutputFolder
from ..derivatives.record import Record
from ..derivatives.review import Status
from ..derivatives.step import Output, Result, Workspace
from ..derivatives.uris import output_uri
from ..files import digest
from ..images.formats import open_image
from ..products import GROUP_TEST
from ..reports.problems import shown_results
from ..tables import MISSING, guarded, table_writer
from .cluster_table import ClusterTable
from .group_test import GroupTest
from .planning.table_step import TableStep

#: The images that the clusters are found in.
_ROLES = ("labels", "thresholded")


class ClusterValues(TableStep):
    """Reads out the participants' maps in the clusters of a test's fit or permutation test.

    `test` and `clusters` are the records of that test and of the fit's table of clusters. To run,
    it needs the step of the test, which has the maps, and the `meshes` of any surfaces.
    """

    kind = "table of values"
    outputs: ClassVar = {
        "table": Output(
            "{P}_values",
            "One row for each cluster, and a column for each participant with their mean over its "
            "voxels; with a difference, their difference. They have the units of the test's "
            "effect, and covariates are not removed. The clusters were chosen for their effect, so "
            "these values overstate it, and are not to be tested again.",
        )
    }
    test_step: GroupTest
    meshes: Sequence[Path] = ()

    def __init__(self, root: Path, fit: Record, test: Record, clusters: Record) -> None:
        self._test = test
        self._listed_meshes = clusters.sidecar.get("Meshes")
        code = digest([test.fingerprint, clusters.digest, self._listed_meshes])
        metadata = {"Sources": [output_uri(root, clusters.file("table"))]}
        super().__init__(root, fit.unit, fit, code, metadata)

    @classmethod
    def of(
        cls, folder: OutputFolder, fit: Record, clusters: Record | None
    ) -> "ClusterValues | None":
        """Return the step for a fit, if that is a test's and has its table of `clusters`."""
        test = folder.upstream_of(fit)
        if clusters and test and test.kind == GROUP_TEST:
            return cls(folder.root, fit, test, clusters)
        return None

    def compute(self, workspace: Workspace) -> Result | None:
        """Write the table, unless it would not agree with the stored test or its clusters."""
        files = {role: self.fit.file(role) for role in _ROLES if role in self.fit.roles}
        clusters = cluster_table.ClusterTable(open_image(files["thresholded"]), None, self.meshes)
        if clusters.about.get("Meshes") != self._listed_meshes:
            return None
        tested = self.test_step.maps_behind(self._test)
        if not tested:
            return None

        maps, participants = tested.maps, tested.participants
        table = workspace.folder / "values.tsv"
        # One pattern for a whole row is five times as fast as a call for each of millions of cells.
        pattern = "%d\t%d" + "\t%.7g" * len(participants)
        with table_writer(table, [*VALUES_COLUMNS, *map(guarded, participants)]) as write:
            for index, images in enumerate(cluster_table.read_images(files)):
                numbers = clusters.numbers(images["labels"], images["thresholded"])
                means = cluster_means(maps, participants, index, numbers)
                for number, values in enumerate(means, start=1):
                    row = pattern % (index + 1, number, *values.tolist())
                    write([[row.replace("nan", MISSING)]])
        return Result({"table": table}, columns=VALUES_COLUMNS)


def plan_cluster_values(
    folder: OutputFolder, status: Status, tests: Sequence[GroupTest], meshes: Sequence[Path]
) -> list[ClusterValues]:
    """Return a step for each current result that thresholds the z maps of these tests."""
    by_record = {test.record.path: test for test in tests if not test.failure}
    steps = []
    for fit in shown_results(status):
        if fit.upstream not in by_record:
            continue
        clusters = ClusterTable(folder.root, status.unit, fit).current(folder)
        step = ClusterValues.of(folder, fit, clusters)
        if step:
            step.test_step = by_record[fit.upstream]
            step.meshes = meshes
            steps.append(step)
    return steps
