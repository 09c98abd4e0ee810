"""Which statistic each map of a file holds, by the options, its name, sidecars and header."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, get_args

import numpy as np

from ..analysis.doubts import ICA_NOTE, NETWORK
from ..errors import InputError
from ..extensions import split_extension
from ..files import read_text
from ..images.claims import DUAL_REGRESSION, OWN_ICA, Claim, Kind, as_dof
from ..images.formats import open_maps
from ..images.maps import Maps
from ..images.masking import has_data
from ..options import Statistic
from .map_names import claim_of_name, holds_components, kind_of, plain_word
from .sidecars import Sidecars
from .source import Source

#: Degrees of freedom, and where they are from.
_Dof: TypeAlias = tuple[float, str]
#: BIDS has no keys for these yet. Case and punctuation do not count.
_KIND_KEYS = ("statistic", "statistictype", "stat", "maptype")
_DOF_KEYS = ("degreesoffreedom", "errordegreesoffreedom", "dof", "df")


def claims_of(
    path: Path,
    statistic: Statistic = "auto",
    dof: float | None = None,
    sidecars: Sidecars | None = None,
) -> list[Claim]:
    """Return what each map of a file is to be taken for. The options come before the file."""
    if dof is not None and (statistic not in ("auto", "t") or as_dof(dof) is None):
        raise ValueError(f"dof must be at least 1 and needs a t map, not {dof} with {statistic}.")
    claims, known_dofs = _read(open_maps(path), sidecars)
    if statistic != "auto":
        claims = [_overruled(claim, statistic) for claim in claims]
    if dof is not None:
        return [_with_given_dof(claim, dof) for claim in claims]
    if all(claim.assumed != "t" for claim in claims):
        return claims
    return [
        Claim("t", known[0], f"{claim.reason}; degrees of freedom from {known[1]}")
        if claim.assumed == "t" and known
        else claim
        for claim, known in zip(claims, known_dofs(), strict=True)
    ]


def to_pass_on(path: Path) -> list[dict[str, Any]]:
    """Return notes on each map, from which `claims_of` decides the same for a resampled copy."""
    maps = open_maps(path)
    claims, known_dofs = _read(maps)
    earlier = ({key: n[key] for key in (NETWORK, ICA_NOTE) if key in n} for n in maps.notes)
    return [
        {"claim": claim, "dof": dof, **note}
        for claim, dof, note in zip(claims, known_dofs(), earlier, strict=True)
    ]


def said_beside(path: Path) -> tuple[object, ...]:
    """Return all that `claims_of` takes from elsewhere than the file's content."""
    source = Source.located(path)
    metadata = source.sidecar()
    by_name = claim_of_name(source), holds_components(source)
    return *by_name, _from_sidecar(metadata), _stored_dof(source, metadata)


def _read(
    maps: Maps, sidecars: Sidecars | None = None
) -> tuple[list[Claim], Callable[[], list[_Dof | None]]]:
    """Return what a file says of its maps, and a look-up of their dof, which may read an image."""
    source = Source.located(maps.path)
    metadata = source.sidecar(sidecars)
    claims = _passed_on(maps, source) or _from_file(maps, source, metadata)
    return claims, partial(_known_dofs, maps, source, metadata)


def _passed_on(maps: Maps, source: Source) -> list[Claim]:
    """Return what resampling has noted of the file that it read, unless a new name says more."""
    if source.name.suffix != "resampled" and claim_of_name(source):
        return []
    try:
        claims = [Claim(*note["claim"]) for note in maps.notes]
    except (KeyError, TypeError):
        return []
    if not all(claim.kind in get_args(Kind) for claim in claims):
        return []
    return [Claim(claim.kind, as_dof(claim.dof), str(claim.reason)) for claim in claims]


def _from_file(maps: Maps, source: Source, metadata: Mapping[str, Any]) -> list[Claim]:
    # The name of the run, which its components carry on, says nothing of them.
    if source.name.suffix == "components" and all(ICA_NOTE in note for note in maps.notes):
        return [OWN_ICA] * maps.count
    effect = Claim("effect", None, "its header says that it is a raw effect")
    pairs = zip(maps.labels, maps.claims, strict=True)
    by_header = [effect if label.is_effect else claim for label, claim in pairs]
    outer = claim_of_name(source) or _from_sidecar(metadata)
    # A header is often copied from the map that another was computed from, so a name comes first.
    # But no name can speak for maps of several kinds.
    claims = by_header
    if outer is not None and len({claim.kind for claim in by_header}) == 1:
        claims = [_merged(outer, claim) for claim in by_header]
    return [_as_component(c, source) for c in claims] if holds_components(source) else claims


