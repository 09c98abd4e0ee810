"""Reading the records of earlier releases as if this one had written them.

Nothing is rewritten on disk. This is the one place that guesses a kind of step from a sidecar's
keys, or a revision of its method from the version that wrote it.

Before version 0.4, records lack `Step`, `Revision`, `Command`, `Identity` and `Unit`, and those of
dual regressions may lack `Components`. The summary has no record, and a table of clusters has its
digest in `Result`, beside its `Sizes`.

Format 1 is that of version 0.1. It also lacks clusters, `Inputs`, `Stamps`, `SourceStatistic`,
`Grid` and `AssumedStatistic`, may lack `SpatialReference` and `Density`, and may have `Outdated`.
Its surface labels are `.dscalar.nii` or `.func.gii`. Its results keep their names, even with a
cohort in the `desc`. The participant level makes again those whose inputs version 0.1 misread:
volumes that are not steady, atlases, masks and group maps with no orientation, and units other than
millimetres.
"""

import csv
from pathlib import Path
from typing import Any

from .. import products
from ..settings import INPUT_ROLES, fit_name
from .comparison import ASSUMED, settings_in
from .uris import IN_OUTPUT, split_uri

#: The sidecar key of a record.
KEY = "MixMod"
#: By a folder under `problems/`, the others in which earlier releases kept notes of its results.
EARLIER_NOTE_FOLDERS = {"group": [products.TESTS_PAGE]}
_COMMANDS = {
    products.ICA_PAGE: "the group level with --ica",
    products.TESTS_PAGE: "the group level with --test",
}


def upgraded(path: Path, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of the record in a sidecar, or raise a KeyError if it has none."""
    if KEY not in sidecar:
        return _fields_without_record(path, sidecar)
    fields: dict[str, Any] = sidecar[KEY]
    if "Step" not in fields:
        fields = _with_inputs(path, sidecar)
        fields = {**_description_of_step(path, sidecar, fields), **fields}
    if fields["Step"] == products.GROUP_TEST and "EffectUnits" not in sidecar:
        # Weights were scaled only if the test states their units.
        return fields | {"Revision": 1}
    return fields


def _with_inputs(path: Path, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return the stored fields, with those on inputs that format 1 and the group level left out."""
    fields: dict[str, Any] = sidecar[KEY]
    if "Runs" in fields:
        return {**_names_of_group_ica(path, fields), "Settings": settings_in(sidecar), **fields}
    if "Inputs" in fields:
        return fields
    # Format 1 has them in `Sources`, or for the fit of a dual regression in that step's record.
    roles = [role for role in INPUT_ROLES if role in fields["Checksums"]]
    inputs = dict(zip(roles, sidecar["Sources"], strict=False))
    if inputs["Source"].startswith(IN_OUTPUT):
        inputs = {"Source": fields["Source"], "GroupMaps": fields["Settings"]["GroupMaps"]}
    return {**fields, "Inputs": inputs}


def _names_of_group_ica(path: Path, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the parts of a group ICA's name, and the roles that version 0.2 did not list."""
    roles = {}
    for name in fields.get("Sizes", ()):
        if not name.endswith(".json"):
            roles["mixing" if name.endswith(".tsv") else "maps"] = name
    prefix = path.name.rpartition("_desc-")[0]
    return {"Prefix": prefix, "Words": [products.BY_ICA.word], "Suffix": "bold", "Roles": roles}


def _description_of_step(
    path: Path, sidecar: dict[str, Any], fields: dict[str, Any]
) -> dict[str, Any]:
    """Return the kind, identity, revision, unit and command of a step before version 0.4."""
    settings = fields["Settings"]
    method = products.method_in(settings)
    version = _numbers_in(fields.get("Version", "0.0"))
    revision = 2 if version >= (0, 4) else 1
    identity: list[str] = []
    if "Test" in settings:
        kind = products.GROUP_TEST
        identity = fields["Words"][:-1]  # The last word is the direction.
    elif "Runs" in fields:
        kind = products.GROUP_ICA
    elif method and "Model" not in settings:
        kind = method.kind
    else:
        kind = products.FIT
        model = fit_name(settings["Model"], settings)
        identity = [model, method.word] if method and method.word else [model]
        revision = _revision_of_fit(sidecar, settings, version)

    described = {"Step": kind, "Identity": identity, "Revision": revision}
    if path.parent.name not in ("group", products.TESTS_PAGE):
        is_of_participant = "sub" in fields["Entities"]
        return described | {
            "Command": "the participant level" if is_of_participant else "its command"
        }
    unit = products.TESTS_PAGE if "_test-" in fields["Prefix"] else products.ICA_PAGE
    return described | {"Unit": unit, "Command": _COMMANDS[unit]}


def _revision_of_fit(
    sidecar: dict[str, Any], settings: dict[str, Any], version: tuple[int, ...]
) -> int:
    """Return how many of the changes in `steps/fit.py` a fit has had, plus one."""
    if ASSUMED not in settings:
        return 1
    if version < (0, 3) and "Interpolation" not in sidecar:
        return 2
    return 3 if version < (0, 4) else 4


def _numbers_in(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".")[:2] if part.isdecimal())


def _fields_without_record(path: Path, sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return a record's fields for the tables and the summary, which had no record before 0.4."""
    table = path.with_suffix(".tsv")
    if "Result" in sidecar:  # A table of clusters, or of their values.
        return {
            "Step": "table",
            "Runs": [],
            "Digest": sidecar["Result"],
            "Roles": {"table": table.name},
            "Sizes": sidecar["Sizes"],
        }

    if path.name.endswith("+fraction_statmap.json"):
        uris = sidecar["Sources"]
        table = path.with_name(split_uri(uris[0])[1].name)
    elif path.name.startswith("group") and path.name.endswith("_metrics.json"):
        uris = _results_in(table)
    else:
        raise KeyError(KEY)
    return {
        "Step": products.SUMMARY,
        "Unit": table.stem.removesuffix("_metrics"),
        "Command": "the group level",
        "Runs": [{"Inputs": {"Source": uri}, "Checksums": {}} for uri in uris],
        "Roles": {"table": table.name} if table.stem == path.stem else {},
    }


def _results_in(table: Path) -> list[str]:
    """Return the URIs of the fits in the summary's table, or none if that cannot be read."""
    try:
        with table.open(encoding="utf-8", errors="replace", newline="") as file:
            uris = {row["result"] or "" for row in csv.DictReader(file, delimiter="\t")}
    except (OSError, csv.Error):
        return []
    return sorted(uri for uri in uris if uri.startswith(IN_OUTPUT))
