"""What a page says of one result beside its figures: its rule, and what is particular to it."""

from ..analysis.cleaning import gap_sentences
from ..derivatives.records import Record


def rule(record: Record) -> str:
    """Return the thresholding rule in a few words."""
    settings = record.settings
    sign, value = ("FDR ≤", "FDR") if "FDR" in settings else ("posterior >", "Threshold")
    parts = [f"{sign} {settings[value]:g}"]
    parts += [f"clusters ≥ {size:g} mm³"] if (size := settings.get("MinClusterSize")) else []
    return ", ".join(part.replace(" ", "\u00a0") for part in parts)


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
