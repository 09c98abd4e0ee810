"""Finding the anatomical image to draw a map over, where an MNI template will not do."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..images.formats import open_image
from ..images.grid import UNKNOWN_WORLD, Grid
from ..images.nifti import Volumes
from ..names import Name
from ..spaces import Space

#: What FSL's folders call their mean or reference volume, best first.
_FSL_REFERENCES = ("example_func", "mean_func", "mean", "bg_image")
_NON_RUN_ENTITIES = ("space", "cohort", "res", "desc")


def open_underlay(path: Path) -> Volumes:
    """Open an image to draw maps over. Raise an InputError unless it is a volume."""
    image = open_image(path)
    if not isinstance(image, Volumes):
        raise InputError(f"{path} holds surface data. Give --underlay a volume, such as a T1w.")
    return image


def own_underlay(source: Path, name: Name, grid: Grid, datasets: Sequence[Path]) -> Path | None:
    """Return a T1w or reference volume in an input's space, or None if there is none.

    A T1w comes before a boldref. In a run's own space only that run's boldref serves, and in an FSL
    folder example_func, mean_func or mean. `datasets` are searched in order, and the first must be
    the input's own.
    """
    for path, needs_grid in (*_participant_candidates(name, datasets), *_fsl_candidates(source)):
        with suppress(InputError):  # Another may serve, and a page does without.
            own = open_underlay(path).grid
            if own.matches(grid) or not (needs_grid or UNKNOWN_WORLD in (own.world, grid.world)):
                return path
    return None


def _participant_candidates(name: Name, datasets: Sequence[Path]) -> Iterable[tuple[Path, bool]]:
    """Yield the participant's T1w and boldref images, best first.

    Each comes with whether it must have the input's grid to count as being in its space.
    """
    folder = f"sub-{name.entities.get('sub')}"
    for place, dataset in enumerate(datasets if "sub" in name.entities else ()):
        paths = (dataset / folder).rglob("sub-*.nii*")
        ranks = {path: _rank(Name.parse(Path(path.name)), name, place == 0) for path in paths}
        ranked = sorted((rank, path) for path, rank in ranks.items() if rank)
        yield from ((path, place > 0 and not name.space.name) for _, path in ranked)


def _rank(image: Name, name: Name, in_own_dataset: bool) -> tuple[int, ...] | None:
    """Return how well an image suits the input with this name, lowest best; None if not at all."""
    if image.suffix == "boldref" and image.space == name.space:
        is_of_run = name.has(image.without(*_NON_RUN_ENTITIES))
        return (1, not is_of_run) if is_of_run or name.space.name else None
    space = image.space if "space" in image.entities else Space("T1w")
    # A raw T1w need not be the one that a pipeline has registered to.
    is_usable = in_own_dataset or "desc" in image.entities
    sessions = {own.entities["ses"] for own in (image, name) if "ses" in own.entities}
    if image.suffix == "T1w" and space == name.space and is_usable and len(sessions) < 2:
        return 0, image.entities.get("desc") != "preproc"
    return None


def _fsl_candidates(source: Path) -> Iterable[tuple[Path, bool]]:
    """Yield the reference volumes in the input's FSL folder, each with True: grids must match."""
    folders = source.parents[: 2 if source.parent.name == "stats" else 1]
    for stem in _FSL_REFERENCES:
        yield from ((p, True) for folder in folders for p in sorted(folder.glob(f"{stem}.nii*")))
