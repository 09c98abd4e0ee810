"""Deciding what is left to do, before anything is computed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..analysis.cleaning import likely_brain
from ..analysis.decomposition import bytes_to_hold
from ..errors import Failure, InputError
from ..ica.order import MOST_COMPONENTS
from ..images.formats import open_image
from ..images.map_statistic import MapStatistic
from ..images.templates import template_grid
from ..inputs.atlases import Atlases
from ..inputs.plain import plain_source
from ..inputs.source import Source
from ..options import Options
from ..results.conflicts import conflict, refuse
from ..results.folder import OutputFolder
from ..results.naming import target_resolution
from ..results.placement import Placement, derivation_stem, files_read, place
from ..results.records import own_uri
from ..results.root import GROUP
from ..results.settings import DERIVATION_FACTS, Agreement, compare, derivation_settings, name_of
from ..results.staleness import OTHER_GRID
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES
from ..workflows.job import Job
from .facts import Examiner, Findings
from .notices import many_warnings
from .recipes import decide_statistic, recipe, warn_of_unused_options

LOGGER = logging.getLogger(__name__)
#: Measured peaks, rounded up: a worker's own megabytes, and bytes for each voxel of a volume.
_BASE_MB, _BYTES_PER_VOXEL = 250, 45
#: For each voxel of the input, with the spatial model.
_SPATIAL_BYTES = 45


@dataclass
class Plan:
    """Every input has a job, with or without work left."""

    jobs: list[Job] = field(default_factory=list)
    failures: dict[Path, Failure] = field(default_factory=dict)  #: of jobs that cannot start
    uncorrected: int = 0  #: results of an earlier release that are kept, and would now differ


def make_plan(
    folder: OutputFolder,
    sources: Sequence[Source],
    options: Options,
    atlases: Atlases,
    study: Path | None,
) -> Plan:
    """Place the inputs, refuse to replace other settings' results, and find what is done."""
    resolutions = [_resolution(source, options) for source in sources]
    group_maps = plain_source(options.group_maps) if options.group_maps else None
    folder.checksums.read_all((files_read(s, group_maps) for s in sources), options.nprocs)
    placements = place(folder, sources, resolutions, group_maps, study)
    jobs = [_job(folder, placement, options) for placement in placements]
    stats = [decide_statistic(source, options, folder.currency.stats) for source in sources]
    warn_of_unused_options(sources, [stat for own in stats for stat in own], options)
    if not options.overwrite:
        _refuse_conflicts(folder, jobs, stats)

    plan = Plan()
    with many_warnings() as warn:
        examiner = Examiner(options, atlases, warn)
        for job, own in zip(jobs, stats, strict=True):
            try:
                _check_inputs(folder, job, group_maps)
                job = _with_findings(job, examiner.examine(job.source, job.placement.resolution))
                job, uncorrected = _what_is_left(folder, job, own, options)
                if job.has_work:
                    n_maps = len(examiner.group_maps.labels) if examiner.group_maps else None
                    job = replace(job, mem_mb=_memory(job, n_maps))
                plan.uncorrected += uncorrected
            except InputError as error:
                plan.failures[job.source.path] = Failure.of(job.source.path, error)
            plan.jobs.append(job)
    examiner.warn_of_unmatched_patterns()
    return plan


def _resolution(source: Source, options: Options) -> float | None:
    resolution = target_resolution(source.name, options.resolution, "resolution" in options.given)
    if resolution != options.resolution and not source.name.is_surface:
        space, why = source.name.entities.get("space"), "it names no space"
        if source.name.space.name in TEMPLATES:
            why = f"without --resolution, only {' and '.join(DEFAULT_TEMPLATES)} are resampled"
        elif space:
            why = f"space-{space} is not an MNI template of TemplateFlow"
        LOGGER.info("%s is fitted on its own grid: %s.", source.path.name, why)
    return resolution


