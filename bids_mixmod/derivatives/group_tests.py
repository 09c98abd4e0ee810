"""The record of a group test, which is one step with the maps of many participants."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..files import digest
from ..inputs.design import Design, columns_of
from ..inputs.participants import columns_digest
from ..inputs.source import Source
from ..names import label
from .folder import OutputFolder
from .naming import Stem
from .records import KEY, Record
from .root import GROUP
from .step_kinds import GROUP_TEST


def record_of_test(
    folder: OutputFolder, design: Design, like: Source, stem: Stem, recorded: Mapping[str, Any]
) -> Record:
    """Return the record of a test of maps whose names are `like` one, with `recorded` settings."""
    sources = design.sources
    runs = [folder.fields_of({"Source": s} | ({"Mask": s.mask} if s.mask else {})) for s in sources]
    content: dict[str, Any] = {
        "Prefix": f"{stem.prefix}_test-{label(design.test)}",
        "Words": [*stem.words, design.word],
        "Entities": like.name.entities,
        "Suffix": like.name.suffix,
        "Runs": runs,
    }
    if design.table:
        content["Table"] = {
            "URI": folder.links.uri(Source.at(design.table, design.table.parent)),
            "Columns": (columns := columns_of(design.test, design.covariates)),
            "Digest": columns_digest(design.table, columns),
        }
    checksums = [run["Checksums"] for run in runs]
    content["Digest"] = digest([design.described, checksums, content.get("Table")])
    uris = [run["Inputs"]["Source"] for run in runs]
    sidecar = {"Sources": uris, **recorded, **design.described, KEY: content}
    record = Record.of(folder.root / GROUP / stem.prefix, sidecar)
    return replace(record, path=record.path_of(GROUP_TEST.outputs["maps"], ".json"))
