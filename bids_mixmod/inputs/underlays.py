"""The image to draw a map over, where that is not an MNI template's."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..images.formats import open_labels
from ..images.grid import UNKNOWN_WORLD, Grid
from ..images.nifti import Volumes
from ..spaces import Space
from .names import Name

#: What FSL's folders call their mean or reference volume, best first.
_OF_FSL = ("example_func", "mean_func", "mean", "bg_image")
_OF_NO_RUN = ("space", "cohort", "res", "desc")


def open_underlay(path: Path) -> Volumes:
    """Return an image to draw over, or raise an InputError."""
    image = open_labels(path)
    if not isinstance(image, Volumes):
        raise InputError(f"{path} holds surface data. Give --underlay a volume, such as a T1w.")
    return image


def own_underlay(source: Path, name: Name, grid: Grid, datasets: Sequence[Path]) -> Path | None:
    """Return a T1w or a boldref in the space of an input. Its own dataset comes first."""
    for path, needs_grid in (*_of_participant(name, datasets), *_of_fsl(source)):
        with suppress(InputError):  # Another may serve, and a page does without.
            own = open_underlay(path).grid
            if own.matches(grid) or not (needs_grid or UNKNOWN_WORLD in (own.world, grid.world)):
                return path
    return None


def _of_participant(name: Name, datasets: Sequence[Path]) -> Iterable[tuple[Path, bool]]:
    """Yield the candidates, and whether only an equal grid can show that each is in the space."""
    subject, space = f"sub-{name.entities.get('sub')}", name.space
    for place, dataset in enumerate(datasets if "sub" in name.entities else ()):
        found = []
        for path in (dataset / subject).rglob("sub-*.nii*") if "/" not in subject else ():
            other = Name.parse(Path(path.name))
            is_anatomical = other.suffix == "T1w"
            own = other.space if "space" in other.entities or not is_anatomical else Space("T1w")
            if other.suffix not in ("T1w", "boldref") or own != space:
                continue
            # A raw T1w need not be the one that a pipeline has registered to.
            if is_anatomical and (place == 0 or "desc" in other.entities):
                same_session = other.entities.get("ses") in (None, name.entities.get("ses"))
                rank = 0, not same_session, other.entities.get("desc") != "preproc"
                found += [(rank, path)] if same_session or "ses" not in name.entities else []
            elif not is_anatomical and (space.name or name.has(other.without(*_OF_NO_RUN))):
                found.append(((1, not name.has(other.without(*_OF_NO_RUN)), False), path))
        yield from ((path, place > 0 and not space.name) for _, path in sorted(found))


def _of_fsl(source: Path) -> Iterable[tuple[Path, bool]]:
    folders = source.parents[: 2 if source.parent.name == "stats" else 1]
    for stem in _OF_FSL:
        yield from ((p, True) for folder in folders for p in sorted(folder.glob(f"{stem}.nii*")))
