"""The record of a finished result: the sidecar that is written last and lists the other files.

A result is a fit, or a derivation: the maps that dual regression or ICA has made from a run.
"""

from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from ..errors import InputError, UsageError
from ..extensions import sidecar_of, split_extension
from ..files import digest, read_json
from ..inputs.map_names import named_as_scores
from ..inputs.names import Name
from ..inputs.source import Source
from .settings import FACTS, name_of, predates_statistic

KEY, FORMAT_VERSION = "MixMod", 2
#: The files that a result may be made from, in the order of `Sources`.
INPUT_ROLES = ("Source", "Mask", "Confounds", "GroupMaps")
_FIELDS = {"Source", "Entities", "Suffix", "Prefix", "Words", "Settings", "Checksums"}


def split_uri(uri: str) -> tuple[str, PurePath]:
    """Return the dataset's name and the path in a BIDS URI. The output itself has no name."""
    _, dataset, relative = uri.split(":", 2)
    return dataset, PurePath(relative)


def own_uri(output_dir: Path, path: Path) -> str:
    """Return the BIDS URI of a file in the output."""
    return f"bids::{path.relative_to(output_dir).as_posix()}"


def require_readable(path: Path, version: object) -> None:
    """Refuse a result of a later release."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise UsageError(f"{path} has format version {version}. Upgrade bids-mixmod to read it.")


@dataclass(frozen=True)
class Attempt:
    """One input with one set of settings, whatever came of it. See docs/outputs.md."""

    content: dict[str, Any]

    @property
    def is_whole(self) -> bool:
        """Whether it has all its fields."""
        return self.content.keys() >= _FIELDS

    @property
    def source(self) -> str:
        """The BIDS URI of the input."""
        return str(self.content["Source"])

    @property
    def name(self) -> Name:
        """The parts of the input's name."""
        extension = split_extension(self.source)[1]
        return Name(self.content["Entities"], self.content["Suffix"], extension)

    @property
    def prefix(self) -> str:
        """The entities that its files' names start with."""
        return str(self.content["Prefix"])

    @property
    def words(self) -> tuple[str, ...]:
        """Those in their `desc`, before the model."""
        return tuple(self.content["Words"])

    @property
    def settings(self) -> dict[str, Any]:
        """All that the user chose and that changes the result."""
        return dict(self.content["Settings"])

    @property
    def model(self) -> Any:
        """Such as `bgim` or `bgim+spatial`. None for a derivation."""
        return name_of(self.content["Settings"])

    @property
    def decomposed(self) -> bool:
        """Whether its input is a run whose maps ICA makes."""
        return "ICA" in self.content["Settings"]

    @property
    def resolution(self) -> float | None:
        """None on the input's own grid."""
        size = self.content["Settings"].get("VoxelSize", "native")
        return None if size == "native" else float(size)

    @property
    def checksums(self) -> dict[str, str]:
        """Of the files that were read, by role."""
        return dict(self.content["Checksums"])

    @property
    def inputs(self) -> dict[str, str]:
        """The BIDS URIs of those files."""
        return dict(self.content["Inputs"])


@dataclass(frozen=True)
class Record(Attempt):
    """An attempt that gave a result."""

    path: Path
    sidecar: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        """Return the record in a sidecar, or None if there is none to read."""
        try:
            sidecar = read_json(path)
            version = sidecar[KEY]["FormatVersion"]
        except (InputError, KeyError, TypeError):
            return None
        require_readable(path, version)
        record = cls(sidecar[KEY], path, sidecar)
        return record if record.is_whole else None

    @property
    def inputs(self) -> dict[str, str]:
        """Format 1 has them in `Sources`, or for most roles in the dual regression's record."""
        if "Inputs" in self.content:
            return super().inputs
        if self.derivation:
            return {"Source": self.source, "GroupMaps": self.settings["GroupMaps"]}
        roles = [role for role in INPUT_ROLES if role in self.checksums]
        return dict(zip(roles, self.sidecar["Sources"], strict=False))

    @property
    def facts(self) -> dict[str, Any]:
        """What its inputs decided."""
        return {key: self.sidecar[key] for key in FACTS if key in self.sidecar}

    @property
    def derived_maps(self) -> Path | None:
        """The maps that were fitted, if they lie in the output too."""
        dataset, relative = split_uri(self.sidecar["Sources"][0])
        return None if dataset else self.path.with_name(relative.name)

    @property
    def derivation(self) -> Path | None:
        """The sidecar of those maps."""
        return (maps := self.derived_maps) and sidecar_of(maps)

    @property
    def digest(self) -> str:
        """Differs between any two records."""
        return digest(self.content)

    @property
    def title(self) -> str:
        """What its files' names have in common."""
        return self.path.stem.removesuffix("_metrics")

    @property
    def anchor(self) -> str:
        """Its name without the model: the id of its section in a report."""
        return "_".join([self.prefix, *self.words])

    @property
    def uncorrected(self) -> bool:
        """Whether its name says z or t map, and an earlier release fitted that with free noise."""
        if self.model == "melodic" or not predates_statistic(self.settings):
            return False
        return named_as_scores(Source.at(Path(split_uri(self.source)[1]), Path()))

    def file(self, role: str) -> Path:
        """Return the result's file with this role."""
        return self.path.with_name(self.content["Roles"][role])

    def damaged_files(self) -> list[str]:
        """Return the names of its files that are missing or have another size."""
        return damaged_files(self.path, self.content)


def damaged_files(beside: Path, content: dict[str, Any]) -> list[str]:
    """Return the names of the files that are not as the `content` of a record lists them."""
    return [
        name for name, size in content["Sizes"].items() if _size(beside.with_name(name)) != size
    ]


def _size(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None
