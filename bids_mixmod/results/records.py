"""The record of a finished result: the sidecar that is written last and lists the other files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, UsageError
from ..files import json_text, read_json, write_text
from ..inputs.map_names import named_as_scores
from ..inputs.source import Source
from .settings import predates_statistic

KEY, FORMAT_VERSION = "MixMod", 1


@dataclass(frozen=True)
class Record:
    """See docs/outputs.md for the fields of `content`."""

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
        if version != FORMAT_VERSION:
            raise UsageError(
                f"{path} has format version {version}. Upgrade bids-mixmod to read it."
            )
        return cls(path, sidecar)

    @property
    def content(self) -> dict[str, Any]:
        """The part of the sidecar that is the record."""
        return dict(self.sidecar[KEY])

    @property
    def settings(self) -> dict[str, Any]:
        """All that the user chose and that changes the result."""
        return dict(self.content["Settings"])

    @property
    def source(self) -> str:
        """The BIDS URI of the input."""
        return str(self.content["Source"])

    @property
    def anchor(self) -> str:
        """Its name without the model: the id of its section in a report."""
        return "_".join([self.content["Prefix"], *self.content["Words"]])

    @property
    def uncorrected(self) -> bool:
        """Whether its name says z or t map, and an earlier release fitted that with free noise."""
        if self.settings["Model"] == "melodic" or not predates_statistic(self.settings):
            return False
        return named_as_scores(Source.at(Path(self.source.split(":", 2)[2]), Path()))

    def file(self, role: str) -> Path:
        """Return the result's file with this role."""
        return self.path.with_name(self.content["Roles"][role])

    def defect(self) -> str | None:
        """Return why the result is not to be used, if it is not."""
        if self.content.get("Outdated"):
            return "its input has changed since"
        for name, size in self.content["Sizes"].items():
            file = self.path.with_name(name)
            if not file.is_file() or file.stat().st_size != size:
                return f"{name} is missing or altered"
        return None

    def mark_outdated(self, outdated: bool) -> None:
        """Note whether the input is still the one that the result was made from."""
        if self.content.get("Outdated", False) != outdated:
            self.sidecar[KEY]["Outdated"] = outdated
            write_text(self.path, json_text(self.sidecar))


def fit_records(folder: Path, nested: bool = True) -> Iterator[Record]:
    """Yield the records of the fits in a folder, in the order of their names."""
    for path in sorted(folder.glob("**/*_metrics.json" if nested else "*_metrics.json")):
        if not path.name.startswith(".") and (record := Record.read(path)):
            yield record