def _job(folder: OutputFolder, placement: Placement, options: Options) -> Job:
    """Return all the work that the options ask for."""
    source, inputs = placement.source, placement.origin.inputs
    recipes = tuple(recipe(options, source, model) for model in options.models)
    if source.plain is not None and source.mask is not None:
        # The user chose this mask, so another one is another setting.
        placement = replace(placement, settings=placement.settings | {"Mask": inputs["Mask"]})
    if placement.unit == GROUP:
        placement = replace(placement, maps_uri=own_uri(options.output_dir, source.path))
    if not options.reads_runs:
        return Job(placement, recipes=recipes)
    chosen = {"GroupMaps": inputs["GroupMaps"]} if options.group_maps else {}
    chosen |= derivation_settings(options)
    derivation = replace(placement, stem=derivation_stem(folder, placement), settings=chosen)
    maps_uri = own_uri(options.output_dir, derivation.derived_maps)
    placement = replace(placement, maps_uri=maps_uri, settings=placement.settings | chosen)
    return Job(placement, derivation, True, recipes)


def _with_findings(job: Job, findings: Findings) -> Job:
    facts, meshes, atlas = findings
    own = {key: fact for key, fact in facts.items() if key in DERIVATION_FACTS}
    derivation = job.derivation and replace(job.derivation, facts=own)
    placement = replace(job.placement, facts=facts)
    return replace(job, placement=placement, derivation=derivation, meshes=meshes, atlas=atlas)


def _what_is_left(
    folder: OutputFolder, job: Job, stats: list[MapStatistic], options: Options
) -> tuple[Job, int]:
    """Return a job without its finished work, and how many results of that are uncorrected."""
    kept = [_kept(folder, job.placement, how.settings(stats), options) for how in job.recipes]
    derive = job.derivation is not None and not _kept(folder, job.derivation, {}, options)
    if derive and options.ica:
        kept = [None] * len(kept)  # The new components need not be the old ones.
    left = tuple(how for how, stays in zip(job.recipes, kept, strict=True) if not stays)
    return replace(job, recipes=left, derive=derive), kept.count(Agreement.UNCORRECTED)


def _refuse_conflicts(
    folder: OutputFolder, jobs: Sequence[Job], stats: Sequence[list[MapStatistic]]
) -> None:
    found = [
        conflict(folder, job.placement, how.settings(own))
        for job, own in zip(jobs, stats, strict=True)
        for how in job.recipes
        if own
    ]
    refuse(found + [conflict(folder, job.derivation, {}) for job in jobs if job.derivation])


def _check_inputs(folder: OutputFolder, job: Job, group_maps: Source | None) -> None:
    source, origin = job.source, job.placement.origin
    folder.checksums.require(files_read(source, group_maps))
    if source.plain is None:
        folder.currency.masks[origin.uri] = origin.checksums.get("Mask")


def _kept(
    folder: OutputFolder, placement: Placement, settings: dict[str, Any], options: Options
) -> Agreement | None:
    """Return how the result in this place agrees with the run, or None if it is to be made."""
    record = folder.records(placement.unit).get(placement.record_path(name_of(settings)))
    if record is None or options.overwrite:
        return None
    if fault := folder.fault(placement.unit, record):
        level = logging.WARNING if fault == OTHER_GRID else logging.INFO
        LOGGER.log(level, "%s is made again: %s.", record.title, fault)
    agreement = compare(record.settings, settings | placement.settings)
    lacks_null_z = settings and options.null_z and "null_z" not in record.content["Roles"]
    is_current = (record.checksums, record.facts) == (placement.origin.checksums, placement.facts)
    if fault or lacks_null_z or not is_current:
        return None
    return agreement if agreement in (Agreement.SAME, Agreement.UNCORRECTED) else None


def _memory(job: Job, n_group_maps: int | None) -> int:
    """Estimate the job's peak memory from the headers."""
    maps = open_image(job.source.path)
    n_maps = MOST_COMPONENTS if job.source.decomposed else n_group_maps or maps.count
    voxels = maps.size * (n_maps if maps.grid is None else 1)
    if resolution := job.placement.resolution:
        voxels = max(voxels, template_grid(str(job.source.name.space.name), resolution).size)
    needed = voxels * _BYTES_PER_VOXEL
    if any(how.spatial for how in job.recipes):
        needed += maps.size * _SPATIAL_BYTES
    if job.derive and n_group_maps:
        # Double precision for each regressor.
        columns = job.placement.facts.get("ConfoundColumns") or job.placement.settings["Confounds"]
        needed = max(needed, 2**28 + 8 * (n_group_maps + len(columns)) * likely_brain(maps))
    if job.derive and job.source.decomposed:
        needed = max(needed, bytes_to_hold(maps))
    return _BASE_MB + needed // 2**20
