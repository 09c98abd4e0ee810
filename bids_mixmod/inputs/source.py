"""An input file, with its dataset, parsed name, mask and confounds table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..files import absolute
from ..names import Name, dataset_of
from .sidecars import Sidecars

#: The metadata that outputs copy from their input's sidecar: the output's key, then the input's.
COPIED_METADATA = {
    "SourceDescription": "Description",
    "TaskName": "TaskName",
    "SpatialReference": "SpatialReference",
    "Density": "Density",
}


@dataclass(frozen=True)
class Source:
    """An input file with its companions: a map, or a BOLD run to make maps from."""

    path: Path
    dataset: Path  #: the folder that its BIDS URI is relative to
    name: Name
    mask: "Source | None" = None
    confounds: "Source | None" = None
    #: For a BOLD run: the components that the folder of a group ICA has for it.
    group_maps: Path | None = None
    #: For a file outside a BIDS dataset: what the names of its outputs start with.
    plain: str | None = None
    #: For a BOLD run: the word that the step which makes its maps adds to output names, if any.
    method: str = ""

    @classmethod
    def at(cls, path: Path, dataset: Path) -> "Source":
        """Return the source at `path`, which lies in `dataset`."""
        return cls(path, dataset, Name.parse(path.relative_to(dataset)))

    @classmethod
    def in_its_dataset(cls, file: str | Path) -> "Source":
        """Return the source for a file, finding its dataset from the folders above it."""
        return cls.at(path := absolute(file), dataset_of(path))

    @property
    def relative(self) -> Path:
        """The path inside the dataset."""
        return self.path.relative_to(self.dataset)

    @property
    def unusual_folders(self) -> list[str]:
        """Its folders inside the dataset, apart from those that BIDS gives every file."""
        folders = self.relative.parts[:-1]
        usual = "sub-", "ses-"
        return [name for name in folders if name != "func" and not name.startswith(usual)]

    @property
    def desc_of_maps(self) -> str | None:
        """The `desc` of its maps: its own, or for a BOLD run that of the maps made from it."""
        if self.method:
            return self.method
        return "dualreg" if self.name.suffix == "bold" else self.name.entities.get("desc")

    @property
    def described_by(self) -> "Source":
        """This source within the dataset whose sidecars it inherits.

        That differs from the source itself only for a `plain` file, which may lie in a dataset too.
        """
        return self if self.plain is None else Source.in_its_dataset(self.path)

    def sidecar(self, sidecars: Sidecars | None = None) -> dict[str, Any]:
        """Return its metadata, merged from its own sidecar and those that it inherits."""
        return (sidecars or Sidecars(quiet=True)).merged(self.path, self.dataset, self.name)

    def metadata(self, sidecars: Sidecars) -> dict[str, Any]:
        """Return the metadata that its outputs copy from its sidecars; see `COPIED_METADATA`."""
        merged = self.described_by.sidecar(sidecars)
        carried = {
            new: merged[old]
            for new, old in COPIED_METADATA.items()
            if _is_text(merged.get(old), old)
        }
        if density := self.name.entities.get("den"):
            carried.setdefault("Density", f"The source's own vertices and voxels (den-{density}).")
        return carried


def _is_text(value: object, key: str) -> bool:
    """Tell whether a sidecar's value is text, or a dict of texts where BIDS allows that.

    Two of the keys may have a text for each part of a CIFTI file, or for each label.
    """
    if isinstance(value, dict) and key in ("SpatialReference", "Density"):
        return bool(value) and all(isinstance(text, str) for text in value.values())
    return isinstance(value, str)
