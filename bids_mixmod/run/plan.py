"""Deciding what is left to do, before anything is computed."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import Failure, InputError, UsageError
from ..extensions import parts
from ..images.claims import Claim
from ..images.formats import open_maps
from ..images.templates import template_grid
from ..inputs.plain import loose
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..options import MNI_SPACES, Options
from ..results.naming import plain_stem
from ..results.outputs import REGRESSION_OUTPUTS
from ..results.placement import Placement, place, with_checksums
from ..results.publish import conflict
from ..results.records import Record, fit_records
from ..results.settings import Agreement, compare
from ..workflows.job import Job
from .recipes import decide_statistic, recipe, warn_of_unused_options

LOGGER = logging.getLogger(__name__)
#: Measured peaks, rounded up: a worker's own megabytes, and bytes for each voxel of a volume.
_BASE_MB, _BYTES_PER_VOXEL = 250, 45


@dataclass
class Plan:
    """Every input is in one of these lists."""

    to_do: list[Job] = field(default_factory=list)
    finished: list[Job] = field(default_factory=list)
    failed: list[tuple[Job, Failure]] = field(default_factory=list)
    uncorrected: int = 0  #: results of an earlier release that are kept, and would now differ


def make_plan(sources: Sequence[Source], options: Options) -> Plan:
    """Place the inputs, refuse to replace other settings' results, and find what is done."""
    resolutions = [_resolution(source, options) for source in sources]
    group_maps = loose(options.group_maps) if options.group_maps else None
    placements = place(options.output_dir, sources, resolutions, group_maps)
    jobs = [_job(*pair, options) for pair in zip(placements, resolutions, strict=True)]
    sidecars = Sidecars(quiet=True)
    claims = [_claims(source, options, sidecars) for source in sources]
    warn_of_unused_options(sources, [claim for own in claims for claim in own], options)
    if not options.overwrite:
        _refuse_conflicts(jobs, claims, options)

    earlier: dict[str, list[Record]] = defaultdict(list)
    for folder in {job.placement.folder for job in jobs}:
        for record in fit_records(folder, nested=False):
            earlier[record.source].append(record)
    # Checksums are most of the work, and run outside the interpreter's lock.
    with ThreadPoolExecutor(options.nprocs) as pool:
        futures = [
            pool.submit(_remaining, job, own, options, earlier[job.placement.uri])
            for job, own in zip(jobs, claims, strict=True)
        ]
    plan = Plan()
    for job, future in zip(jobs, futures, strict=True):
        try:
            job, uncorrected = future.result()
        except InputError as error:
            plan.failed.append((job, Failure.of(job.source.path, error)))
        else:
            (plan.to_do if job.recipes or job.regress else plan.finished).append(job)
            plan.uncorrected += uncorrected
    return plan


def _resolution(source: Source, options: Options) -> float | None:
    space = source.name.entities.get("space")
    if options.resolution is None or source.name.is_surface:
        return None
    if space not in MNI_SPACES:
        why = f"space-{space} is not {' or '.join(MNI_SPACES)}" if space else "it names no space"
        LOGGER.info("%s is fitted on its own grid: %s.", source.path.name, why)
        return None
    return options.resolution


def _job(placement: Placement, resolution: float | None, options: Options) -> Job:
    source = placement.source
    if source.plain is not None and source.mask is not None:
        # The user chose this mask, so another one is another setting.
        placement = replace(placement, settings=placement.settings | {"Mask": placement.sources[1]})
    if options.group_maps is None:
        return Job(placement, resolution)
    chosen = {"GroupMaps": placement.sources[-1], "Confounds": list(options.confounds)}
    stem = placement.stem._replace(prefix=plain_stem(source, None).prefix)
    regression = replace(placement, stem=stem, settings=chosen)
    maps = regression.path(REGRESSION_OUTPUTS["maps"], None, ".nii.gz")
    sources = (f"bids::{maps.relative_to(options.output_dir).as_posix()}",)
    placement = replace(placement, sources=sources, settings=placement.settings | chosen)
    return Job(placement, resolution, regression)


