"""The group level with --ica: reduce each run, decompose them together, and fit the maps."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..analysis.cleaning import CleanRun, spooled_megabytes
from ..analysis.decomposition import bytes_to_hold
from ..analysis.reductions import Group, is_intact, maps_kept, reduce_run
from ..derivatives.group_ica import (
    REDUCTIONS,
    coverage_text,
    grid_name,
    group_record,
    reduction_file,
    unneeded_reductions,
)
from ..derivatives.inputs import Input, read_inputs
from ..derivatives.publish import publish
from ..derivatives.records import split_uri
from ..derivatives.root import GROUP, page_of
from ..derivatives.steps import Step, dropped_inputs, refuse_conflicts
from ..errors import Failure, InputError
from ..files import read_json
from ..inputs.source import Source
from ..names import Name
from ..options import Stage
from ..settings import RUN_STAGES
from .job import Job
from .notices import many_warnings, warn_of_unused_options
from .participant import fit_sources
from .workers import Task

LOGGER = logging.getLogger(__name__)
_BASE_MB = 150
#: A run with less of the usual brain than this would cost the group too much of it.
_LEAST_COVERAGE = 0.75
#: A group that lacks over this share of the brain gets a warning. A run is named if it lacks so
#: much more than the fullest.
_NOTABLE_LACK = 0.05
_PARTIAL = "It covers {:.0%} of the brain that most runs have. Check its mask and its registration."


def run_group_ica(job: Job, groups: Sequence[Sequence[Source]]) -> bool:
    """Bring each group's components and their fit up to date; tell whether all runs were used."""
    folder, settings, components, errors = job.folder, job.settings, [], []
    making = settings.without(Stage.RESAMPLING, Stage.FITTING, Stage.CLUSTERS)
    making = replace(making, resolution=None, meshes=settings.meshes if settings.smooth else ())
    with many_warnings() as warn:
        inputs = read_inputs(folder, [run for group in groups for run in group], making, warn)
    warn_of_unused_options(making, inputs)
    by_path = {own.source.path: own for own in inputs}
    members = [[by_path[run.path] for run in group] for group in groups]
    steps = [
        Step.planned(folder, replace(r[0], failure=None), settings, GROUP, group_record(folder, r))
        for r in members
    ]
    if not settings.overwrite:
        pairs = zip(steps, members, strict=True)
        refuse_conflicts(
            step.conflict() or dropped_inputs(folder, step, (run.uri for run in runs))
            for step, runs in pairs
        )
    for step, runs in zip(steps, members, strict=True):
        path = step.record.path.with_suffix(grid_name(runs[0].source)[1])
        try:
            if step.is_due:
                _decompose(job, step, runs)
        except InputError as error:
            errors.append(f"Failed: {path.name}: {error}")
            continue
        components.append(Source(path, path.parent, Name.parse(Path(path.name))))
        sidecar = read_json(step.record.path)
        counts = f"{sidecar['NumberOfComponents']} components of {len(sidecar['Sources'])} runs"
        job.console.say(f"Group maps: {path} ({counts})")
        if text := coverage_text(sidecar):
            is_notable = "PartialRuns" in sidecar or sidecar["BrainLeftOut"] > _NOTABLE_LACK
            LOGGER.log(logging.WARNING if is_notable else logging.INFO, "%s", text)
        errors += [_left_out(uri, cause) for uri, cause in sidecar["LeftOut"].items()]
    folder.refresh(GROUP)
    for file in unneeded_reductions(folder, [step.record for step in steps]):
        file.unlink()
    # The dual regressions on earlier components are now outdated, so all units are reviewed.
    others = folder.units() if any(step.is_due for step in steps) else []
    fitting = settings.without(*RUN_STAGES)
    fitted = bool(components) and fit_sources(replace(job, settings=fitting), components, others)
    for text in errors:
        LOGGER.error("%s", text)
    return fitted and not errors


