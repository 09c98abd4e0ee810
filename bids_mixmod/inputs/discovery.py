"""Deciding for each image whether to fit it, and saying why.

The maps to fit are `*_components` images, and `*_statmap` images that are z, name no statistic, or
are t with no z map beside them. Unless a filter file asks for them, these are left:

- tedana's unscaled, accepted, rejected, PCA, per-echo, F, variance and RMSE maps;
- C-PAC's correlations, ALFF, ReHo and centrality;
- XCP-D's ALFF and ReHo, which are not centred on zero;
- the phase images of BOLD runs;
- our own outputs.

The z map of an F contrast is always left.
"""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from ..errors import listed
from ..extensions import foreign_format
from ..names import DESCRIPTION, unforked
from .description import is_ours
from .filters import Filters, Query, matches
from .index import list_files
from .map_names import F_CONTRAST, is_of_f_contrast
from .masks import MaskIndex
from .sidecars import read_optional
from .source import Source

LOGGER = logging.getLogger(__name__)
#: The formats of BOLD run that an analysis can use. Empty if it fits existing maps instead.
RunFormats: TypeAlias = Sequence[Literal["volume", "CIFTI"]]
_MAP_SUFFIXES = ("components", "statmap")
_SIDE_PRODUCT = re.compile("Accepted|Rejected|PCA|AveragingWeights|ModelPredictions")
#: The `desc` of maps of errors, qualities of fit and amplitudes. These are no test statistics: they
#: have no sign and no noise around zero.
_NO_STATISTIC = re.compile(
    r"(?i)n?r?mse|t?snr|r2|rsquared?|(co)?var(iance)?|sd|std(dev)?|residuals?|errorts|dof"
    r"|loglikelihood|f?alff|reho|[rt]2star|s0"
)
_RUN_NAMES = {"volume": "*_desc-preproc_bold volumes", "CIFTI": "*_bold.dtseries.nii runs"}
_REASON_OWN_OUTPUT = "an output of bids-mixmod"
_REASON_BOLD_RUN = "a BOLD run, which needs --group-maps or --ica"


class InputChoice(NamedTuple):
    """Whether one image is taken as an input, with the reason to show the user."""

    source: Source
    taken: bool
    reason: str

    def __str__(self) -> str:
        return f"{'taken' if self.taken else 'left '}  {self.source.path}: {self.reason}"


def discover(
    datasets: Sequence[Path], filters: Filters, output_dir: Path, runs: RunFormats = ()
) -> list[InputChoice]:
    """Decide for every image in the datasets whether it is an input, and find its mask if so.

    With `runs`, preprocessed BOLD runs of those formats are taken in place of maps.
    """
    output = output_dir.resolve()
    files = list_files([d for d in datasets if d.resolve() != output], filters.participants)

    @cache
    def is_our_output(folder: Path, dataset: Path) -> bool:
        if folder.name.startswith(("sub-", "ses-")) and folder != dataset:
            return is_our_output(folder.parent, dataset)
        here = is_ours(read_optional(folder / DESCRIPTION))
        return here or (folder != dataset and is_our_output(folder.parent, dataset))

    mask_index = MaskIndex(file for file in files if not foreign_format(file.path.name))
    z_maps = {_analysis_key(file) for file in files if _statistic(file) == "z"}
    decisions = []
    for file in files:
        # A query lifts the default rule on each entity that it names.
        queries = [query for query in filters.queries if matches(query, file.name)]
        own = is_our_output(file.path.parent, file.dataset)
        objections = [
            _why_not_a_run(file, query, runs) if runs else _why_not_a_map(file, query, z_maps)
            for query in queries or [{}]
        ]
        if own and not any("desc" in query for query in queries):
            objection: str | None = _REASON_OWN_OUTPUT
        elif filters.queries and not queries:
            objection = "does not match --bids-filter-file"
        else:
            objection = (objections[0] if all(objections) else None) or filters.objection(file.name)
        if not objection and (foreign := foreign_format(file.path.name)):
            objection = f"{foreign[1]}, which is not read"
        if not objection and _statistic(file) in ("z", "effect") and is_of_f_contrast(file):
            objection = F_CONTRAST
        if objection:
            decisions.append(InputChoice(file, False, objection))
            continue
        source = replace(file, mask=mask_index.mask(file))
        decisions.append(InputChoice(source, True, _describe_input(file)))
    _warn_of_f_contrasts(decisions)
    return decisions