def _claims(source: Source, options: Options, sidecars: Sidecars) -> list[Claim]:
    try:
        return decide_statistic(source, options, sidecars)
    except InputError:
        return []  # The fault is reported once the file is read for its result.


def _refuse_conflicts(jobs: Sequence[Job], claims: Sequence[list[Claim]], options: Options) -> None:
    found = [
        conflict(job.placement, recipe(options, job.source, model).settings(own))
        for job, own in zip(jobs, claims, strict=True)
        for model in options.models
        if own
    ]
    found += [conflict(job.regression, {}) for job in jobs if job.regression]
    if conflicts := [text for text in found if text]:
        others = f" So were {len(conflicts) - 1} more." if len(conflicts) > 1 else ""
        raise UsageError(
            f"{conflicts[0]}{others}\nAdd --overwrite to replace them, or use a new output folder."
        )


def _remaining(
    job: Job, claims: list[Claim], options: Options, earlier: Sequence[Record]
) -> tuple[Job, int]:
    placement = with_checksums(job.placement, _inputs(job.source, options))
    for record in earlier:
        # This covers models and resolutions that the present run does not ask for.
        before = record.content["Checksums"]
        roles = {"Source", "GroupMaps"} & set(placement.checksums)
        record.mark_outdated(any(before.get(role) != placement.checksums[role] for role in roles))
    recipes = [recipe(options, job.source, model) for model in options.models]
    kept = [_kept(placement, how.settings(claims), options) for how in recipes]
    left = tuple(how for how, agreement in zip(recipes, kept, strict=True) if not agreement)
    regression = job.regression and replace(job.regression, checksums=placement.checksums)
    regress = regression is not None and not _kept(regression, {}, options)
    job = replace(job, placement=placement, regression=regression, regress=regress)
    job = replace(job, recipes=left, mem_mb=_memory(job, options) if left or regress else 0)
    return job, kept.count(Agreement.UNCORRECTED)


def _inputs(source: Source, options: Options) -> dict[str, Sequence[Path]]:
    if options.confounds and source.confounds is None:
        raise InputError(
            f"{source.path} has no desc-confounds_timeseries.tsv table. Restore it, or leave "
            "--confounds out."
        )
    return {
        "Source": parts(source.path),
        "Mask": parts(source.mask.path) if source.mask else [],
        "GroupMaps": parts(options.group_maps) if options.group_maps else [],
        "Confounds": [source.confounds.path] if source.confounds else [],
    }


def _kept(placement: Placement, settings: dict[str, Any], options: Options) -> Agreement | None:
    """Return how the result in this place agrees with the run, or None if it is to be made."""
    record = Record.read(placement.record_path(settings.get("Model")))
    if record is None or options.overwrite:
        return None
    agreement = compare(record.settings, settings | placement.settings)
    if agreement is Agreement.CONFLICT:
        return None
    if agreement is Agreement.OUTDATED or record.content["Checksums"] != placement.checksums:
        record.mark_outdated(True)
    lacks_null_z = settings and options.null_z and "null_z" not in record.content["Roles"]
    return None if record.defect() or lacks_null_z else agreement


def _memory(job: Job, options: Options) -> int:
    """Estimate the job's peak memory from the headers, which this also checks."""
    maps = open_maps(job.source.path)
    voxels = maps.size * (maps.count if maps.grid is None else 1)
    if job.resolution is not None:
        voxels = max(voxels, template_grid(job.source.name.entities["space"], job.resolution).size)
    needed = voxels * _BYTES_PER_VOXEL
    if job.regress and options.group_maps:
        # Double precision for each regressor, in the third of the volume that is brain.
        regressors = open_maps(options.group_maps).count + len(options.confounds)
        needed = max(needed, 2**27 + 3 * regressors * maps.size)
    return _BASE_MB + needed // 2**20
