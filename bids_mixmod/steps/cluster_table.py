"""The table of clusters of a fit, or of a permutation test.

A new fit brings its table along. This step makes any other, restores a lost one, and gives a
stored one the region names, surfaces, guarantee or effect sizes that it lacks.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from ..analysis.cluster_table import EFFECT, GUARANTEE, ROLES, P, columns_of_table
from ..analysis.regions import read_atlas
from ..analysis.table_renewal import tabulate
from ..analysis.unresampled import Original, Resampling
from ..derivatives.comparison import URI_SETTINGS
from ..derivatives.folder import OutputFolder
from ..derivatives.record import Record
from ..derivatives.review import Status
from ..derivatives.step import Output, Result, Workspace
from ..derivatives.uris import output_uri
from ..errors import Failure, InputError, many_warnings
from ..files import digest
from ..images.formats import open_image, open_maps
from ..images.mesh_choice import anatomical_meshes
from ..images.meshes import describe_meshes
from ..images.resample import INTERPOLATION, LINEAR
from ..inputs.atlases import Atlases
from ..inputs.statistic import statistics_in
from ..products import TESTS_PAGE
from ..reports.problems import shown_results
from ..settings import Settings
from .planning.table_step import TableStep

#: The sidecar key that lists the surfaces whose clusters the table lacks.
NO_MESH = "SurfacesWithoutMesh"
#: The sidecar key of a table that has never had its input at hand, and so has no guarantee.
_WITHOUT_INPUT = "MadeWithoutInput"


class ClusterTable(TableStep):
    """Lists the clusters of a finished result. Call `prepare` before it runs."""

    kind = "table of clusters"
    outputs: ClassVar = {
        "table": Output(
            "{P}_clusters",
            "One row for each cluster of active voxels, by component and then by size.",
        )
    }
    memory_mb = 500

    def __init__(self, root: Path, unit: str, fit: Record) -> None:
        settings = {key: value for key, value in fit.settings.items() if key not in URI_SETTINGS}
        self._images = images_of(fit)
        metadata = {
            "Sources": [output_uri(root, path) for path in self._images.values()],
            "Resolution": fit.sidecar["Resolution"],
            **settings,
        }
        super().__init__(root, unit, fit, digest([fit.checksums, settings, fit.version]), metadata)
        self.subject = next(iter(self._images.values()))
        self._current: Record | None = None
        self._can_gain = False
        self._source: Path | None = None
        self._mask: Path | None = None
        self._atlas: Path | None = None
        self._meshes: Sequence[Path] = ()

    def prepare(
        self,
        folder: OutputFolder,
        settings: Settings,
        atlases: Atlases,
        warn: Callable[[str], None],
    ) -> bool:
        """Find what the table would be made from, and whether the stored one would gain by that.

        Returns False if the stored table is whole, and the options have nothing to add.
        """
        self._current = self.current(folder)
        self._source, self._mask = _fitted_files(folder, self.fit)
        self._meshes = settings.meshes
        stored = self._current.sidecar if self._current else {}
        if settings.reports_only:
            has_found_input = bool(self._source) and _WITHOUT_INPUT in stored
            self._can_gain = has_found_input or not self._columns.keys() <= stored.keys()
        is_wanted = not stored or self._can_gain
        if not (is_wanted or settings.atlas or settings.meshes or NO_MESH in stored):
            return False

        maps = open_image(self.subject)
        atlas = atlases.of(self.fit.name, maps)
        if atlas:
            self._atlas = atlas.maps.path
            self._can_gain |= stored.get("Atlas") != atlas.described
        mesh_files = anatomical_meshes(maps, settings.meshes)
        meshes, stored_meshes = describe_meshes(mesh_files), stored.get("Meshes", {})
        self._can_gain |= not meshes.items() <= stored_meshes.items()
        for structure, mesh in stored_meshes.items():
            # A mesh that the user once gave is not replaced by a template's.
            is_lost = (
                meshes.get(structure) != mesh and mesh_files.get(structure) not in self._meshes
            )
            if is_lost and self._can_gain:
                table = self.path_of("table", ".tsv")
                warn(f"{table} is left as it is. Give --mesh {mesh['Name']} again.")
                self._can_gain = False
        return True

    def adds_to(self, earlier: Record) -> bool:
        """Tell whether it would give the stored table names, a surface or a column."""
        return self._can_gain

    def compute(self, workspace: Workspace) -> Result:
        """List the clusters from the fit's images, and keep what only the stored table knows."""
        table = workspace.folder / "clusters.tsv"
        originals = originals_of(self.subject, self._source, self._mask, self.fit.sidecar)
        regions = read_atlas(self._atlas) if self._atlas else None
        stored_table = self._current.file("table") if self._current else None
        about = tabulate(self._files, table, originals, regions, self._meshes, stored_table)

        stored = self._current.sidecar if self._current else {}
        # The earlier names stay, but a surface that is listed for the first time has none.
        if "Atlas" in stored and about.get(NO_MESH) == stored.get(NO_MESH):
            about.setdefault("Atlas", stored["Atlas"])
        if not self._source and (GUARANTEE not in stored or _WITHOUT_INPUT in stored):
            about[_WITHOUT_INPUT] = True
        return self.result_of(table, about)

    def result_of(self, table: Path, about: dict[str, Any]) -> Result:
        """Return the result for a written table. `about` says how that was made."""
        return Result({"table": table}, about, columns=self._columns)

    @property
    def _columns(self) -> dict[str, str]:
        return columns_of_table(self._files)

    @cached_property
    def _files(self) -> dict[str, Path]:
        """The result's own images, and the effect map of any group test behind it."""
        effect_file = effect_file_of(self.fit)
        return self._images | {EFFECT: effect_file} if effect_file else self._images