def _warn_of_f_contrasts(decisions: Sequence[InputChoice]) -> None:
    names = [choice.source.path.name for choice in decisions if choice.reason == F_CONTRAST]
    if names:
        text = "Left out as maps of an F contrast, which have no sign: %s. Use t contrasts."
        LOGGER.warning(text, listed(names, 1))


def nothing_to_fit(
    datasets: Sequence[Path], decisions: Sequence[InputChoice], runs: RunFormats
) -> str:
    """Return the error message when no input is found: why images were left, and what to try."""
    reasons = Counter(decision.reason for decision in decisions)
    lines = [f"Nothing to fit in {', '.join(map(str, datasets[:6]))}."]
    lines += [f"  {count} left: {reason}" for reason, count in reasons.most_common(8)]
    if not decisions:
        lines.append("  No image was found.")
    if runs:
        names = " or ".join(_RUN_NAMES[kind] for kind in runs)
        subject = "These --group-maps need" if len(runs) == 1 else "--ica needs"
        lines.append(f"{subject} {names}, as fMRIPrep writes them.")
        lines.append('For other runs, give a --bids-filter-file such as {"desc": "denoised"}.')
    elif _REASON_BOLD_RUN in reasons:
        lines.append("To make maps from the BOLD runs, add --group-maps FILE or --ica auto.")
    else:
        lines.append("Names must end in _components or _statmap; bids-mixmod-fit takes any name.")
    lines.append("--dry-run lists each image; -d and --bids-filter-file change what is taken.")
    return "\n".join(lines)


def _statistic(file: Source) -> str | None:
    return file.name.entities.get("stat", "").lower() or None


def _analysis_key(file: Source) -> tuple[object, ...]:
    """Return a key that is the same for all statistics (z, t and so on) of one analysis."""
    entities = frozenset(file.name.without("stat").items())
    return file.path.parent, entities, file.name.suffix, file.name.is_surface


def _why_not_a_map(file: Source, query: Query, z_maps: set[tuple[object, ...]]) -> str | None:
    """Return why a file is not taken as a map to fit, or None if it is taken."""
    name, statistic = file.name, _statistic(file)
    desc = name.entities.get("desc", "")
    if name.suffix == "bold":
        return _REASON_BOLD_RUN
    if name.suffix not in _MAP_SUFFIXES and "suffix" not in query:
        if name.suffix == "boldmap":
            return "an amplitude or homogeneity map, which is not centred on zero"
        return "a mask" if name.suffix == "mask" else "not a component map or a statmap"
    if name.suffix == "components":
        if _SIDE_PRODUCT.search(desc) and "desc" not in query:
            return f"a side product (desc-{desc})"
        if "echo" in name.entities and desc.startswith(("ICA", "PCA")) and "echo" not in query:
            return "a side product for one echo"
    if "stat" in query or statistic == "z":
        return None
    is_unnamed = statistic is None and "contrast" not in name.entities
    if is_unnamed and _NO_STATISTIC.fullmatch(desc) and "desc" not in query:
        return f"a measure that is no test statistic (desc-{desc})"
    if statistic not in (None, "t"):
        return f"stat-{name.entities['stat']} is neither z nor t"
    if _analysis_key(file) in z_maps and (statistic or "desc" not in query):
        return "its z map is taken instead"
    return None


def _why_not_a_run(file: Source, query: Query, runs: RunFormats) -> str | None:
    """Return why a file is not taken as a BOLD run, or None if it is taken."""
    name, is_cifti = file.name, file.name.extension == ".dtseries.nii"
    suits = "CIFTI" in runs if is_cifti else "volume" in runs and not name.is_surface
    if name.suffix != "bold" or not suits or "stat" in name.entities:
        return f"not a BOLD {' or '.join(runs)} series"
    # fMRIPrep gives its CIFTI runs no desc.
    desc = unforked(name.entities.get("desc", "preproc" if is_cifti else ""))
    if desc != "preproc" and "desc" not in query:
        return "a BOLD run that is not desc-preproc"
    if name.entities.get("part", "mag") != "mag" and "part" not in query:
        return "not the magnitude of a BOLD run"
    return None


def _describe_input(file: Source) -> str:
    kinds = {"components": "component maps", "bold": "a preprocessed BOLD run"}
    return kinds.get(file.name.suffix, f"a {_statistic(file) or 'statistical'} map")
