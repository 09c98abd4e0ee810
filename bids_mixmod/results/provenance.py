"""What sidecars say of a result's inputs, and keeping that true when those move."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..files import read_json, write_json
from ..inputs.sidecars import Sidecars
from ..inputs.source import CARRIED, Source
from ..inputs.spatial_reference import relocated
from ..spaces import DEFAULT_TEMPLATES
from .folder import OutputFolder
from .records import KEY, Attempt, Record
from .settings import URI_SETTINGS


class Origin(NamedTuple):
    """The files behind one input's results. The first three fields go by role."""

    inputs: dict[str, str]  #: BIDS URIs
    checksums: dict[str, str]  #: of those that can be read
    stamps: dict[str, list[int]]
    metadata: dict[str, Any]

    @classmethod
    def of(cls, folder: OutputFolder, files: Mapping[str, Source], sidecars: Sidecars) -> "Origin":
        """Return the origin of results made from `files`."""
        known = {role: folder.checksums.known(file.path) for role, file in files.items()}
        stamps = folder.checksums.stamps
        source = files["Source"]
        metadata = source.metadata(sidecars)
        if reference := metadata.pop("SpatialReference", None):
            link = str(folder.links.name_at(source.dataset))
            reference = relocated(reference, source, link)
        return cls(
            {role: folder.links.uri(file) for role, file in files.items()},
            {role: checksum for role, checksum in known.items() if checksum},
            {role: stamps[file.path] for role, file in files.items() if file.path in stamps},
            metadata | ({"SpatialReference": reference} if reference else {}),
        )

    @property
    def uri(self) -> str:
        """Of the input itself."""
        return self.inputs["Source"]

    def described(self, attempt: Attempt) -> dict[str, Any]:
        """Return the metadata for a result's sidecars."""
        # BIDS asks for a reference outside the standard templates. The source's grid is one.
        is_standard = attempt.name.entities.get("space") in DEFAULT_TEMPLATES
        own = {} if attempt.resolution and is_standard else {"SpatialReference": self.uri}
        return own | self.metadata


def repoint(record: Record, origin: Origin) -> bool:
    """Bring a result's sidecars up to date with where its inputs are; tell whether any changed."""
    inputs = record.inputs | {
        role: origin.inputs[role]
        for role in record.inputs
        if role == "Source" or record.checksums[role] == origin.checksums.get(role)
    }
    chosen = {role: inputs[role] for role in URI_SETTINGS if role in record.settings}
    content: dict[str, Any] = record.content | {
        "Source": inputs["Source"],
        "Settings": record.settings | chosen,
    }
    changes = chosen | ({} if record.derivation else {"Sources": list(inputs.values())})
    dropped: set[str] = set()
    if "Inputs" in content:
        content["Inputs"] = inputs
        changes |= origin.described(record)
        dropped = (CARRIED.keys() & record.sidecar.keys()) - changes.keys()

    def changed(sidecar: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in sidecar.items() if key not in dropped} | changes

    if content == record.content and changed(record.sidecar) == record.sidecar:
        return False
    content["Sizes"] = sizes = dict(content["Sizes"])
    for name in sizes.keys() - {*record.damaged_files(), *content["Roles"].values()}:
        if name.endswith(".json"):
            path = record.path.with_name(name)
            write_json(path, changed(read_json(path)))
            sizes[name] = path.stat().st_size
    write_json(record.path, changed(record.sidecar) | {KEY: content})
    return True
