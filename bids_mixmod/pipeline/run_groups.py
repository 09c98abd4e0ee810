"""Sorting the selected runs into groups that can be concatenated in time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from ..analysis.common_grid import Layouts, Run
from ..errors import InputError, UsageError
from ..images.formats import open_dense
from ..inputs.source import Source
from ..steps.group_ica import grid_name


def sort_runs(sources: Sequence[Source]) -> list[list[Source]]:
    """Return the runs of each space and resolution."""
    groups = defaultdict(list)
    for source in sorted(sources, key=lambda source: source.path.name):
        groups[grid_name(source)].append(source)
    return list(groups.values())


def require_shared_voxels(runs: Sequence[Source]) -> None:
    """Refuse runs whose voxels do not coincide, and name one that differs from most."""
    layouts = Layouts(_readable(runs))
    for odd in layouts.misfits():
        raise UsageError(
            f"Group ICA needs runs whose voxels coincide. {odd.path} ({_described(odd)}) is on "
            f"another grid than {layouts.usual.path} ({_described(layouts.usual)}). Resample the "
            "runs, as fMRIPrep's --output-spaces MNI152NLin6Asym:res-2 does, or select with "
            "--participant-label."
        )


def _readable(runs: Sequence[Source]) -> Iterator[Run]:
    for run in runs:
        with suppress(InputError):  # It is named later, and left out.
            yield open_dense(run.path)


def _described(image: Run) -> str:
    if image.grid is None:
        return f"{image.size:,} greyordinates"
    grid = image.grid
    shape = _joined(grid.shape, " x ")
    sizes = _joined(grid.zooms, " x ")
    corner = _joined(grid.affine[:3, 3], ", ")
    return f"{shape} voxels of {sizes} mm, from {corner}"


def _joined(numbers: Iterable[float], separator: str) -> str:
    return separator.join(f"{number:.4g}" for number in numbers)
