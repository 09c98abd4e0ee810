"""The record of a step: the sidecar that is written last, and lists its inputs and its files.

docs/outputs.md describes the fields. A step that is still to run has a record too, without the
files, and the note of a failed step is such a record with a cause.
"""

from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from ..errors import InputError, UsageError
from ..extensions import sidecar_of, split_extension
from ..files import digest, read_json
from ..inputs.map_names import named_as_scores
from ..inputs.source import Source
from ..names import Name
from ..options import Stage
from ..settings import FILE_SETTINGS, fit_name, keys_of
from .comparison import ASSUMED, settings_in
from .step_kinds import FIT, GROUP_ICA, GROUP_TEST, Output, StepKind, method_in

KEY, FORMAT_VERSION = "MixMod", 2
#: The files that a result may be made from, in the order of `Sources`.
INPUT_ROLES = ("Source", "Mask", "Confounds", *FILE_SETTINGS)
#: Those of them that only a fit reads.
_FOR_FIT = [role for role in INPUT_ROLES if role in keys_of(Stage.FITTING)]
#: Sidecar keys for what an input's own files decided, where that is out of the ordinary. The
#: first ones concern the making of maps from a run too, and the others only a fit.
RUN_FACTS = (
    *("MatchedByVoxel", "SpatialUnits", "AtlasLabels"),
    *("NonSteadyStateVolumes", "ConfoundColumns", "RepetitionTime", "SmoothingMeshes"),
)
FACTS = (*RUN_FACTS, "ResampledByVoxel", "Meshes")


def split_uri(uri: str) -> tuple[str, PurePath]:
    """Return the dataset's name and the path in a BIDS URI. The output itself has no name."""
    _, dataset, relative = uri.split(":", 2)
    return dataset, PurePath(relative)


def own_uri(output_dir: Path, path: Path) -> str:
    """Return the BIDS URI of a file in the output."""
    return f"bids::{path.relative_to(output_dir).as_posix()}"


def sources_of(inputs: dict[str, str], maps: str | None) -> list[str]:
    """Return a step's `Sources`: its `inputs`, or an earlier step's `maps` and the fit's own."""
    for_fit = (inputs[role] for role in _FOR_FIT if role in inputs)
    return [maps, *for_fit] if maps else list(inputs.values())


