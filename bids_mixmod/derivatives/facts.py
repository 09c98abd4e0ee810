"""Reading what an input's own files decide about its result, and warning where that is doubtful."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from ..analysis.confounds import chosen_columns, non_steady_volumes
from ..analysis.group_maps import GroupMaps
from ..errors import InputError
from ..images.alignment import align
from ..images.formats import open_dense, open_image, open_maps, open_volumes
from ..images.geometry import stated_unit
from ..images.maps import Maps
from ..images.mesh_choice import anatomical_meshes, mesh_warning, meshes_for, smoothing_meshes
from ..images.meshes import describe_meshes
from ..images.templates import template_grid
from ..inputs.guides import require_same_place
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..inputs.timing import time_for_filter
from ..settings import Settings

LOGGER = logging.getLogger(__name__)
Warn = Callable[[str], object]


def read_facts(
    source: Source,
    settings: Settings,
    opened: Mapping[Any, GroupMaps],
    sidecars: Sidecars,
    warn: Warn,
) -> tuple[Maps, dict[str, Any]]:
    """Open an input, and return it with its `records.FACTS`, or raise an InputError.

    Only headers and tables are read, and no BOLD data. `opened` has the group maps and the guide,
    by path.
    """
    group_maps, guide = opened.get(settings.group_maps), opened.get(settings.guide)
    opener = open_maps if settings.resolution is None else open_volumes
    image = (open_dense if settings.reads_runs else opener)(source.path)
    partners: dict[str, Maps] = {"Mask": open_image(source.mask.path)} if source.mask else {}
    partners |= {"GroupMaps": group_maps.image} if group_maps else {}
    warnings = {role: align(partner, image).warning for role, partner in partners.items()}
    facts: dict[str, Any] = {"MatchedByVoxel": image.grid and list(filter(warnings.get, warnings))}
    if settings.resolution is not None:
        grid = template_grid(str(source.name.space.name), settings.resolution)
        warnings["Template"] = align(image, grid).warning
        facts["ResampledByVoxel"] = bool(warnings["Template"])
    if guide and guide is not group_maps:
        warnings["Guide"] = require_same_place(guide.image, source.name, image)
        if not settings.ica:
            guide.require_count(len(group_maps.labels) if group_maps else image.count, source.path)
    warnings["Mask's space"] = _mask_in_other_space(source) if image.grid else None
    warnings["Mesh"] = mesh_warning(image, settings.meshes)
    for warning in filter(None, warnings.values()):
        warn(warning)
    units = {role: _unit(maps, warn) for role, maps in ({"Source": image} | partners).items()}
    facts["SpatialUnits"] = {role: unit for role, unit in units.items() if unit != "mm"}
    facts["AtlasLabels"] = group_maps and group_maps.codes
    facts |= (
        _run_facts(source, image.count, settings, sidecars, warn) if settings.reads_runs else {}
    )
    if settings.smooth:
        facts["SmoothingMeshes"] = describe_meshes(smoothing_meshes(image, settings.meshes))
    if settings.meshes or settings.needs_anatomical_mesh:
        meshes = anatomical_meshes(image, settings.meshes, settings.needs_anatomical_mesh)
        facts["Meshes"] = settings.needs_anatomical_mesh and describe_meshes(meshes)
    if settings.spatial:  # It makes do with a sphere.
        facts["Meshes"] = describe_meshes(meshes_for(image, settings.meshes))
    return image, {key: fact for key, fact in facts.items() if fact}


def _mask_in_other_space(source: Source) -> str | None:
    """Return a warning if a mask's name gives another space. Headers cannot tell."""
    if not source.mask or any("space" not in file.name.entities for file in (source, source.mask)):
        return None
    own, other = source.name.space, source.mask.name.space
    warning = (
        f"{source.path} is in {own}, and its mask {source.mask.path} in {other}. "
        "Nothing is warped between spaces: give a mask in the map's."
    )
    return None if own.agrees_with(other) else warning


def _unit(maps: Maps, warn: Warn) -> str:
    if maps.grid and (stated := stated_unit(maps.grid.header)) != maps.grid.unit:
        warn(
            f"The header of {maps.path} gives the unit {stated}, in which no brain has that "
            "size. It is read in millimetres."
        )
    return maps.grid.unit if maps.grid else "mm"


def _run_facts(
    run: Source, n_volumes: int, settings: Settings, sidecars: Sidecars, warn: Warn
) -> dict[str, Any]:
    """Return what a BOLD run's confounds table and sidecars decide."""
    facts: dict[str, Any] = {}
    if run.confounds:
        columns = chosen_columns(run.confounds.path, settings.confounds)
        if left_out := [k + 1 for k in non_steady_volumes(run.confounds.path, n_volumes)]:
            text = "%s: volumes left out as not steady: %s."
            LOGGER.info(text, run.path.name, ", ".join(map(str, left_out)))
        facts["NonSteadyStateVolumes"] = left_out
        facts["ConfoundColumns"] = columns != list(settings.confounds) and columns
    elif settings.confounds:
        remedy = "Add fMRIPrep's folder to --derivatives, restore the table"
        raise InputError(
            f"{run.path} has no desc-confounds_timeseries.tsv table. "
            f"{remedy if run.plain is None else 'Put one of that name beside it'}, or leave "
            "--confounds out."
        )
    time = time_for_filter(run.path, settings, sidecars)
    if time and time.is_doubtful:
        warn(
            f"The filter takes the repetition time of {run.path} from its header: 1 s, which "
            "programs also write when they do not know it. Give RepetitionTime in a sidecar."
        )
    return facts | {"RepetitionTime": time and time.seconds}
