"""What one graph is to compute."""

from dataclasses import dataclass
from pathlib import Path

from ..analysis.recipe import Recipe
from ..inputs.source import Source
from ..results.placement import Placement


@dataclass(frozen=True)
class Job:
    """The work that is left on one input."""

    placement: Placement
    derivation: Placement | None = None  #: of the maps that dual regression or ICA makes
    derive: bool = False  #: whether that is still to do
    recipes: tuple[Recipe, ...] = ()  #: of the models still to fit
    meshes: tuple[Path, ...] = ()  #: of surface data
    atlas: Path | None = None
    mem_mb: int = 0

    @property
    def source(self) -> Source:
        """The input."""
        return self.placement.source

    @property
    def has_work(self) -> bool:
        """Whether anything is left."""
        return bool(self.recipes) or self.derive
