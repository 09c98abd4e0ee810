"""Deciding what is left to do, before anything is computed."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import Failure, InputError, UsageError
from ..images.claims import Claim
from ..images.formats import open_maps
from ..images.templates import template_grid
from ..inputs.plain import loose
from ..inputs.source import Source
from ..options import MNI_SPACES, Options
from ..results.conflicts import conflict
from ..results.currency import OTHER_GRID
from ..results.folder import OutputFolder
from ..results.naming import plain_stem, target_resolution
from ..results.outputs import REGRESSION_OUTPUTS
from ..results.placement import Placement, files_read, place
from ..results.records import own_uri
from ..results.settings import Agreement, compare
from ..workflows.job import Job
from .recipes import decide_statistic, recipe, warn_of_unused_options

LOGGER = logging.getLogger(__name__)
#: Measured peaks, rounded up: a worker's own megabytes, and bytes for each voxel of a volume.
_BASE_MB, _BYTES_PER_VOXEL = 250, 45


@dataclass
class Plan:
    """Every input has a job, with or without work left."""

    jobs: list[Job] = field(default_factory=list)
    failures: dict[Path, Failure] = field(default_factory=dict)  #: of jobs that cannot start
    uncorrected: int = 0  #: results of an earlier release that are kept, and would now differ


def make_plan(
    folder: OutputFolder, sources: Sequence[Source], options: Options, study: Path | None
) -> Plan:
    """Place the inputs, refuse to replace other settings' results, and find what is done."""
    resolutions = [_resolution(source, options) for source in sources]
    group_maps = loose(options.group_maps) if options.group_maps else None
    paths = {file.path for source in sources for file in files_read(source, group_maps).values()}
    # Checksums are most of the work, and run outside the interpreter's lock.
    with ThreadPoolExecutor(options.nprocs) as pool:
        list(pool.map(folder.checksums.known, paths))
    placements = place(folder, sources, resolutions, group_maps, study)
    jobs = [_job(placement, options) for placement in placements]
    claims = [decide_statistic(source, options, folder.currency.claims) for source in sources]
    warn_of_unused_options(sources, [claim for own in claims for claim in own], options)
    if not options.overwrite:
        _refuse_conflicts(folder, jobs, claims)

    plan = Plan()
    for job, own in zip(jobs, claims, strict=True):
        try:
            _check_inputs(folder, job, group_maps, options)
            kept = [_kept(folder, job.placement, how.settings(own), options) for how in job.recipes]
            left = tuple(how for how, stays in zip(job.recipes, kept, strict=True) if not stays)
            regress = job.regression is not None and not _kept(folder, job.regression, {}, options)
            job = replace(job, recipes=left, regress=regress)
            job = replace(job, mem_mb=_memory(job, options)) if job.has_work else job
            plan.uncorrected += kept.count(Agreement.UNCORRECTED)
        except InputError as error:
            plan.failures[job.source.path] = Failure.of(job.source.path, error)
        plan.jobs.append(job)
    return plan


def _resolution(source: Source, options: Options) -> float | None:
    resolution = target_resolution(source.name, options.resolution)
    if resolution != options.resolution and not source.name.is_surface:
        space = source.name.entities.get("space")
        why = f"space-{space} is not {' or '.join(MNI_SPACES)}" if space else "it names no space"
        LOGGER.info("%s is fitted on its own grid: %s.", source.path.name, why)
    return resolution


def _job(placement: Placement, options: Options) -> Job:
    """Return all the work that the options ask for."""
    source, inputs = placement.source, placement.origin.inputs
    recipes = tuple(recipe(options, source, model) for model in options.models)
    if source.plain is not None and source.mask is not None:
        # The user chose this mask, so another one is another setting.
        placement = replace(placement, settings=placement.settings | {"Mask": inputs["Mask"]})
    if options.group_maps is None:
        return Job(placement, recipes=recipes)
    chosen = {"GroupMaps": inputs["GroupMaps"], "Confounds": list(options.confounds)}
    stem = placement.stem._replace(prefix=plain_stem(source, None).prefix)
    regression = replace(placement, stem=stem, settings=chosen)
    maps = regression.path(REGRESSION_OUTPUTS["maps"], None, ".nii.gz")
    maps_uri = own_uri(options.output_dir, maps)
    placement = replace(placement, maps_uri=maps_uri, settings=placement.settings | chosen)
    return Job(placement, regression, True, recipes)


def _refuse_conflicts(
    folder: OutputFolder, jobs: Sequence[Job], claims: Sequence[list[Claim]]
) -> None:
    found = [
        conflict(folder, job.placement, how.settings(own))
        for job, own in zip(jobs, claims, strict=True)
        for how in job.recipes
        if own
    ]
    found += [conflict(folder, job.regression, {}) for job in jobs if job.regression]
    if conflicts := [text for text in found if text]:
        others = f" So were {len(conflicts) - 1} more." if len(conflicts) > 1 else ""
        raise UsageError(
            f"{conflicts[0]}{others}\nAdd --overwrite to replace them, or use a new output folder."
        )


def _check_inputs(
    folder: OutputFolder, job: Job, group_maps: Source | None, options: Options
) -> None:
    source, origin = job.source, job.placement.origin
    if options.confounds and source.confounds is None:
        raise InputError(
            f"{source.path} has no desc-confounds_timeseries.tsv table. Restore it, or leave "
            "--confounds out."
        )
    for file in files_read(source, group_maps).values():
        folder.checksums.of(file.path)
    if source.plain is None:
        folder.currency.masks[origin.uri] = origin.checksums.get("Mask")


def _kept(
    folder: OutputFolder, placement: Placement, settings: dict[str, Any], options: Options
) -> Agreement | None:
    """Return how the result in this place agrees with the run, or None if it is to be made."""
    record = folder.records(placement.unit).get(placement.record_path(settings.get("Model")))
    if record is None or options.overwrite:
        return None
    if fault := folder.fault(placement.unit, record):
        level = logging.WARNING if fault == OTHER_GRID else logging.INFO
        LOGGER.log(level, "%s is made again: %s.", record.title, fault)
    agreement = compare(record.settings, settings | placement.settings)
    lacks_null_z = settings and options.null_z and "null_z" not in record.content["Roles"]
    if fault or lacks_null_z or record.checksums != placement.origin.checksums:
        return None
    return agreement if agreement in (Agreement.SAME, Agreement.UNCORRECTED) else None


def _memory(job: Job, options: Options) -> int:
    """Estimate the job's peak memory from the headers, which this also checks."""
    maps = open_maps(job.source.path)
    voxels = maps.size * (maps.count if maps.grid is None else 1)
    if resolution := job.placement.resolution:
        voxels = max(voxels, template_grid(job.source.name.entities["space"], resolution).size)
    needed = voxels * _BYTES_PER_VOXEL
    if job.regress and options.group_maps:
        # Double precision for each regressor, in the third of the volume that is brain.
        regressors = open_maps(options.group_maps).count + len(options.confounds)
        needed = max(needed, 2**27 + 3 * regressors * maps.size)
    return _BASE_MB + needed // 2**20
