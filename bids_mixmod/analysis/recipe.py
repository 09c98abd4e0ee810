"""How to fit and threshold, and what sidecars say of that."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from ..images.map_statistic import MapStatistic
from ..mixture import Priors, fit_mixture
from ..options import Model, Statistic, naming_settings, result_name


@dataclass(frozen=True)
class Recipe:
    """How to fit and threshold."""

    model: Model
    threshold: float = 0.5
    fdr: float | None = None  #: replaces `threshold`
    null_z: bool = False
    fit_options: Mapping[str, Any] = field(default_factory=dict)
    statistic: Statistic = "auto"  #: this and `dof` are what the user gave
    dof: float | None = None
    spatial: bool = False
    min_cluster_size: float | None = None  #: in cubic millimetres

    @property
    def name(self) -> str:
        """What its results are called."""
        return result_name(self.model, self.spatial)

    def taken(self, stat: MapStatistic) -> MapStatistic:
        """Return what this model makes of a claim."""
        if self.model == "melodic" and stat.is_score:
            return MapStatistic(
                "unknown", None, f"melodic leaves the noise free, though {stat.reason}"
            )
        return stat

    def assumed(self, stats: Sequence[MapStatistic]) -> str:
        """Return what this model takes the maps of a file for."""
        return ", ".join(dict.fromkeys(self.taken(stat).assumed for stat in stats))

    def settings(self, stats: Sequence[MapStatistic]) -> dict[str, Any]:
        """Return what the sidecars say of it, for a file with these maps."""
        rule = {"Threshold": self.threshold} if self.fdr is None else {"FDR": self.fdr}
        options = dict(fit_mixture.__kwdefaults__ or {}) | dict(self.fit_options)
        del options["statistic"], options["dof"]
        priors = options.pop("priors") or {}
        if self.model in ("bgim", "bggm"):
            options["priors"] = asdict(Priors(**priors))
        return {
            **naming_settings(self.model, self.spatial),
            **rule,
            **({"MinClusterSize": self.min_cluster_size} if self.min_cluster_size else {}),
            "Statistic": self.statistic,
            **({} if self.dof is None else {"DegreesOfFreedom": self.dof}),
            "AssumedStatistic": self.assumed(stats),
            "FitOptions": options,
        }