def _as_component(claim: Claim, source: Source) -> Claim:
    if claim.kind not in ("z", "t", "unknown"):
        return claim
    if re.search("dualreg|dr_stage2_", source.path.name, re.IGNORECASE):
        return DUAL_REGRESSION
    if claim.kind == "unknown":
        return claim._replace(kind="component")
    return Claim("component", None, f"{claim.reason}, but components' noise is not N(0, 1)")


def _from_sidecar(metadata: Mapping[str, Any]) -> Claim | None:
    for key, value in _entries(metadata, _KIND_KEYS):
        if (kind := kind_of(str(value))) != "unknown":
            return Claim(kind, None, f"its sidecar's {key} says {kind}")
    return None


def _merged(outer: Claim, header: Claim) -> Claim:
    if header.kind in (outer.kind, "unknown") or not outer.is_score:
        return outer
    return outer._replace(reason=f"{outer.reason}, though {header.reason}")


def _overruled(claim: Claim, statistic: Kind) -> Claim:
    if statistic == "unknown" and claim.kind not in ("z", "t", "unknown"):
        return claim
    reason = f"--statistic {statistic}"
    if claim.kind == statistic:
        return claim._replace(reason=f"{reason}, and {claim.reason}")
    contradicted = statistic != "unknown" and claim.reason != Claim().reason
    return Claim(statistic, None, f"{reason}, though {claim.reason}" if contradicted else reason)


def _with_given_dof(claim: Claim, dof: float) -> Claim:
    if claim.kind == "t":
        return Claim("t", dof, f"{claim.reason}; degrees of freedom from --dof")
    return Claim("t", dof, "--dof was given") if claim == Claim() else claim


def _known_dofs(maps: Maps, source: Source, metadata: Mapping[str, Any]) -> list[_Dof | None]:
    """Return the degrees of freedom that each map would have as t, and where they are from."""
    stored = _stored_dof(source, metadata)
    found: list[_Dof | None] = []
    for header, note in zip(maps.claims, maps.notes, strict=True):
        match note.get("dof"):
            case [value, str(place)] if dof := as_dof(value):
                found.append((dof, place))
            case _:
                found.append((header.dof, "its header") if header.dof else stored)
    return found


def _stored_dof(source: Source, metadata: Mapping[str, Any]) -> _Dof | None:
    """Return the degrees of freedom that lie beside a t map, and where."""
    for key, value in _entries(metadata, _DOF_KEYS):
        # Some give the contrast's too, before the error's.
        if dof := as_dof(value[-1] if isinstance(value, list) and value else value):
            return dof, f"its sidecar's {key}"
    path = source.path
    stem, extension = split_extension(path.name)
    # Higher-level FEAT and HALFpipe write an image of them, and first-level FEAT a text file.
    image = re.sub(r"^tstat(?=\d+$)", "tdof_t", re.sub(r"(?<=_stat-)t(?=_)", "dof", stem))
    files = [path.with_name(image + end) for end in (extension, ".nii.gz", ".nii") if image != stem]
    files += [path.with_name("dof")] if re.fullmatch(r"tstat\d+", stem) else []
    for file in files:
        if file.is_file() and (dof := _read_dof(file)):
            return dof, file.name
    return None


def _read_dof(file: Path) -> float | None:
    try:
        if file.name == "dof":
            return as_dof(read_text(file))
        values = next(iter(open_maps(file)))
    except InputError:
        return None
    values = values[has_data(values)]
    return as_dof(float(np.median(values))) if values.size else None


def _entries(metadata: Mapping[str, Any], keys: Sequence[str]) -> list[tuple[str, Any]]:
    # The sidecars of our own outputs hold options under these keys.
    if "FitOptions" in metadata:
        return []
    return [(key, value) for key, value in metadata.items() if plain_word(key) in keys]
