"""The sentences of the methods on how maps were made from runs: cleaning, ICA, dual regression."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..derivatives.links import Links
from ..derivatives.record import KEY, Record
from ..derivatives.uris import split_uri
from ..extensions import sidecar_of
from ..images.formats import open_image
from ..inputs.description import read_description
from ..inputs.sidecars import read_optional
from ..names import Name, dataset_of
from .citations import Work
from .paragraph import Ranged, Sentence, joined

#: By sidecar key, what a run may have lost. Without a mask, background has such voxels too.
_LEFT_OUT = {
    "NonSteadyStateVolumes": "Volumes before the steady state were left out.",
    "BlankVolumes": "Blank volumes, such as scrubbing leaves, were left out.",
    "VoxelsOutOfView": "Any voxel that lacked data in some volumes of a run was left out of it.",
}


def how_maps_were_made(record: Record, n_maps: int | None = None) -> list[Sentence]:
    """Return the sentences on the cleaning of a run and on its dual regression or ICA.

    `record` is that of a dual regression, or of any fit with its `n_maps`. Maps that we did not
    make get none.
    """
    if ica := ica_of(record):
        return _ica(ica)
    if "GroupMaps" not in record.settings:
        return []
    count = n_maps or open_image(record.file("maps")).count
    maps = f"{count} {'atlas label' if 'AtlasLabels' in record.facts else 'group map'}"
    confounds = ", ".join(record.settings["Confounds"])
    sentences = [
        *_cleaning(record.sidecar),
        f"Each run's {'z maps' if record.model else 'weights'} were obtained by dual regression "
        f"({Work.NICKERSON_2017}) of the {maps}{'s' * (count > 1)} in "
        f"{file_name(record.settings['GroupMaps'])}, with variance-normalised time courses"
        + (f" and these confounds in the second stage: {confounds}." if confounds else "."),
    ]
    return [*sentences, *_group_ica_behind(record)]


def ica_of(record: Record) -> dict[str, Any]:
    """Return the sidecar of the ICA that made a fit's maps; empty unless we ran one."""
    return _ica_in(record.upstream) if record.model and record.upstream else {}


def places_of(dataset: str, output_dir: Path) -> list[Path]:
    """Return where the dataset may be that has this name in the URIs of an output."""
    if not dataset:
        return [output_dir]
    links = Links(output_dir, read_description(output_dir))
    return links.earlier_places(links.by_name[dataset]) if dataset in links.by_name else []


def file_name(uri: str) -> str:
    """Return the last part of a BIDS URI, or a plain name as it is."""
    return uri.split(":", 2)[-1].rpartition("/")[2]


def _group_ica_behind(record: Record) -> list[str]:
    """Describe the group maps of a dual regression, if our group ICA made them."""
    if "GroupMaps" not in record.uris:
        return []
    dataset, file = split_uri(record.uris["GroupMaps"])
    paths = (sidecar_of(place / file) for place in places_of(dataset, dataset_of(record.path)))
    found = (_group_ica(path, path.stat().st_mtime_ns) for path in paths if path.is_file())
    return list(filter(None, found))[:1]


@lru_cache(maxsize=8)
def _group_ica(path: Path, _modified: int) -> str:
    """Describe the group ICA with this sidecar, if it is one. Every participant asks for it."""
    ica = _ica_in(path)
    if "LeftOut" not in ica:
        return ""
    return joined("Those maps came from a group ICA, in which", _ica(ica))


def _ica_in(path: Path) -> dict[str, Any]:
    sidecar = read_optional(path, quiet=True)
    return sidecar if {"ICA", KEY} <= sidecar.keys() else {}


def _cleaning(sidecar: Mapping[str, Any]) -> list[Sentence]:
    runs = [*sidecar[KEY].get("Runs", [sidecar]), *sidecar.get("GapsOfSources", {}).values()]
    facts = {key for run in runs for key in run}
    sentences: list[Sentence] = [text for key, text in _LEFT_OUT.items() if key in facts]
    if fwhm := sidecar.get("SmoothingFWHM"):
        on_mesh = "along the cortical mesh and within each subcortical structure"
        where = on_mesh if "SmoothingMeshes" in facts else "inside the brain mask"
        sentences.append(f"Runs were smoothed {where} ({fwhm:g} mm FWHM).")
    if period := sidecar.get("HighPassPeriod"):
        sentences.append(f"Drifts slower than {period:g} s were removed with discrete cosines.")
    return sentences


def _ica(ica: Mapping[str, Any]) -> list[Sentence]:
    sentences = _cleaning(ica)
    if confounds := ", ".join(ica["Confounds"]):
        sentences.append(f"These confounds were regressed out: {confounds}.")
    data = "Each run was"
    if "LeftOut" in ica:
        runs = [Name.parse(split_uri(uri)[1]) for uri in ica["Sources"]]
        people = len({run.entities.get("sub") for run in runs})
        data = (
            f"The {len(runs)} run{'s' * (len(runs) > 1)} of {people} participant"
            f"{'s' * (people > 1)} were concatenated in time by incremental PCA "
            f"({Work.SMITH_2014}) and"
        )
    chosen = " (as many as stood out from the noise eigenvalues)" * (ica["ICA"] == "auto")
    decomposition = (
        f"{data} decomposed into {{}} spatially independent components{chosen}, by maximum "
        "likelihood with variational Gaussian and inverse-Gamma source densities and quasi-Newton "
        f"steps ({Work.ABLIN_2018}), from the likeliest of {ica['Restarts']} "
        f"FastICA starts ({Work.HYVARINEN_1999}; seed {ica['Seed']})."
    )
    scaling = "Each voxel was divided by the standard deviation of its noise."
    return [*sentences, scaling, Ranged(decomposition, [ica["NumberOfComponents"]])]
