"""What a page says of one result beside its figures: its rule, and what is particular to it."""

from collections.abc import Mapping
from typing import Any

from ..analysis.cleaning import gap_sentences
from ..analysis.metrics import flags_of
from ..analysis.quality_flags import tails_under_limit
from ..derivatives.record import Record
from ..derivatives.uris import split_uri
from ..flags import FLAGS

#: The most runs that a sentence names.
_NAMED = 10


def rule(record: Record) -> str:
    """Return the thresholding rule in a few words."""
    settings = record.settings
    sign, value = ("FDR ≤", "FDR") if "FDR" in settings else ("posterior >", "Threshold")
    parts = [f"{sign} {settings[value]:g}"]
    parts += [f"clusters ≥ {size:g} mm³"] if (size := settings.get("MinClusterSize")) else []
    return ", ".join(part.replace(" ", "\u00a0") for part in parts)


def weak_tails(row: dict[str, Any]) -> dict[str, int]:
    """Return each tail of one fit whose evidence is under its limit, with its active voxels.

    The evidence does not matter where Benjamini-Hochberg is the floor, or in a result that must not
    be used.
    """
    is_void = any(FLAGS[name].voids_result for name in flags_of(row))
    if is_void or row["n_benjamini_hochberg"] is not None:
        return {}
    return {tail: row[f"n_{tail}"] for tail in tails_under_limit(row)}


def remarks(record: Record) -> list[str]:
    """Return sentences on what is particular to one input, such as its repetition time."""
    facts, said = record.facts, []
    if volumes := facts.get("NonSteadyStateVolumes"):
        said.append(f"Volumes left out as not steady: {', '.join(map(str, volumes))}.")
    said += gap_sentences(record.sidecar)
    if seconds := facts.get("RepetitionTime"):
        said.append(f"Repetition time: {seconds:g} s.")
    if columns := facts.get("ConfoundColumns"):
        said.append(f"Confounds in this run: {', '.join(columns)}.")
    for key, title in {"SmoothingMeshes": "Smoothed along", "Meshes": "Meshes"}.items():
        if meshes := facts.get(key):
            said.append(f"{title}: {', '.join(mesh['Name'] for mesh in meshes.values())}.")
    return said


def unoriented(record: Record) -> list[str]:
    """Return what the input was matched with voxel for voxel, for lack of an orientation."""
    words = {"Mask": "its mask", "GroupMaps": "the group maps"}
    matched = [words[role] for role in record.facts.get("MatchedByVoxel", ())]
    return matched + (["the template"] if "ResampledByVoxel" in record.facts else [])


def coverage_text(sidecar: Mapping[str, Any]) -> str:
    """Say how much of the brain a group ICA lacks, and which runs lack the most; or nothing."""
    partial_runs = sidecar.get("PartialRuns", {})
    if not (partial_runs or "BrainLeftOut" in sidecar):
        return ""
    text = (
        "The components cover the voxels that most runs have, which leaves out "
        f"{sidecar.get('BrainLeftOut', 0):.1%} of the brain."
    )
    if not partial_runs:
        return text
    named = [f"{split_uri(uri)[1].name} ({share:.0%})" for uri, share in partial_runs.items()]
    more = f" and {len(named) - _NAMED} more, which the sidecar lists" if named[_NAMED:] else ""
    return f"{text} These runs lack part of it: {', '.join(named[:_NAMED])}{more}."
