"""What the name of a file says of the maps in it."""

import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..extensions import split_extension
from ..images.map_statistic import MapStatistic, StatisticKind
from ..tables import read_table
from .source import Source

_KIND_BY_WORD: dict[str, StatisticKind] = {"z": "z", "t": "t", "f": "F", "p": "p"}
_KIND_BY_WORD |= dict.fromkeys(("effect", "variance"), "effect")
_KIND_BY_WORD |= dict.fromkeys(("chi2", "chisq", "chisquare", "chisquared", "x2"), "chi-square")
#: PALM's words for what a value is of.
_UNIT = r"(vox|vtx|fac|dp[vfx]|dat)"
#: What follows the value in NiMARE's names, which may be just that value.
_NIMARE = r"(?=_(desc|level|corr|method|tail)-)"
#: What the names of FSL, SPM, PALM, NIDM, NiMARE and nilearn say that a map holds. These programs
#: append to a prefix of the user's, so the match that ends last counts, and of those the longest.
#: A z score of an F test has no sign, and neither TFCE nor a corrected z is a test's statistic.
_NAME_PATTERNS: dict[StatisticKind, str] = {
    "p": r"(corrp|(vox|tfce|cluster[em])_p)_[tf]stat\d*|(unc|m?c?fwe|m?c?fdr)(para)?p|p_?value"
    rf"|logp|p{_NIMARE}|z(_desc-[^_]+)?(_level-[^_]+)?_corr-[^_]+",
    "effect": rf"glm_((var)?cope|pe|sigmasqr)(_[tf]stat)?\d*|{_UNIT}_((var)?cope|cohen)"
    rf"|effect_(size|variance)|(est|se|tau2|sigma2){_NIMARE}",
    "unknown": rf"(tfce|cluster[a-z])_z?([a-z]|rsq)stat\d*|{_UNIT}_(rstat|z?npc|z?mv)",
    "F": rf"z?fstat\d*|{_UNIT}_z?(g|rsq)stat|[a-z]*spmF_\d+|FStatistic",
    "chi-square": rf"chi2{_NIMARE}",
    "z": rf"zt?stat\d*|{_UNIT}_z[vr]stat|ZStatistic|z_?(map|score)|z{_NIMARE}",
    "t": rf"tstat\d*|{_UNIT}_vstat|[a-z]*spmT_\d+|TStatistic|t_?map|t{_NIMARE}",
}
#: The outputs of FreeSurfer's mri_glmfit, mri_glmfit-sim and FS-FAST. These are common words, and
#: count only as a whole name, after a dot, or at the end of the name of an MGH file.
_FREESURFER_NAMES: dict[StatisticKind, str] = {
    "p": r"sig\.(cluster|voxel|vertex)|fsig|minsig|p",
    "unknown": r"sig\.ocn|pcc|cnr|fsnr|sar1|wn|iminsig",
    "signed log p": r"sig(\.masked)?",
    "effect": r"gamma(var)?|beta|rvar|rstd|eres|yhat|ces(var)?(pct)?",
    "F": r"[Ff]",
    "z": r"z",
    "t": r"t",
}
#: Effects and their variances, as FEAT, FLAME, dual_regression, MELODIC and SPM name them. These
#: take no prefix, so any statistic in the name outranks them. A word for a statistic after one
#: says that it was standardised since.
_EFFECT_NAME = re.compile(
    r"""(?:^|[_.]|desc-)(
        (var)?cope\d* | pe\d+ | res4d | sigmasquareds | var_filtered_func_data
        | mean_random_effects_var\d+ | dr_stage2_(subject|ic)\d+ | melodic_oIC
        | [a-z]{0,2}(con|beta)_\d{4}
    )(?!_[zZt]($|[_.]))($|[_.+])""",
    re.VERBOSE,
)
_MEANINGS = {
    "effect": ", a raw effect or a variance",
    "signed log p": ", signed -log10 p, which is converted to z",
}
F_CONTRAST = "of an F contrast, and so no signed map"
_COMPONENT_NAME = re.compile(r"melodic_o?IC|dr_stage2_")
_COMPONENT_DESC = re.compile(r"ICA|PCA|(?i:melodic|dualreg)")
_OUR_TEST = r"_test-[^_]+_stat-z_"
#: How randomise, PALM and --test name a test across participants, whatever maps it was of.
_GROUP_TEST = re.compile(rf"_z?[tfvg]stat\d*(_[mdc]\d+)*$|{_OUR_TEST}")
_PARTICIPANT = re.compile(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]")


