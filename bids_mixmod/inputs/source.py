"""An input file with all that belongs to it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..files import absolute
from .description import DESCRIPTION
from .names import Name
from .sidecars import Sidecars

#: What an input's sidecar passes on, by the key under which it does.
CARRIED = {
    "SourceDescription": "Description",
    "TaskName": "TaskName",
    "SpatialReference": "SpatialReference",
    "Density": "Density",
}


@dataclass(frozen=True)
class Source:
    """A map, or a BOLD run to make maps from."""

    path: Path
    dataset: Path  #: the folder that its BIDS URI is relative to
    name: Name
    mask: "Source | None" = None
    confounds: "Source | None" = None
    plain: str | None = None  #: outside a BIDS dataset: what its outputs' names start with
    method: str = ""  #: for a run, the word of the step that makes its maps, if that has one

    @classmethod
    def at(cls, path: Path, dataset: Path) -> "Source":
        """Return the source at `path`, which lies in `dataset`."""
        return cls(path, dataset, Name.parse(path.relative_to(dataset)))

    @classmethod
    def located(cls, file: str | Path) -> "Source":
        """Return a file as part of the dataset that it lies in."""
        path = absolute(file)
        described = (folder for folder in path.parents if (folder / DESCRIPTION).exists())
        above_subject = (folder.parent for folder in path.parents if folder.name.startswith("sub-"))
        return cls.at(path, next(described, None) or next(above_subject, path.parent))

    @property
    def relative(self) -> Path:
        """The path inside the dataset."""
        return self.path.relative_to(self.dataset)

    @property
    def described_by(self) -> "Source":
        """The file in the dataset whose sidecars it inherits. A plain file may lie in one."""
        return self if self.plain is None else Source.located(self.path)

    def sidecar(self, sidecars: Sidecars | None = None) -> dict[str, Any]:
        """Return all that its own and its inherited sidecars say."""
        return (sidecars or Sidecars(quiet=True)).merged(self.path, self.dataset, self.name)

    def metadata(self, sidecars: Sidecars) -> dict[str, Any]:
        """Return what its sidecars pass on."""
        merged = self.described_by.sidecar(sidecars)
        carried = {
            new: merged[old] for new, old in CARRIED.items() if _is_text(merged.get(old), old)
        }
        if density := self.name.entities.get("den"):
            carried.setdefault("Density", f"The source's own vertices and voxels (den-{density}).")
        return carried


def _is_text(value: object, key: str) -> bool:
    """BIDS allows two of the keys a text for each part of a CIFTI file, or for each label."""
    if isinstance(value, dict) and key in ("SpatialReference", "Density"):
        return bool(value) and all(isinstance(text, str) for text in value.values())
    return isinstance(value, str)