def images_of(result: Record) -> dict[str, Path]:
    """Return by role the images of a fit or a permutation test that its clusters are found in."""
    return {role: result.file(role) for role in (*ROLES, P) if role in result.roles}


def effect_file_of(fit: Record) -> Path | None:
    """Return the effect map of the group test whose z maps a result is of, if it is of one."""
    test = fit.read_upstream() if fit.unit == TESTS_PAGE else None
    return _if_file(test.file("effect")) if test else None


def plan_cluster_tables(
    folder: OutputFolder, statuses: Sequence[Status], settings: Settings, atlases: Atlases
) -> list[ClusterTable]:
    """Return a step for the table of each result that the pages of these units show."""
    # Repeating a command leaves the results of version 0.1 exactly as they are.
    takes_format_1 = settings.reports_only or settings.atlas or settings.meshes
    tables = []
    with many_warnings() as warn:
        for status in statuses:
            for fit in shown_results(status):
                if fit.format_version == 1 and not takes_format_1:
                    continue
                table = ClusterTable(folder.root, status.unit, fit)
                try:
                    if table.prepare(folder, settings, atlases, warn):
                        tables.append(table)
                except InputError as error:
                    table.failure = Failure.of(table.subject, error)
                    tables.append(table)
    return tables


def originals_of(
    labels: Path, source: Path | None, mask: Path | None, recorded: Mapping[str, Any]
) -> Iterator[Original]:
    """Yield the maps that a result was fitted to, or none if its `source` is not at hand.

    `recorded` has the result's settings and its interpolation, by their sidecar keys.
    """
    if not source:
        return
    maps = open_maps(source)
    choices = recorded.get("Statistic", "auto"), recorded.get("DegreesOfFreedom")
    resampling = Resampling(maps, open_image(labels), recorded.get(INTERPOLATION, LINEAR))
    yield from resampling.originals(mask, statistics_in(maps, *choices))


def _fitted_files(folder: OutputFolder, fit: Record) -> tuple[Path | None, Path | None]:
    """Return the maps that a result was fitted to and their mask, where those can be read."""
    if fit.derived_maps:
        return _if_file(fit.derived_maps), None
    mask = folder.links.found(fit.uris["Mask"]) if "Mask" in fit.uris else None
    return _if_file(folder.links.found(fit.source)), _if_file(mask)


def _if_file(path: Path | None) -> Path | None:
    return path if path and path.is_file() else None
