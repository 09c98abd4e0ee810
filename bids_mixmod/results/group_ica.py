"""A group ICA in the output: its names, its sidecars, and whether an earlier one still stands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .. import __version__
from ..analysis.cleaning import course_columns
from ..extensions import sidecar_of
from ..files import column_descriptions, digest, json_text
from ..inputs.names import Name, label
from ..inputs.sidecars import read_optional
from ..inputs.source import Source
from .conflicts import other_settings
from .folder import OutputFolder
from .naming import derived_extension, plain_stem
from .outputs import ICA_OUTPUTS
from .provenance import Origin
from .publish import put_in_place, sizes_of
from .records import FORMAT_VERSION, KEY, damaged_files, require_readable
from .root import GROUP
from .settings import CLEANING, settings_in

REDUCTIONS = "reductions"
#: Runs that differ in one of these get separate ICAs.
_OF_A_GRID = ("space", "cohort", "res", "den")
_LONGEST_TASKS = 40


def grid_name(run: Source) -> tuple[str, str]:
    """Return the entities and the extension that the components of a run's group get."""
    words = plain_stem(run, None).prefix.split("_")
    entities = "_".join(word for word in words if word.partition("-")[0] in _OF_A_GRID)
    return entities, derived_extension(run)


class Member(NamedTuple):
    """One run of a group."""

    source: Source
    origin: Origin
    facts: dict[str, Any]  #: see `settings.FACTS`
    volumes: int = 0
    size: int = 0  #: values in each volume
    memory: int = 0  #: bytes that its reduction takes
    fault: str | None = None  #: why it is left out


@dataclass(frozen=True)
class GroupICA:
    """The ICA of the runs with one `grid_name`."""

    folder: OutputFolder
    members: Sequence[Member]
    settings: dict[str, Any]

    @property
    def source(self) -> Source:
        """The components, as an input of the fit."""
        path = self._path("maps", grid_name(self.members[0].source)[1])
        return Source(path, path.parent, Name.parse(Path(path.name)))

    @property
    def sidecar(self) -> dict[str, Any]:
        """Of the components in this place; empty if there are none."""
        path = sidecar_of(self.source.path)
        if KEY not in (found := read_optional(path, quiet=True)):
            return {}
        require_readable(path, found[KEY].get("FormatVersion"))
        return found

    def reduction(self, member: Member, kept: int) -> Path:
        """Return a file whose name changes with anything that the run's reduction depends on."""
        cleaning = [self.settings.get(key) for key in CLEANING]
        code = digest([member.origin.checksums, member.facts, cleaning, kept, __version__])
        stem = plain_stem(member.source, None).prefix[:150]
        return self.folder.root / GROUP / REDUCTIONS / f"{stem}_{code}.npz"

    def conflict(self) -> str | None:
        """Describe what of an earlier ICA in this place would be lost, if anything."""
        if not (sidecar := self.sidecar):
            return None
        path, earlier = sidecar_of(self.source.path), settings_in(sidecar)
        if earlier != self.settings:
            return other_settings(path, earlier, self.settings)
        links = self.folder.links
        chosen = {uri for member in self.members for uri in links.synonyms(member.origin.uri)}
        dropped = [uri for uri in sidecar["Sources"] if uri not in chosen and links.present(uri)]
        if dropped:
            return f"{path} was made with {len(dropped)} runs that are not selected: {dropped[0]}."
        return None

    def is_current(self) -> bool:
        """Tell whether the components are whole, and were made from these files in this way."""
        own = self.sidecar.get(KEY, {})
        return own.get("Digest") == self._digest and not damaged_files(self.source.path, own)

    def publish(
        self, files: Mapping[str, Path], summary: Mapping[str, Any], members: Sequence[Member]
    ) -> None:
        """Put the files in their place. `members` say which runs were left out in the end."""
        used = [member for member in members if not member.fault]
        shared = {"Sources": [member.origin.uri for member in used], **self.settings}
        columns = course_columns(summary["NumberOfComponents"])
        mixing = {
            "Description": f"{ICA_OUTPUTS['mixing'].description} The runs follow one another.",
            **shared,
            "VolumesOfSources": [member.volumes for member in used],
            **column_descriptions(columns),
        }
        contents: dict[Path, Path | str] = {
            self.source.path: files["maps"],
            self._path("mixing", ".tsv"): files["mixing"],
            self._path("mixing", ".json"): json_text(mixing),
        }
        record = {
            "Description": f"Group {ICA_OUTPUTS['maps'].description}",
            **shared,
            **summary,
            "LeftOut": {member.origin.uri: member.fault for member in members if member.fault},
            KEY: {
                "FormatVersion": FORMAT_VERSION,
                "Version": __version__,
                "Digest": self._digest,
                "Runs": [
                    {"Inputs": m.origin.inputs, "Checksums": m.origin.checksums, **m.facts}
                    for m in used
                ],
                "Sizes": sizes_of(contents),
            },
        }
        put_in_place(contents | {sidecar_of(self.source.path): json_text(record)})

    @property
    def _digest(self) -> str:
        runs = [(member.origin.checksums, member.facts) for member in self.members]
        return digest([self.settings, runs])

    def _path(self, role: str, extension: str) -> Path:
        names = {
            label(member.source.name.entities.get("task", "unknown")) for member in self.members
        }
        tasks = "+".join(sorted(names))
        tasks = tasks if len(tasks) <= _LONGEST_TASKS else f"several{digest(tasks)[:6]}"
        prefix = f"task-{tasks}_{grid_name(self.members[0].source)[0]}".rstrip("_")
        name = ICA_OUTPUTS[role].name.format(P=prefix, D="ica")
        return self.folder.root / GROUP / f"{name}{extension}"
