"""An input file with all that belongs to it."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..extensions import split_extension
from ..files import read_json
from .names import Name

LOGGER = logging.getLogger(__name__)
#: What an input's sidecar passes on, and under which key.
_CARRIED = {
    "Description": "SourceDescription",
    "TaskName": "TaskName",
    "SpatialReference": "SpatialReference",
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

    @classmethod
    def at(cls, path: Path, dataset: Path) -> "Source":
        """Return the source at `path`, which lies in `dataset`."""
        return cls(path, dataset, Name.parse(path.relative_to(dataset)))

    @property
    def relative(self) -> Path:
        """The path inside the dataset."""
        return self.path.relative_to(self.dataset)

    def metadata(self, seen: dict[Path, dict[str, Any]]) -> dict[str, str]:
        """Return what its sidecars pass on. `seen` spares shared ones a second reading."""
        folders = [self.dataset / parent for parent in reversed(self.relative.parents)]
        sidecars = [folder / f"{self.name.suffix}.json" for folder in folders]
        sidecars.append(self.path.with_name(f"{split_extension(self.path.name)[0]}.json"))
        merged: dict[str, Any] = {}
        for sidecar in sidecars:
            if sidecar not in seen:
                seen[sidecar] = read_optional(sidecar)
            merged |= seen[sidecar]
        return {
            new: merged[old] for old, new in _CARRIED.items() if isinstance(merged.get(old), str)
        }


def read_optional(path: Path) -> dict[str, Any]:
    """Return a JSON file that a run can do without: nothing if it is absent or broken."""
    if not path.exists() and not path.is_symlink():
        return {}
    try:
        return read_json(path)
    except InputError as error:
        LOGGER.warning("%s The run goes on without it.", error)
        return {}
