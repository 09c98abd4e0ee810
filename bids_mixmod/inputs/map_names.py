"""What the name of a file says of the maps in it."""

import re
from pathlib import Path

from ..extensions import split_extension
from ..images.map_statistic import MapStatistic, StatisticKind
from .source import Source

_KIND_BY_WORD: dict[str, StatisticKind] = {
    "z": "z",
    "t": "t",
    "f": "F",
    "p": "p",
    "effect": "effect",
}
_KIND_BY_WORD |= dict.fromkeys(("chi2", "chisq", "chisquare", "chisquared", "x2"), "chi-square")
#: The statistic that a file name implies, in the conventions of FSL, SPM, PALM and NIDM. The first
#: match counts, since p maps keep the name of their statistic. A z score of an F test has no sign,
#: and TFCE is no t.
_NAME_PATTERNS: tuple[tuple[StatisticKind, str], ...] = (
    ("p", r"(corr)?p_[tf]stat\d*|(unc|c?fwe|c?fdr)p(_[cm]\d+)*$"),
    ("effect", r"glm_(var)?(cope|pe|sigmasqr)_[tf]stat\d*"),
    ("unknown", r"(tfce|clustere|clusterm)_z?[tf]stat\d*"),
    ("F", r"z?fstat\d*|[a-z]*spmF_\d+|FStatistic"),
    ("z", r"zt?stat\d*|ZStatistic"),
    ("t", r"tstat\d*|[a-z]*spmT_\d+|TStatistic"),
)
#: Effects and their variances, as FEAT, FLAME, randomise, PALM, dual_regression, MELODIC, SPM
#: and BIDS name them. A word for a statistic after it says that it was standardised since.
_EFFECT_NAME = re.compile(
    r"""(^|[_.]|desc-)(
        (var)?cope\d* | pe\d+ | glm_(pe|sigmasqr)\d* | res4d | sigmasquareds
        | var_filtered_func_data | mean_random_effects_var\d+ | dr_stage2_(subject|ic)\d+
        | melodic_oIC | [a-z]{0,2}(con|beta)_\d{4} | stat-effect
    )(?!_[zZt]($|[_.]))($|[_.+])""",
    re.VERBOSE,
)
_COMPONENT_NAME = re.compile(r"melodic_o?IC|dr_stage2_")
_COMPONENT_DESC = re.compile(r"ICA|PCA|(?i:melodic|dualreg)")


def statistic_in_name(source: Source) -> MapStatistic | None:
    """Return what a file's name says of its statistic, if anything."""
    # In a name without a suffix, the entity comes last.
    stat = source.name.entities.get("stat") or source.name.suffix.partition("stat-")[2]
    stat, stem = stat.partition("_")[0], split_extension(source.path.name)[0]
    if "stat" in source.name.entities or kind_of(stat) != "unknown":
        return MapStatistic(kind_of(stat), None, f"its name says stat-{stat}")
    for kind, pattern in _NAME_PATTERNS:
        if match := re.search(rf"(?:^|[_.-])({pattern})(?:$|[_.+-])", stem):
            return MapStatistic(kind, None, f"its name says {match[1]}")
    if named_as_effect(source.path):
        return MapStatistic("effect", None, "its name says that it is a raw effect")
    return None


def named_as_effect(path: Path) -> bool:
    """Tell whether a file's name says that it holds raw effects."""
    return bool(_EFFECT_NAME.search(split_extension(path.name)[0]))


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
    stat = statistic_in_name(source)
    return stat is not None and stat.is_score and not holds_components(source)


def kind_of(text: str) -> StatisticKind:
    """Return the statistic meant by text such as `z`, `T map`, `tstat` or `P map (given ...)`."""
    word = re.sub("(map|score|stat|statistic|value)$", "", plain_word(text.partition("(")[0]))
    return _KIND_BY_WORD.get(word, "unknown")


def plain_word(text: str) -> str:
    """Return `text` in lower case and without punctuation."""
    return re.sub(r"[^a-z0-9]", "", text.lower())
