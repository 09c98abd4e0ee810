"""Which BOLD runs suit an ICA or a dual regression, and on which group maps."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, UsageError
from ..group.kinds import in_template
from ..images.alignment import align
from ..images.cifti import DenseMaps
from ..images.formats import open_dense
from ..images.nifti import Volumes
from ..images.templates import space_of
from ..inputs.discovery import RunFormats
from ..inputs.source import Source
from ..names import Name, name_with_template
from ..settings import Settings
from ..spaces import Space
from ..steps.group_ica import components_in, grid_name, group_map_files

LOGGER = logging.getLogger(__name__)


def run_formats(settings: Settings) -> RunFormats:
    """Return the formats of BOLD run that a job can use; none if it takes maps."""
    if not settings.group_maps:
        return ("volume", "CIFTI") if settings.reads_runs else ()
    try:
        images = [open_dense(path) for path in group_map_files(settings.group_maps)]
    except InputError as error:
        raise UsageError(f"--group-maps: {error}") from error
    if all(image.grid for image in images):
        return ("volume",)
    return ("volume", "CIFTI") if any(image.grid for image in images) else ("CIFTI",)


def with_components(runs: Sequence[Source], folder: Path) -> list[Source]:
    """Give each run the components that a group ICA's folder has for its task and space, if any."""
    coverage = {}
    for path, names in components_in(folder).items():
        coverage[path] = set(map(_task_and_space, names))
    matched = [replace(run, group_maps=_components_for(run, coverage)) for run in runs]
    for components, count in Counter(run.group_maps for run in matched).items():
        what = components or "no components for their task and space"
        LOGGER.info("Runs with %s: %d.", what, count)
    return matched


def _components_for(run: Source, coverage: Mapping[Path, set[tuple[object, ...]]]) -> Path | None:
    """Return the components for a run: those on its own grid, and of the fewest other tasks.

    `coverage` has for each file of components the `_task_and_space` of the runs behind it.
    """
    entities, extension = grid_name(run)
    ranks = {}
    for path, covered in coverage.items():
        if _task_and_space(run.name) in covered:
            is_on_grid = path.name.endswith(f"{entities}_desc-ica_components{extension}")
            ranks[path] = not is_on_grid, len(covered)
    best = [path for path in ranks if ranks[path] == min(ranks.values())]
    if len(best) > 1:
        raise UsageError(f"{best[0]} and {best[1]} both suit {run.path}. Give --group-maps one.")
    return best[0] if best else None


def _task_and_space(run: Name) -> tuple[object, ...]:
    """Return what a run must share with one of a group ICA's, to be regressed on its components."""
    is_in_own_space = "space" in run.entities and not run.space.is_shared
    participant = run.entities.get("sub") if is_in_own_space else None
    return run.entities.get("task"), run.space, participant, run.is_surface, run.entities.get("den")


def unsuitable_runs(runs: Sequence[Source], settings: Settings, is_group: bool) -> dict[Path, str]:
    """Return by its path why each run that a command cannot use is left."""
    if settings.group_maps and settings.group_maps.is_dir():
        reason = "the folder of --group-maps has no components for its task and space"
        return {run.path: reason for run in runs if not run.group_maps}
    if settings.group_maps:
        return _unlike_maps(open_dense(settings.group_maps), settings.spaces, runs)
    if not is_group or settings.spaces:
        return {}
    # Runs are concatenated only in a template, unless --space names theirs or all are one person's.
    outside = [run.path for run in runs if not _in_template(run)]
    participants = {run.name.entities.get("sub") for run in runs}
    if len(outside) == len(runs) and len(participants) == 1:
        return {}
    reason = (
        "in no template space; if these runs are aligned all the same, name theirs with --space"
    )
    return dict.fromkeys(outside, reason)


def _unlike_maps(
    maps: Volumes | DenseMaps, asked_for: Sequence[Space], runs: Sequence[Source]
) -> dict[Path, str]:
    """Return why some of the runs do not suit the group maps."""
    space = _space_of_runs(maps, asked_for, {run.name.space for run in runs})
    reasons = {}
    for run in runs:
        if run.name.space != space:
            reasons[run.path] = f"not in the group maps' space, {space}"
        # fMRIPrep may have written each run at two densities.
        elif maps.grid is None and not _is_aligned(maps, run):
            reasons[run.path] = "not on the group maps' mesh, by its number of vertices or its name"
    return reasons


def _in_template(run: Source) -> bool:
    if "space" not in run.name.entities:
        with suppress(InputError):
            return in_template(run.name, open_dense(run.path))
    return run.name.space.is_shared


def _space_of_runs(
    maps: Volumes | DenseMaps, asked_for: Sequence[Space], offered: set[Space]
) -> Space:
    """Return the space to take BOLD runs from, among those `offered`.

    `asked_for` are the spaces of --space. Without those, a run must be in a template.
    """
    claimed = _claimed_space(maps.path, asked_for)
    space = claimed
    if space is None and maps.grid is None and len(offered) == 1:
        return next(iter(offered))  # A CIFTI header is compared with each run's.
    if space is None and maps.grid is not None:
        template = space_of(maps.grid)
        space = Space(template) if template else None

    if space in offered and (asked_for or space.is_shared):
        return Space(space.name, space.cohort)
    if space:
        fitting = [other for other in offered if space.covers(other)]
    else:
        fitting = [other for other in offered if other.is_shared]
    if len(fitting) == 1 and (asked_for or fitting[0].is_shared):
        text = "%s is taken to be in %s, the runs' only template."
        LOGGER.warning(text, maps.path.name, fitting[0])
        return fitting[0]

    if claimed:
        seen = f"is in {claimed}"
    else:
        seen = f"has the grid of {space}" if space else "names no space"
    raise UsageError(
        f"{maps.path} {seen}, and the BOLD runs are in {', '.join(sorted(map(str, offered)))}. "
        "Give maps in the runs' space, and name it with --space."
    )


def _claimed_space(path: Path, asked_for: Sequence[Space]) -> Space | None:
    """Return the space that the group maps' name and --space give, which must agree."""
    name = name_with_template(path)
    named = name.space if "space" in name.entities else None
    claims = set(filter(None, [*asked_for, named]))
    # They agree if only one of them gives the cohort.
    space = max(claims, key=lambda claim: bool(claim.cohort), default=None)
    if space and not all(claim.covers(space) for claim in claims):
        raise UsageError(
            f"--space must be the one space of {path}, {named or 'whose name gives none'}. "
            "Nothing is warped between spaces."
        )
    return space


def _is_aligned(maps: DenseMaps, run: Source) -> bool:
    try:
        image = open_dense(run.path)
    except InputError:
        return True  # Its fault is reported once it is read for its result.
    try:
        align(maps, image)
    except InputError:
        return False
    return True