@dataclass(frozen=True)
class Record:
    """One step, as its sidecar describes it. All formats are read into these fields."""

    path: Path
    sidecar: dict[str, Any]
    content: dict[str, Any]  #: the sidecar's `MixMod` key, with what its format leaves out
    source: str  #: the BIDS URI of the input; for a step of the group, its first
    name: Name  #: of that input
    prefix: str  #: the entities that its files' names start with
    words: tuple[str, ...]  #: in their `desc`, before the model
    settings: dict[str, Any]  #: the user's choices that change the result, by sidecar key
    inputs: dict[str, str]  #: the BIDS URIs of the files that were read, by role
    checksums: dict[str, str]  #: of those files
    facts: dict[str, Any]  #: see `FACTS`

    @classmethod
    def of(cls, path: Path, sidecar: dict[str, Any]) -> "Record":
        """Return the record in a sidecar's content, or raise a KeyError if it is not whole."""
        own = _completed(path, sidecar)
        return cls(
            path,
            sidecar,
            own,
            source=own["Source"],
            name=Name(own["Entities"], own["Suffix"], split_extension(own["Source"])[1]),
            prefix=own["Prefix"],
            words=tuple(own["Words"]),
            settings=own["Settings"],
            inputs=own["Inputs"],
            checksums=own["Checksums"],
            facts={key: sidecar[key] for key in FACTS if key in sidecar},
        )

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        """Return the record in a file, or None if it holds none. Refuse one of a later release."""
        try:
            sidecar = read_json(path)
            if (version := sidecar[KEY]["FormatVersion"]) in range(1, FORMAT_VERSION + 1):
                return cls.of(path, sidecar)
        except (InputError, LookupError, TypeError):
            return None
        raise UsageError(f"{path} has format version {version}. Upgrade bids-mixmod to read it.")

    @property
    def kind(self) -> StepKind:
        """Whether it is a fit, a dual regression, the ICA of a run or of a group, or a test."""
        if "Runs" in self.content:
            return GROUP_TEST if GROUP_TEST.key in self.settings else GROUP_ICA
        return FIT if self.model else method_in(self.settings) or FIT

    @property
    def model(self) -> str:
        """Such as `bgim` or `bgim+spatial`. Empty unless it is a fit."""
        return fit_name(self.settings["Model"], self.settings) if "Model" in self.settings else ""

    @property
    def method(self) -> str:
        """The word of the step that makes maps from its input, as in `Source.method`."""
        return (method_in(self.settings) or FIT).word

    @property
    def resolution(self) -> float | None:
        """In millimetres. None on the input's own grid."""
        return None if (size := self.settings.get("VoxelSize", "native")) == "native" else size

    @property
    def fingerprint(self) -> object:
        """Equal for steps whose input files, and what those decide, are equal."""
        return self.content.get("Digest") or (self.checksums, self.facts)

    @property
    def checksums_of_maps(self) -> dict[str, str]:
        """The `checksums` of the files that its maps come from, and not of those for the fit."""
        return {role: own for role, own in self.checksums.items() if role not in _FOR_FIT}

    @property
    def derived_maps(self) -> Path | None:
        """The maps that were fitted, if an earlier step has written them to the output."""
        dataset, relative = split_uri(self.sidecar["Sources"][0])
        return None if dataset else self.path.with_name(relative.name)

    @property
    def upstream(self) -> Path | None:
        """The record of that earlier step."""
        return (maps := self.derived_maps) and sidecar_of(maps)

    def read_upstream(self) -> "Record | None":
        """Return that record as it is now, if there is one."""
        return Record.read(self.upstream) if self.upstream else None

    @property
    def digest(self) -> str:
        """A code that differs between any two records."""
        return digest(self.sidecar[KEY])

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
        """Whether its name says z or t map, and version 0.1 fitted that with free noise."""
        is_early = self.model != "melodic" and ASSUMED not in self.settings
        return is_early and named_as_scores(Source.at(Path(split_uri(self.source)[1]), Path()))

    def path_of(self, output: Output, extension: str) -> Path:
        """Return where one of its outputs belongs."""
        desc = "+".join(filter(None, [*self.words, self.model])) or "dualreg"
        return self.path.with_name(output.name.format(P=self.prefix, D=desc) + extension)

    def file(self, role: str) -> Path:
        """Return the file that it has written with this role."""
        return self.path.with_name(self.content["Roles"][role])

    def wanted_file(self, role: str) -> Path:
        """Return where an image belongs beside the maps, though an earlier release wrote none."""
        return self.path_of(self.kind.outputs[role], Name.parse(self.file("maps")).extension)


def damaged_files(beside: Path, content: dict[str, Any]) -> list[str]:
    """Return the names of the files that are missing, or have another size than a record lists."""
    paths = {beside.with_name(name): size for name, size in content["Sizes"].items()}
    return [p.name for p, size in paths.items() if not p.is_file() or p.stat().st_size != size]


def _completed(path: Path, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return a sidecar's `MixMod` key, with the fields that a group ICA and format 1 leave out."""
    own: dict[str, Any] = sidecar[KEY]
    if "Runs" in own:
        named = {
            "Prefix": path.name.rpartition("_desc-")[0],
            "Words": [GROUP_ICA.word],
            "Entities": {},
        }
        run = {"Source": sidecar["Sources"][0], "Suffix": "bold", **own["Runs"][0]}
        return {**named, **run, "Settings": settings_in(sidecar), **own}
    if "Inputs" in own:
        return own
    # Format 1 has them in `Sources`, or for the fit of a dual regression in that step's record.
    roles = [role for role in INPUT_ROLES if role in own["Checksums"]]
    inputs = dict(zip(roles, sidecar["Sources"], strict=False))
    if not split_uri(inputs["Source"])[0]:
        inputs = {"Source": own["Source"], "GroupMaps": own["Settings"]["GroupMaps"]}
    return {**own, "Inputs": inputs}
