"""The record of a step: the sidecar that is written last, and lists its inputs and its files.

docs/sidecars.md describes the fields. A step that is still to run has a record too, without the
files, and the note of a failed step is such a record with a cause.

The record of a fit is the sidecar of its metrics table. That of a dual regression, an ICA or a
group test is the sidecar of its maps, and that of a permutation test is the sidecar of its
thresholded map. A table or a map that stands alone has the record in its own sidecar. A table of
clusters or of their values lists no inputs, and has only their `Digest`.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import UsageError
from ..extensions import sidecar_of, split_extension
from ..files import digest, read_json
from ..names import Name
from ..settings import INPUT_ROLES, ROLES_OF_FITTING, fit_name
from .old_formats import KEY, upgraded
from .uris import IN_OUTPUT, split_uri

FORMAT_VERSION = 2
#: The sidecar key that marks a result of the group level as outdated.
OUTDATED = "Outdated"
#: Sidecar keys for what an input's files decided, where that is out of the ordinary. The first
#: ones concern the making of maps from a BOLD run too.
RUN_FACTS = (
    *("MatchedByVoxel", "SpatialUnits", "AtlasLabels"),
    *("NonSteadyStateVolumes", "ConfoundColumns", "RepetitionTime", "SmoothingMeshes"),
)
FACTS = (*RUN_FACTS, "ResampledByVoxel", "Meshes")
_USUAL_KEYS = ["participant_id"]


class InputFiles(NamedTuple):
    """One input of a step with its companions. Each field goes by the role of a file.

    The input itself has the role `Source`, and `settings.INPUT_ROLES` lists the others.
    """

    uris: Mapping[str, str]
    checksums: Mapping[str, str]
    stamps: Mapping[str, list[int]] = {}  #: the size and the times of large files
    facts: Mapping[str, Any] = {}  #: by the keys in `FACTS`

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "InputFiles":
        """Read them from the fields of a record."""
        facts = {key: fields[key] for key in FACTS if key in fields}
        return cls(fields["Inputs"], fields["Checksums"], fields.get("Stamps", {}), facts)

    @property
    def fields(self) -> dict[str, Any]:
        """The fields that stand for them in a record."""
        return {
            "Inputs": dict(self.uris),
            "Checksums": dict(self.checksums),
            "Stamps": dict(self.stamps),
            **self.facts,
        }

    @property
    def source(self) -> str:
        """The URI of the input itself."""
        return self.uris["Source"]

    def without(self, roles: set[str]) -> "InputFiles":
        """Return them without the files of some roles."""

        def kept(by_role: Mapping[str, Any]) -> dict[str, Any]:
            return {role: value for role, value in by_role.items() if role not in roles}

        return InputFiles(kept(self.uris), kept(self.checksums), kept(self.stamps), self.facts)


class TableColumns(NamedTuple):
    """The columns of a table of participants that a step has read."""

    uri: str
    columns: list[str]
    digest: str
    key_columns: list[str]  #: by which its rows were matched to the maps
    is_ordered: bool  #: whether they were matched by their order

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "TableColumns":
        """Read them from a record's `Table`."""
        keys = fields.get("KeyColumns", _USUAL_KEYS)
        return cls(fields["URI"], fields["Columns"], fields["Digest"], keys, "Ordered" in fields)

    @property
    def fields(self) -> dict[str, Any]:
        """What stands for them in a record. The usual way of matching is not stated."""
        fields: dict[str, Any] = {"URI": self.uri, "Columns": self.columns, "Digest": self.digest}
        if self.key_columns != _USUAL_KEYS:
            fields["KeyColumns"] = self.key_columns
        if self.is_ordered:
            fields["Ordered"] = True
        return fields


