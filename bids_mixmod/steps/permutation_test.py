"""The corrected p values of a group test, by sign flips and TFCE.

Its inputs are the test's maps, so it is outdated whenever the test is. Its settings are the number
of permutations and the seed. Its tables are made like those of a fit.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from .. import products
from ..analysis.permutation_test import (
    meshes_of_test,
    recorded_permutations,
    write_permutation_test,
)
from ..derivatives.folder import OutputFolder
from ..derivatives.record import Record
from ..derivatives.step import Output, Result, Step, Workspace
from ..errors import Failure, InputError
from ..extensions import split_extension
from ..images.formats import open_image
from ..images.meshes import describe_meshes
from ..inputs.source import Source
from ..settings import Settings
from .group_test import GroupTest
from .images import result_on_grid


class PermutationTest(Step):
    """Corrects one test over all its voxels, signs and maps.

    `test` is the step of that test, which has the participants' maps, and `finished` its record.
    """

    kind = products.PERMUTATION_TEST
    outputs: ClassVar = {
        "p": Output(
            "{P}_stat-p_desc-{D}_statmap",
            "Permutation test: two-sided p values by sign flips and TFCE, corrected for the "
            "family-wise error over all voxels and maps of the test. 1 where there is no test.",
        ),
        "thresholded": Output(
            "{P}_desc-{D}+tfce+thresholded_statmap",
            "Permutation test: the test's z scores where the corrected p value is at most 0.05, "
            "and 0 elsewhere.",
        ),
    }

    def __init__(
        self, folder: OutputFolder, test: GroupTest, finished: Record, settings: Settings
    ) -> None:
        self._test = test
        self._finished = finished
        self._settings = settings
        self.command = f"{test.command} and --permutations"

        z_file = finished.file("maps")
        paths = {"Source": z_file, "Effect": finished.file("effect")}
        files = folder.describe({role: Source.at(p, folder.root) for role, p in paths.items()})
        recorded = recorded_permutations(settings)
        metadata: dict[str, Any] = {"Sources": [files.source], **recorded}
        fields = {
            "Source": files.source,
            "Entities": finished.name.entities,
            "Suffix": finished.name.suffix,
            "Identity": list(finished.identity),
            "Settings": recorded,
            **files.fields,
        }
        failure = None
        try:
            meshes = meshes_of_test(open_image(z_file), settings)
            if meshes:
                metadata["Meshes"] = describe_meshes(meshes)
        except InputError as error:
            failure = Failure.of(z_file, error)
        super().__init__(folder.root, test.stem, test.unit, fields, metadata)
        self.subject = self.path_of("p", split_extension(z_file.name)[1])
        self.failure = failure

    def compute(self, workspace: Workspace) -> Result:
        """Flip the signs of the maps that the test's study has read."""
        z_file = self._finished.file("maps")
        tested = self._test.maps_behind(self._finished)
        if not tested:
            raise InputError(
                f"{z_file} was made from weights in other units than they get now. Add --overwrite."
            )
        extension = split_extension(z_file.name)[1]
        files = {role: workspace.folder / f"{role}{extension}" for role in self.outputs}
        title = f"Permutations of {self._finished.sidecar['Test']}"
        progress = partial(workspace.count, title=title, unit="draw")
        about = write_permutation_test(tested, self._settings, files, progress)

        result = result_on_grid(self.record, files, open_image(z_file).grid, {})
        result.metadata |= about | {"Resolution": self._finished.sidecar["Resolution"]}
        return result


def plan_permutation_tests(
    folder: OutputFolder, tests: Sequence[GroupTest], settings: Settings
) -> list[PermutationTest]:
    """Return a step for each of the tests that has finished, if permutations are asked for."""
    steps = []
    for test in tests if settings.permutations else ():
        finished = folder.record_at(test.record.path)
        if finished and not test.failure:
            steps.append(PermutationTest(folder, test, finished, settings))
    return steps
