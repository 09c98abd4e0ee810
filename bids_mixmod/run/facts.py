"""What an input's own files decide about its result. The sidecars say it, and doubts are told."""

import logging
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ..analysis.confounds import chosen_columns, matching_columns, non_steady_volumes
from ..analysis.group_maps import GroupMaps
from ..errors import InputError
from ..images.alignment import align
from ..images.formats import open_dense, open_image, open_maps, open_volumes
from ..images.geometry import stated_unit
from ..images.maps import Maps
from ..images.meshes import anatomical_meshes, describe_meshes, meshes_for
from ..images.templates import template_grid
from ..inputs.atlases import Atlases
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..inputs.timing import repetition_time
from ..options import Options

LOGGER = logging.getLogger(__name__)


class Findings(NamedTuple):
    """Of one input."""

    facts: dict[str, Any]  #: those that are out of the ordinary
    meshes: tuple[Path, ...]
    atlas: Path | None


class Examiner:
    """Reads headers and tables, and no BOLD data. See `results.settings.FACTS`."""

    def __init__(self, options: Options, atlases: Atlases, warn: Callable[[str], None]) -> None:
        self._options, self._atlases, self._warn = options, atlases, warn
        self._sidecars = Sidecars(quiet=True)
        self._columns: set[str] = set()
        self._has_read_a_table = False

    @cached_property
    def group_maps(self) -> GroupMaps | None:
        """Those of the run, read once."""
        if self._options.group_maps is None:
            return None
        maps = GroupMaps(self._options.group_maps)
        if maps.codes:
            text = "%s is an atlas: each of its %d labels gives one map."
            LOGGER.info(text, self._options.group_maps.name, len(maps.codes))
        return maps

    def examine(self, source: Source, resolution: float | None) -> Findings:
        """Return what one input's files decide, or raise an InputError."""
        options = self._options
        opener = open_maps if resolution is None else open_volumes
        image = (open_dense if options.reads_runs else opener)(source.path)
        partners: dict[str, Maps] = {"Mask": open_image(source.mask.path)} if source.mask else {}
        if self.group_maps:
            partners["GroupMaps"] = self.group_maps.image
        warnings = {role: align(partner, image).warning for role, partner in partners.items()}
        facts: dict[str, Any] = {"MatchedByVoxel": [role for role in warnings if warnings[role]]}
        if resolution is not None:
            grid = template_grid(str(source.name.space.name), resolution)
            warnings["Template"] = align(image, grid).warning
            facts["ResampledByVoxel"] = bool(warnings["Template"])
        for warning in filter(None, warnings.values()):
            self._warn(warning)
        self._compare_spaces(source)
        units = {role: self._unit(maps) for role, maps in ({"Source": image} | partners).items()}
        facts["SpatialUnits"] = {role: unit for role, unit in units.items() if unit != "mm"}
        if self.group_maps:
            facts["AtlasLabels"] = self.group_maps.codes
        if options.reads_runs:
            facts |= self._of_table(source, image.count)
            if options.high_pass:
                facts["RepetitionTime"] = self._repetition_time(source.path)
        needed = bool(options.min_cluster_size)
        meshes = (
            anatomical_meshes(image, options.meshes, needed) if options.meshes or needed else {}
        )
        # The spatial model makes do with a sphere.
        meshes = meshes_for(image, options.meshes) if options.spatial else meshes
        facts["Meshes"] = describe_meshes(meshes) if options.spatial or needed else {}
        return Findings(
            {key: fact for key, fact in facts.items() if fact},
            tuple(meshes.values()),
            self._atlases.of(source.name, image),
        )

    def warn_of_unmatched_patterns(self) -> None:
        """A pattern that matches nothing in any run is probably mistyped."""
        for entry in self._options.confounds if self._has_read_a_table else ():
            if not matching_columns(list(self._columns), entry):
                LOGGER.warning("--confounds %s matches no column of any run.", entry)

    def _compare_spaces(self, source: Source) -> None:
        """Headers cannot tell one template from another, so only names can doubt a --mask."""
        if source.mask and all("space" in file.name.entities for file in (source, source.mask)):
            own, other = source.name.space, source.mask.name.space
            if not own.agrees_with(other):
                self._warn(
                    f"{source.path} is in {own}, and its mask {source.mask.path} in {other}. "
                    "Nothing is warped between spaces: give a mask in the map's."
                )

    def _unit(self, maps: Maps) -> str:
        if maps.grid is None:
            return "mm"
        if (stated := stated_unit(maps.grid.header)) != maps.grid.unit:
            self._warn(
                f"The header of {maps.path} gives the unit {stated}, in which no brain has that "
                "size. It is read in millimetres."
            )
        return maps.grid.unit

    def _of_table(self, source: Source, n_volumes: int) -> dict[str, Any]:
        wanted = self._options.confounds
        if source.confounds is None:
            if wanted:
                remedy = "Add fMRIPrep's folder to --derivatives, restore the table"
                remedy = remedy if source.plain is None else "Put one of that name beside it"
                raise InputError(
                    f"{source.path} has no desc-confounds_timeseries.tsv table. {remedy}, or leave "
                    "--confounds out."
                )
            return {}
        columns = chosen_columns(source.confounds.path, wanted)
        self._columns.update(columns)
        self._has_read_a_table = True
        if left_out := [k + 1 for k in non_steady_volumes(source.confounds.path, n_volumes)]:
            text = "%s: volumes left out as not steady: %s."
            LOGGER.info(text, source.path.name, ", ".join(map(str, left_out)))
        are_as_given = columns == list(wanted)
        return {"NonSteadyStateVolumes": left_out, "ConfoundColumns": not are_as_given and columns}

    def _repetition_time(self, path: Path) -> float:
        seconds, is_doubtful = repetition_time(path, self._sidecars)
        if is_doubtful:
            self._warn(
                f"--high-pass takes the repetition time of {path} from its header: 1 s, which "
                "programs also write when they do not know it. Give RepetitionTime in a sidecar."
            )
        return seconds