@dataclass(frozen=True)
class Record:
    """One step, as its sidecar describes it. All formats are read into these fields."""

    path: Path
    sidecar: dict[str, Any]
    kind: str  #: such as `fit`. Only the code that makes or shows a kind looks at it
    revision: int  #: of its method, counted from 1
    version: str  #: of bids-mixmod
    format_version: int
    command: str  #: what makes it again, such as `the participant level`
    unit: str  #: for a result of the group level, the name of its page; else empty
    #: What tells it from other steps of its kind and prefix, whatever its files are called.
    identity: tuple[str, ...]
    name: Name  #: of its input, or what the names of its inputs share
    prefix: str  #: the entities that its files' names start with
    words: tuple[str, ...]  #: in their `desc`, before any model
    settings: dict[str, Any]  #: the user's choices that change the result, by sidecar key
    source: str  #: the URI of its input, or of the first of them
    inputs: tuple[InputFiles, ...]
    pools_inputs: bool  #: whether it takes any number of inputs, and not just one
    facts: dict[str, Any]  #: see `FACTS`
    digest: str | None  #: a code for all that it reads, where checksums do not cover that
    tables: tuple[TableColumns, ...]
    source_statistic: str | None  #: what its input said that it holds
    grid: dict[str, Any] | None  #: the `Shape`, `Affine` and `Template` of its images
    maps_checksum: str | None  #: of the maps that it made, or that an earlier step made for it
    roles: dict[str, str]  #: the names of its images and tables
    sizes: dict[str, int]  #: of all its files but the record, by name
    cause: str  #: why it failed, if this is the note of a failure

    @classmethod
    def of(cls, path: Path, sidecar: dict[str, Any]) -> "Record":
        """Return the record in a sidecar's content, or raise a KeyError if it has no whole one."""
        fields = upgraded(path, sidecar)
        facts = {key: sidecar[key] for key in FACTS if key in sidecar}
        inputs = tuple(map(InputFiles.from_fields, fields.get("Runs", [fields | facts])))
        source = fields.get("Source", inputs[0].source if inputs else "")
        tables = filter(None, [fields.get("Table"), *fields.get("OtherTables", ())])
        return cls(
            path,
            sidecar,
            kind=fields["Step"],
            revision=fields.get("Revision", 1),
            version=fields.get("Version", ""),
            format_version=fields.get("FormatVersion", FORMAT_VERSION),
            command=fields.get("Command", ""),
            unit=fields.get("Unit", ""),
            identity=tuple(fields.get("Identity", ())),
            name=Name(
                fields.get("Entities", {}), fields.get("Suffix", ""), split_extension(source)[1]
            ),
            prefix=fields.get("Prefix", ""),
            words=tuple(fields.get("Words", ())),
            settings=fields.get("Settings", {}),
            source=source,
            inputs=inputs,
            pools_inputs="Runs" in fields,
            facts=facts,
            digest=fields.get("Digest"),
            tables=tuple(map(TableColumns.from_fields, tables)),
            source_statistic=fields.get("SourceStatistic"),
            grid=fields.get("Grid"),
            maps_checksum=fields.get("Components"),
            roles=dict(fields.get("Roles", {})),
            sizes=dict(fields.get("Sizes", {})),
            cause=fields.get("Cause", ""),
        )

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        """Return the record in a file, or None if it holds none. Refuse one of a later release."""
        try:
            sidecar = read_json(path)
            version = sidecar[KEY]["FormatVersion"] if KEY in sidecar else FORMAT_VERSION
            if version in range(1, FORMAT_VERSION + 1):
                return cls.of(path, sidecar)
        except (ValueError, LookupError, TypeError):
            return None
        raise UsageError(f"{path} has format version {version}. Upgrade bids-mixmod to read it.")

    @property
    def uris(self) -> Mapping[str, str]:
        """The URIs of its first input and that input's companions, by role."""
        return self.inputs[0].uris

    @property
    def checksums(self) -> Mapping[str, str]:
        """The checksums of the same files."""
        return self.inputs[0].checksums

    @property
    def checksums_of_maps(self) -> dict[str, str]:
        """The `checksums` of the files that its maps come from, without those such as a guide."""
        roles = self.checksums.keys() - ROLES_OF_FITTING
        return {role: self.checksums[role] for role in roles}

    @property
    def fingerprint(self) -> object:
        """Equal for steps whose input files, and what those decide, are equal."""
        return self.digest or ([files.checksums for files in self.inputs], self.facts)

    @property
    def model(self) -> str:
        """The mixture model in its settings, such as `bgim` or `bgim+spatial`, if it has one."""
        if "Model" not in self.settings:
            return ""
        return fit_name(self.settings["Model"], self.settings)

    @property
    def resolution(self) -> float | None:
        """In millimetres. None on the input's own grid."""
        size = self.settings.get("VoxelSize", "native")
        return None if size == "native" else size

    @property
    def derived_uri(self) -> str | None:
        """The URI of the maps that it took from an earlier step beside it, if it did."""
        if self.pools_inputs or not self.sidecar["Sources"][0].startswith(IN_OUTPUT):
            return None
        return str(self.sidecar["Sources"][0])

    @property
    def derived_maps(self) -> Path | None:
        """The path of those maps."""
        uri = self.derived_uri
        return self.path.with_name(split_uri(uri)[1].name) if uri else None

    @cached_property
    def upstream(self) -> Path | None:
        """The path of that earlier step's record."""
        maps = self.derived_maps
        return sidecar_of(maps) if maps else None

    def read_upstream(self) -> "Record | None":
        """Return that record as it is now, if there is one."""
        return Record.read(self.upstream) if self.upstream else None

    @property
    def code(self) -> str:
        """A code that differs between any two records."""
        return digest(self.sidecar.get(KEY))

    @property
    def title(self) -> str:
        """What messages call it: the name of its record, without the suffix of a table."""
        return self.path.stem.removesuffix("_metrics")

    @property
    def name_without_suffix(self) -> str:
        """What the names of its record and of the tables beside it start with."""
        return self.path.stem.rpartition("_")[0]

    @property
    def anchor(self) -> str:
        """Its name without the model: the id of its section on a page."""
        return "_".join([self.prefix, *self.words])

    def is_same_step(self, other: "Record") -> bool:
        """Tell whether another record on the same inputs is of the same step, under any name."""
        return (self.kind, self.prefix, self.identity) == (other.kind, other.prefix, other.identity)

    def file(self, role: str) -> Path:
        """Return the file that it has written with this role."""
        return self.path.with_name(self.roles[role])

    def damaged_files(self) -> list[str]:
        """Return the names of its files that are missing, or have another size than it lists."""
        folder = f"{self.path.parent}{os.sep}"
        return [name for name, size in self.sizes.items() if _size_of(folder + name) != size]


def sources_of(uris: Mapping[str, str], derived_uri: str | None) -> list[str]:
    """Return the `Sources` of a step on one input.

    They are the `uris` of its files, except that maps which an earlier step has derived from those
    files stand for them.
    """
    if not derived_uri:
        return [uris[role] for role in INPUT_ROLES if role in uris]
    return [derived_uri, *(uris[role] for role in ROLES_OF_FITTING if role in uris)]


def _size_of(path: str) -> int | None:
    try:
        return os.stat(path).st_size  # noqa: PTH116 (a Path for each file costs as much as this)
    except OSError:
        return None