def statistic_in_name(source: Source) -> MapStatistic | None:
    """Return what a file's name says of its statistic, if anything.

    The last word for a statistic counts, so `zstat_alff_tstat1` and `dr_stage2_ic0000_tstat1` are t
    maps. TFCE scores, cluster sizes and correlations are no z or t maps. Nor is a bare `seed_z`,
    which may hold Fisher's z, unless NiMARE's `seed_p` lies beside it. FreeSurfer's `sig` is
    signed, two-sided -log10 p. It is converted, so its results are in z.
    """
    stem, extension = split_extension(source.path.name)
    claims = [
        (match.end(), len(match[0]), kind, match[0])
        for kind, pattern in _NAME_PATTERNS.items()
        for match in re.finditer(rf"(?<![^_.-])(?:{pattern})(?![^_.+-])", stem)
        # So short a label of a BIDS entity, as in task-t_desc-a, is no value of NiMARE's.
        if len(match[0]) > 3 or not stem[: match.start()].endswith("-")
    ]
    for match in re.finditer(r"(?<![^_])stat-([^_.]+)", stem):
        # In a BIDS name it is the producer's word, and the labels after it are the user's.
        end = len(stem) + 1 if source.name.suffix in ("statmap", "components") else match.end()
        claims.append((end, len(match[0]), kind_of(match[1]), match[0]))
    before = "[^._-]" if extension in (".mgh", ".mgz") else "[^.]"
    for kind, pattern in _FREESURFER_NAMES.items():
        if word := re.search(rf"(?<!{before})(?:{pattern})(?=(\.[lr]h)?$)", stem):
            claims.append((word.end(), len(word[0]), _of_contrast(kind, source.path), word[0]))
    # A name that ends in _z may hold Fisher's z. NiMARE's has its p map beside it.
    if stem.endswith("_z") and os.path.lexists(source.path.parent / f"{stem[:-1]}p{extension}"):
        claims.append((len(stem), 1, "z", "z"))
    if effect := _EFFECT_NAME.search(stem):
        claims.append((0, 0, "effect", effect[1]))
    if not claims:
        return None
    *_, kind, words = max(claims)
    if kind == "z" and is_of_f_contrast(source):
        return MapStatistic("F", None, "the stat-F map beside it makes it the z of an F contrast")
    return MapStatistic(kind, None, f"its name says {words}{_MEANINGS.get(kind, '')}")


def is_of_f_contrast(source: Source) -> bool:
    """Tell whether a statmap is of an F contrast, by the `stat-F` and no `stat-t` map beside it.

    nilearn and FitLins write a z and an effect map for those too. Neither is a signed map.
    """
    path = source.path
    match = re.fullmatch(r"(.*(?<![^_])stat-)[^_]+(_(?:.*_)?statmap\..*)", path.name)
    if not match:
        return False

    def has_sibling(*words: str) -> bool:
        return any(os.path.lexists(path.with_name(match[1] + word + match[2])) for word in words)

    return has_sibling("F", "f") and not has_sibling("t", "T")


def why_unsigned(source: Source) -> str | None:
    """Say what a file holds, if its name shows that to be no signed effect or statistic."""
    stem = split_extension(source.path.name)[0]
    if is_of_f_contrast(source) or re.search(r"(?<![^_])ess_\d{4}", stem):
        return F_CONTRAST
    stat = statistic_in_name(source)
    if stat and stat.kind in ("F", "chi-square", "p"):
        return f"{stat.kind} values"
    if re.search(r"(?<![^_.-])(varcope\d*|variance|gammavar|cesvar|ResMS)(?![^_.])", stem):
        return "a variance"
    return None


def _of_contrast(kind: StatisticKind, path: Path) -> StatisticKind:
    """Return what an output of mri_glmfit holds. For a contrast of several rows it has no sign."""
    unsigned: dict[StatisticKind, StatisticKind] = {"z": "F", "signed log p": "p"}
    with suppress(InputError):
        if kind in unsigned and len(read_table(path.with_name("C.dat"), False).filled_rows) > 1:
            return unsigned[kind]
    return kind


def holds_components(source: Source) -> bool:
    """Tell whether a file's name says that its maps come from ICA or dual regression."""
    if _GROUP_TEST.search(split_extension(source.path.name)[0]):
        return False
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


def names_our_test(path: Path) -> bool:
    """Tell whether a file is named as the z map that --test writes."""
    return bool(re.search(_OUR_TEST, path.name))


def names_participant(source: Source) -> bool:
    """Tell whether a file's name, or a folder of it within its dataset, has `sub-LABEL`."""
    return bool(_PARTICIPANT.search(source.relative.as_posix()))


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
