"""Reading what an input's files decide about its result, and warning where that is doubtful."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from ...analysis.confounds import chosen_columns, non_steady_volumes
from ...analysis.group_maps import GroupMaps
from ...errors import InputError
from ...images.alignment import align
from ...images.formats import open_dense, open_image, open_maps, open_volumes
from ...images.geometry import stated_unit
from ...images.maps import Maps
from ...images.mesh_choice import anatomical_meshes, mesh_warning, meshes_for, smoothing_meshes
from ...images.meshes import describe_meshes
from ...images.templates import template_grid
from ...inputs.guides import require_same_place
from ...inputs.sidecars import Sidecars
from ...inputs.source import Source
from ...inputs.timing import time_for_filter
from ...settings import Settings

LOGGER = logging.getLogger(__name__)
Warn = Callable[[str], object]


def read_facts(
    source: Source,
    settings: Settings,
    opened: Mapping[Any, GroupMaps],
    sidecars: Sidecars,
    warn: Warn,
) -> tuple[Maps, dict[str, Any]]:
    """Open an input, and return it with its `record.FACTS`, or raise an InputError.

    Only headers and tables are read, and no BOLD data. `opened` has the group maps and the guide,
    by path.
    """
    group_maps = opened.get(settings.group_maps)
    guide = opened.get(settings.guide)
    image = _open(source, settings)
    partners: dict[str, Maps] = {}
    if source.mask:
        partners["Mask"] = open_image(source.mask.path)
    if group_maps:
        partners["GroupMaps"] = group_maps.image

    facts: dict[str, Any] = {}
    warnings = {role: align(partner, image).warning for role, partner in partners.items()}
    if image.grid:
        facts["MatchedByVoxel"] = [role for role in partners if warnings[role]]
    if settings.resolution is not None:
        grid = template_grid(str(source.name.space.name), settings.resolution)
        warnings["Template"] = align(image, grid).warning
        facts["ResampledByVoxel"] = bool(warnings["Template"])
    if guide and guide is not group_maps:
        warnings["Guide"] = require_same_place(guide.image, source.name, image)
        if not settings.ica:
            guide.require_count(len(group_maps.labels) if group_maps else image.count, source.path)
    if image.grid:
        warnings["Mask's space"] = _mask_in_other_space(source)
    warnings["Mesh"] = mesh_warning(image, settings.meshes)
    for warning in filter(None, warnings.values()):
        warn(warning)

    units = {role: _unit(maps, warn) for role, maps in ({"Source": image} | partners).items()}
    facts["SpatialUnits"] = {role: unit for role, unit in units.items() if unit != "mm"}
    if group_maps:
        facts["AtlasLabels"] = group_maps.codes
    if settings.reads_runs:
        facts |= _run_facts(source, image.count, settings, sidecars, warn)
    facts |= _mesh_facts(image, settings)
    return image, {key: fact for key, fact in facts.items() if fact}


def _open(source: Source, settings: Settings) -> Maps:
    """Open an input, and refuse a format that the settings cannot take."""
    if settings.reads_runs:
        return open_dense(source.path)
    if settings.resolution is None:
        return open_maps(source.path)
    return open_volumes(source.path)


def _mask_in_other_space(source: Source) -> str | None:
    """Return a warning if a mask's name gives another space. Headers cannot tell."""
    mask = source.mask
    if not mask or "space" not in source.name.entities or "space" not in mask.name.entities:
        return None
    if source.name.space.agrees_with(mask.name.space):
        return None
    return (
        f"{source.path} is in {source.name.space}, and its mask {mask.path} in {mask.name.space}. "
        "Nothing is warped between spaces: give a mask in the map's."
    )


def _unit(maps: Maps, warn: Warn) -> str:
    """Return the unit of length that an image is read in. Warn if its header gives another."""
    if not maps.grid:
        return "mm"
    stated = stated_unit(maps.grid.header)
    if stated != maps.grid.unit:
        warn(
            f"The header of {maps.path} gives the unit {stated}, in which no brain has that "
            "size. It is read in millimetres."
        )
    return maps.grid.unit


def _mesh_facts(image: Maps, settings: Settings) -> dict[str, Any]:
    """Return the meshes that smoothing and the fit of a surface depend on."""
    facts = {}
    if settings.smooth:
        facts["SmoothingMeshes"] = describe_meshes(smoothing_meshes(image, settings.meshes))
    if settings.meshes or settings.needs_anatomical_mesh:
        # This also refuses a mesh that was given and does not suit.
        meshes = anatomical_meshes(image, settings.meshes, settings.needs_anatomical_mesh)
        if settings.needs_anatomical_mesh:
            facts["Meshes"] = describe_meshes(meshes)
    if settings.spatial:  # It makes do with a sphere.
        facts["Meshes"] = describe_meshes(meshes_for(image, settings.meshes))
    return facts


def _run_facts(
    run: Source, n_volumes: int, settings: Settings, sidecars: Sidecars, warn: Warn
) -> dict[str, Any]:
    """Return what a BOLD run's confounds table and sidecars decide."""
    facts: dict[str, Any] = {}
    if run.confounds:
        columns = chosen_columns(run.confounds.path, settings.confounds)
        left_out = [index + 1 for index in non_steady_volumes(run.confounds.path, n_volumes)]
        if left_out:
            text = "%s: volumes left out as not steady: %s."
            LOGGER.info(text, run.path.name, ", ".join(map(str, left_out)))
        facts["NonSteadyStateVolumes"] = left_out
        if columns != list(settings.confounds):
            facts["ConfoundColumns"] = columns
    elif settings.confounds:
        remedy = "Add fMRIPrep's folder to --derivatives, restore the table"
        if run.plain is not None:
            remedy = "Put one of that name beside it"
        raise InputError(
            f"{run.path} has no desc-confounds_timeseries.tsv table. {remedy}, or leave "
            "--confounds out."
        )

    time = time_for_filter(run.path, settings, sidecars)
    if time:
        facts["RepetitionTime"] = time.seconds
    if time and time.is_doubtful:
        warn(
            f"The filter takes the repetition time of {run.path} from its header: 1 s, which "
            "programs also write when they do not know it. Give RepetitionTime in a sidecar."
        )
    return facts
