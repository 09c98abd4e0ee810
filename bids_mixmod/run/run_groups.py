"""Sorting the selected runs into groups that can be concatenated in time."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, UsageError
from ..images.cifti import DenseMaps
from ..images.formats import open_dense
from ..images.nifti import Volumes
from ..inputs.source import Source
from ..results.group_ica import grid_name


def sort_runs(sources: Sequence[Source]) -> list[list[Source]]:
    """Return the runs of each space and resolution, or refuse those that do not belong together."""
    groups = defaultdict(list)
    for source in sorted(sources, key=lambda source: source.path.name):
        groups[grid_name(source)].append(source)
    for runs in groups.values():
        _require_distinct(runs)
        _require_one_grid(runs)
    return list(groups.values())


def _require_distinct(runs: Sequence[Source]) -> None:
    """Refuse two files that hold the same run."""
    seen: dict[object, Source] = {}
    for run in runs:
        if (twin := seen.setdefault(frozenset(run.name.without("desc").items()), run)) is not run:
            raise UsageError(
                f"{twin.path} and {run.path} are one run, which would count twice. Choose with "
                "--derivatives or --bids-filter-file."
            )


def _require_one_grid(runs: Sequence[Source]) -> None:
    """Refuse runs that are not all on one grid, and name one that differs from most."""
    kinds: list[tuple[Volumes | DenseMaps, list[Path]]] = []
    for run in runs:
        try:
            image = open_dense(run.path)
        except InputError:
            continue  # It is named, and left out.
        if same := next((paths for other, paths in kinds if _same_places(image, other)), None):
            same.append(run.path)
        else:
            kinds.append((image, [run.path]))
    if len(kinds) > 1:
        (usual, most), *others = sorted(kinds, key=lambda kind: -len(kind[1]))
        odd = [path for _, paths in others for path in paths]
        more = f", and so are {len(odd) - 1} more" if len(odd) > 1 else ""
        raise UsageError(
            f"Group ICA needs all runs on one grid. {odd[0]} ({_described(others[0][0])}) is on "
            f"another than {most[0]} ({_described(usual)}){more}. Resample the runs, as fMRIPrep's "
            "--output-spaces MNI152NLin6Asym:res-2 does, or select with --participant-label."
        )


def _same_places(first: Volumes | DenseMaps, second: Volumes | DenseMaps) -> bool:
    if isinstance(first, DenseMaps) and isinstance(second, DenseMaps):
        return first.greyordinates == second.greyordinates
    return bool(first.grid and second.grid and first.grid.matches(second.grid))


def _described(image: Volumes | DenseMaps) -> str:
    if image.grid is None:
        return f"{image.size:,} greyordinates"
    shape, sizes, corner = (
        [f"{number:.4g}" for number in numbers]
        for numbers in (image.grid.shape, image.grid.zooms, image.grid.affine[:3, 3])
    )
    return f"{' x '.join(shape)} voxels of {' x '.join(sizes)} mm, from {', '.join(corner)}"
