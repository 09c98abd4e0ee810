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
        grids = {bool(open_dense(path).grid) for path in group_map_files(settings.group_maps)}
    except InputError as error:
        raise UsageError(f"--group-maps: {error}") from error
    return ("volume", "CIFTI") if len(grids) > 1 else ("volume",) if True in grids else ("CIFTI",)


def with_components(runs: Sequence[Source], folder: Path) -> list[Source]:
    """Give each run the components that a group ICA's folder has for its task and space, if any."""
    found = {path: set(map(_task_and_space, own)) for path, own in components_in(folder).items()}
    matched = [replace(run, group_maps=_components_for(run, found)) for run in runs]
    for path, count in Counter(run.group_maps for run in matched).items():
        LOGGER.info("Runs with %s: %d.", path or "no components for their task and space", count)
    return matched


def _components_for(run: Source, found: Mapping[Path, set[tuple[object, ...]]]) -> Path | None:
    """Return the components for a run: those on its own grid, and of the fewest other tasks."""
    ranks = {
        path: (not path.name.endswith("{}_desc-ica_components{}".format(*grid_name(run))), len(own))
        for path, own in found.items()
        if _task_and_space(run.name) in own
    }
    best = [path for path in ranks if ranks[path] == min(ranks.values())]
    if len(best) > 1:
        raise UsageError(f"{best[0]} and {best[1]} both suit {run.path}. Give --group-maps one.")
    return best[0] if best else None


def _task_and_space(run: Name) -> tuple[object, ...]:
    """Return what a run must share with one of a group ICA's, to be regressed on its components."""
    whose = None if run.space.is_shared or "space" not in run.entities else run.entities.get("sub")
    return run.entities.get("task"), run.space, whose, run.is_surface, run.entities.get("den")


def unsuitable_runs(runs: Sequence[Source], settings: Settings, is_group: bool) -> dict[Path, str]:
    """Return by its path why each run that a job cannot use is left."""
    if settings.group_maps and settings.group_maps.is_dir():
        reason = "the folder of --group-maps has no components for its task and space"
        return {run.path: reason for run in runs if not run.group_maps}
    if settings.group_maps:
        return _unlike_maps(open_dense(settings.group_maps), settings.spaces, runs)
    # Runs are concatenated only in a template, unless --space names theirs or all are one person's.
    own = [run.path for run in runs if is_group and not settings.spaces and not _in_template(run)]
    is_one_person = len(own) == len(runs) and len({r.name.entities.get("sub") for r in runs}) == 1
    reason = (
        "in no template space; if these runs are aligned all the same, name theirs with --space"
    )
    return {} if is_one_person else dict.fromkeys(own, reason)


def _unlike_maps(
    maps: Volumes | DenseMaps, given: Sequence[Space], runs: Sequence[Source]
) -> dict[Path, str]:
    """Return why some of the runs do not suit the group maps."""
    space, found = _maps_space(maps, given, {run.name.space for run in runs}), {}
    for run in runs:
        if run.name.space != space:
            found[run.path] = f"not in the group maps' space, {space}"
        # fMRIPrep may have written each run at two densities.
        elif maps.grid is None and not _is_aligned(maps, run):
            found[run.path] = "not on the group maps' mesh, by its number of vertices or its name"
    return found


def _in_template(run: Source) -> bool:
    if "space" not in run.name.entities:
        with suppress(InputError):
            return in_template(run.name, open_dense(run.path))
    return run.name.space.is_shared


def _maps_space(maps: Volumes | DenseMaps, given: Sequence[Space], offered: set[Space]) -> Space:
    """Return the space to take BOLD runs from, among those `offered`."""
    path, named = maps.path, _named_space(maps.path)
    claimed = set(given) | ({named} if named else set())
    # A name and the option agree if only one of them gives the cohort.
    space = max(claimed, key=lambda space: bool(space.cohort), default=None)
    if space and not all(other.covers(space) for other in claimed):
        raise UsageError(
            f"--space must be the one space of {path}, {named or 'whose name gives none'}. "
            "Nothing is warped between spaces."
        )
    if space is None and maps.grid is not None and (template := space_of(maps.grid)):
        space = Space(template)
    if space is None and maps.grid is None and len(offered) == 1:
        return next(iter(offered))  # A CIFTI header is compared with each run's.
    fitting = [other for other in offered if (space.covers(other) if space else other.is_shared)]
    if space in offered and (given or space.is_shared):
        return Space(space.name, space.cohort)
    if len(fitting) == 1 and (given or fitting[0].is_shared):
        LOGGER.warning("%s is taken to be in %s, the runs' only template.", path.name, *fitting)
        return fitting[0]
    seen = f"{'is in' if claimed else 'has the grid of'} {space}" if space else "names no space"
    raise UsageError(
        f"{path} {seen}, and the BOLD runs are in {', '.join(sorted(map(str, offered)))}. "
        "Give maps in the runs' space, and name it with --space."
    )


def _named_space(path: Path) -> Space | None:
    name = name_with_template(path)
    return name.space if "space" in name.entities else None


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