def _decompose(job: Job, step: Step, runs: Sequence[Input]) -> None:
    """Run one group's ICA, and publish it. Runs that turn out to be unusable are left out."""
    count, readable = job.settings.ica or "auto", [run for run in runs if not run.failure]
    volumes = sum(run.n_maps for run in readable)
    if count != "auto" and 0 < volumes <= count:
        raise InputError(
            f"The runs have {volumes} volumes in all, so their rank is too low for {count} "
            "components. Ask for fewer."
        )
    if not (used := _reduced(job, step, readable)):
        causes = (_left_out(run.uri, run.failure.cause_alone) for run in runs[:5] if run.failure)
        raise InputError("\n".join(["None of its runs can be used.", *causes]))
    LOGGER.info("Decomposing %d runs.", len(used))
    reductions = [reduction_file(step.record, run) for run in used]
    group = _group(step, used)
    made = group.decompose(count, job.settings.seed, job.work_dir, _missing_data(group, used))
    page_of(job.folder.root, GROUP).unlink(missing_ok=True)  # It names the runs that are left out.
    record = group_record(job.folder, runs)
    publish(replace(step, record=record), made)
    size = sum(file.stat().st_size for file in reductions) / 2**20
    text = "%s/ holds %.0f MB, which spare a later ICA its longest step. It may be deleted."
    LOGGER.info(text, record.path.with_name(REDUCTIONS), size)


def _reduced(job: Job, step: Step, runs: Sequence[Input]) -> list[Input]:
    """Reduce the runs, and return those that can be used. The others get their failure."""
    base_mb = _BASE_MB + spooled_megabytes(job.work_dir)
    tasks = [
        Task(
            run.source.path,
            partial(_reduce, run, reduction_file(step.record, run), job.work_dir),
            base_mb + bytes_to_hold(run.n_maps, run.size, run.is_surface) // 2**20,
        )
        for run in runs
    ]
    for run, outcome in zip(runs, job.run(tasks, "Reducing", strict=True), strict=True):
        run.failure = outcome if isinstance(outcome, Failure) else None
    runs = [run for run in runs if not run.failure]
    for run, share in zip(runs, _group(step, runs).coverage() if runs else [], strict=True):
        if share < _LEAST_COVERAGE:
            run.failure = Failure(run.source.path, _PARTIAL.format(share))
    return [run for run in runs if not run.failure]


def _group(step: Step, runs: Sequence[Input]) -> Group:
    files = [reduction_file(step.record, run) for run in runs]
    return Group(files, [run.source.path for run in runs])


def _missing_data(group: Group, runs: Sequence[Input]) -> dict[str, Any]:
    """Return what the sidecar says of the data that the group and its runs lack, if any."""
    (share, shares), uris = group.lacking(), [run.uri for run in runs]
    lacking = sorted(zip(uris, shares, strict=True), key=lambda pair: -pair[1])
    usual = min(shares) + _NOTABLE_LACK  # Brains differ, so none has all voxels.
    found = {
        "BrainLeftOut": round(share, 3),
        "PartialRuns": {uri: round(own, 3) for uri, own in lacking if own > usual},
        "GapsOfSources": {uri: own for uri, own in zip(uris, group.gaps(), strict=True) if own},
    }
    return {key: value for key, value in found.items() if value}


def _reduce(run: Input, file: Path, work_dir: Path) -> str:
    if is_intact(file):
        return "already reduced"
    source = run.source
    mask, table = (other.path if other else None for other in (source.mask, source.confounds))
    seconds = run.facts.get("RepetitionTime")
    clean = CleanRun(source.path, run.settings, mask, table, seconds, work_dir)
    file.parent.mkdir(parents=True, exist_ok=True)
    reduce_run(clean, maps_kept(run.settings.ica or "auto"), file)
    return "reduced"


def _left_out(uri: str, cause: str) -> str:
    return f"Left out of the group: {split_uri(uri)[1]}: {cause}"
