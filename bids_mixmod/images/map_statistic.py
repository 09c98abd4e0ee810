"""What a header says of the statistic in each of its maps."""

import math
import re
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

from ..mixture.scores import signed_log_p_to_z
from ..settings import FEWEST_DOF

StatisticKind = Literal[
    "z", "t", "signed log p", "F", "chi-square", "p", "component", "effect", "unknown"
]

#: The statistic for each NIfTI intent code. AFNI and GIFTI share these codes. The last two are
#: logarithms of p.
_INTENTS: dict[int, StatisticKind] = {
    3: "t",
    4: "F",
    5: "z",
    6: "chi-square",
    22: "p",
    23: "p",
    24: "p",
}
_AFNI_CODES = {"Ttest": 3, "Ftest": 4, "Zscore": 5, "Chisq": 6, "Pval": 22}
_AFNI_CODES |= {"LogPval": 23, "Log10Pval": 24}
_FITTED_AS = {"signed log p": "z", "component": "unknown", "effect": "unknown"}
_SPM = re.compile(r"Sn?PM\{([TF])(?:_\[?([\d.]+))?")


class MapStatistic(NamedTuple):
    """The kind of values that a map is said to hold, such as z or t, and the source of that."""

    kind: StatisticKind = "unknown"
    dof: float | None = None  #: the degrees of freedom of a t map
    reason: str = "no name, sidecar or header gives one"
    is_overruled: bool = False  #: whether an option has replaced what the file says
    is_of_one_participant: bool = False  #: whether it is a z or t map whose name says so
    is_of_our_test: bool = False  #: whether its name is that of the z map of a group test

    @property
    def statistic(self) -> str:
        """The name of the test statistic that is fitted, or `unknown`."""
        return _FITTED_AS.get(self.kind, self.kind)

    def __str__(self) -> str:
        dof = "unknown" if self.dof is None else f"{self.dof:g}"
        extra = f" with {dof} degrees of freedom" if self.kind == "t" else ""
        return f"{self.statistic}{extra} ({self.reason})"

    @property
    def is_score(self) -> bool:
        """Whether it is a z or t map, whose noise is known."""
        return self.statistic in ("z", "t")

    @property
    def assumed(self) -> str:
        """What a fit assumes, such as `z`, `t`, `t(20)` if the dof is 20, or `unknown`."""
        if self.kind == "t" and self.dof is not None:
            return f"t({self.dof:.10g})"
        return self.kind if self.is_score else "unknown"

    def as_scores(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a map's values as they are fitted: signed −log10 p as z, and others unchanged."""
        return signed_log_p_to_z(values) if self.kind == "signed log p" else values


DUAL_REGRESSION = MapStatistic(
    "component", None, "the noise of dual regression maps is not N(0, 1)"
)
OWN_ICA = MapStatistic("component", None, "the noise of ICA maps is estimated from each map")


def as_dof(value: object) -> float | None:
    """Return a value from a header or sidecar as degrees of freedom, or None if it is invalid."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        dof = float(value)
    except (ValueError, OverflowError):
        return None
    return dof if FEWEST_DOF <= dof < math.inf else None


def from_intent(code: int, parameter: object, source: str = "the header's intent") -> MapStatistic:
    """Return the statistic of a NIfTI intent code. For t, `parameter` is the degrees of freedom."""
    if code not in _INTENTS:
        return MapStatistic()
    kind = _INTENTS[code]
    return MapStatistic(kind, as_dof(parameter) if kind == "t" else None, f"{source} says {kind}")


def from_spm(description: str) -> MapStatistic:
    """Return the statistic in an SPM description, such as `SPM{T_[14.0]} - contrast 1`."""
    match = _SPM.search(description)
    return (
        from_intent(3 if match[1] == "T" else 4, match[2], "SPM's header")
        if match
        else MapStatistic()
    )


def from_afni(symbol: str | None) -> MapStatistic:
    """Return the statistic that an AFNI sub-brick's symbol names, such as `Ttest(22)`."""
    name, _, parameters = (symbol or "").strip().partition("(")
    return from_intent(_AFNI_CODES.get(name, 0), parameters.rstrip(")"), "AFNI's header")


def afni_symbols(numbers: str, count: int) -> list[str | None]:
    """Return each sub-brick's symbol, such as `Ttest(22)`, from an older header's BRICK_STATAUX.

    For each statistic, `numbers` lists the sub-brick, the code, the number of parameters, and the
    parameters. If it is malformed, every symbol is None.
    """
    names = {code: name for name, code in _AFNI_CODES.items()}
    symbols: list[str | None] = ["none"] * count
    words = numbers.split()
    try:
        while words:
            brick, code, length = (abs(int(float(word))) for word in words[:3])
            symbols[brick] = f"{names.get(code, 'other')}({','.join(words[3 : 3 + length])})"
            del words[: 3 + length]
    except (ValueError, IndexError, OverflowError):
        return [None] * count
    return symbols
