"""Which statistic each map of a file holds, by the options, its name, sidecars and header."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..extensions import split_extension
from ..files import read_text
from ..images.claims import Claim, Kind, as_dof
from ..images.formats import open_maps
from ..images.labels import named_as_effect
from ..images.maps import Maps
from ..images.masking import has_data
from ..options import Statistic
from .sidecars import Sidecars
from .source import Source

DUAL_REGRESSION = Claim("component", None, "the noise of dual regression maps is not N(0, 1)")
_WORDS: dict[str, Kind] = {"z": "z", "t": "t", "f": "F", "p": "p", "effect": "effect"}
_WORDS |= dict.fromkeys(("chi2", "chisq", "chisquare", "chisquared", "x2"), "chi-square")
#: As FSL, SPM, PALM and NIDM name files. The first match counts, since p maps keep the name of
#: their statistic. A z score of an F test has no sign, and TFCE is no t.
_NAMES: tuple[tuple[Kind, str], ...] = (
    ("p", r"(corr)?p_[tf]stat\d*|(unc|c?fwe|c?fdr)p(_[cm]\d+)*$"),
    ("unknown", r"(tfce|clustere|clusterm)_z?[tf]stat\d*"),
    ("F", r"z?fstat\d*|[a-z]*spmF_\d+|FStatistic"),
    ("z", r"zt?stat\d*|ZStatistic"),
    ("t", r"tstat\d*|[a-z]*spmT_\d+|TStatistic"),
)
_COMPONENT_NAME = re.compile(r"melodic_o?IC|dr_stage2_")
_COMPONENT_DESC = re.compile(r"ICA|PCA|(?i:melodic|dualreg)")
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
    maps, source = open_maps(path), Source.located(path)
    metadata = (sidecars or Sidecars(quiet=True)).merged(source.path, source.dataset, source.name)
    claims = _passed_on(maps, source) or _from_file(maps, source, metadata)
    if statistic != "auto":
        claims = [_overruled(claim, statistic) for claim in claims]
    if dof is not None:
        return [_with_given_dof(claim, dof) for claim in claims]
    if any(claim.kind == "t" for claim in claims) and (stored := _stored_dof(source, metadata)):
        value, place = stored
        return [
            Claim("t", value, f"{claim.reason}; degrees of freedom from {place}")
            if claim.kind == "t" and claim.dof is None
            else claim
            for claim in claims
        ]
    return claims


def holds_components(source: Source) -> bool:
    """Tell whether a file's name says that its maps come from ICA or dual regression."""
    entities = source.name.entities
    # Beside a contrast, such a word says how the run was cleaned.
    desc = "" if {"contrast", "taskcontrast"} & set(entities) else entities.get("desc", "")
    return bool(
        source.name.suffix in ("components", "bold")
        or "component" in entities
        or _COMPONENT_DESC.search(desc)
        or _COMPONENT_NAME.search(source.path.name)
        or source.path.parent.match("*.ica/stats")
    )


def named_as_scores(source: Source) -> bool:
    """Tell whether a file's name alone makes it a z or t map."""
    claim = _from_name(source)
    return claim is not None and claim.assumed != "unknown" and not holds_components(source)


def _passed_on(maps: Maps, source: Source) -> list[Claim]:
    """Return what resampling has noted of the file that it read, unless a new name says more."""
    if source.name.suffix != "resampled" and _from_name(source):
        return []
    try:
        claims = [Claim(*note["claim"]) for note in maps.notes]
    except (KeyError, TypeError):
        return []
    if not all(claim.kind in get_args(Kind) for claim in claims):
        return []
    return [Claim(claim.kind, as_dof(claim.dof), str(claim.reason)) for claim in claims]


def _from_file(maps: Maps, source: Source, metadata: Mapping[str, Any]) -> list[Claim]:
    effect = Claim("effect", None, "its header says that it is a raw effect")
    pairs = zip(maps.labels, maps.claims, strict=True)
    by_header = [effect if label.is_effect else claim for label, claim in pairs]
    outer = _from_name(source) or _from_sidecar(metadata)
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


def _from_name(source: Source) -> Claim | None:
    # In a name without a suffix, the entity comes last.
    stat = source.name.entities.get("stat") or source.name.suffix.partition("stat-")[2]
    stat, stem = stat.partition("_")[0], split_extension(source.path.name)[0]
    if "stat" in source.name.entities or _kind_of(stat) != "unknown":
        return Claim(_kind_of(stat), None, f"its name says stat-{stat}")
    for kind, pattern in _NAMES:
        if match := re.search(rf"(?:^|[_.-])({pattern})(?:$|[_.+-])", stem):
            return Claim(kind, None, f"its name says {match[1]}")
    if named_as_effect(source.path):
        return Claim("effect", None, "its name says that it is a raw effect")
    return None


def _from_sidecar(metadata: Mapping[str, Any]) -> Claim | None:
    for key, value in _entries(metadata, _KIND_KEYS):
        if (kind := _kind_of(str(value))) != "unknown":
            return Claim(kind, None, f"its sidecar's {key} says {kind}")
    return None


def _kind_of(text: str) -> Kind:
    """Read such words as `z`, `T map`, `tstat` and `P map (given null hypothesis)`."""
    word = re.sub("(map|score|stat|statistic|value)$", "", _plain(text.partition("(")[0]))
    return _WORDS.get(word, "unknown")


def _merged(outer: Claim, header: Claim) -> Claim:
    if header.kind == outer.kind and header.dof is not None:
        return Claim("t", header.dof, f"{outer.reason}; degrees of freedom from its header")
    if header.kind in (outer.kind, "unknown") or outer.kind not in ("z", "t"):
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
        return Claim("t", dof, f"{claim.reason.split(';')[0]}; degrees of freedom from --dof")
    return Claim("t", dof, "--dof was given") if claim == Claim() else claim


def _stored_dof(source: Source, metadata: Mapping[str, Any]) -> tuple[float, str] | None:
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
    return [(key, value) for key, value in metadata.items() if _plain(key) in keys]


def _plain(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
