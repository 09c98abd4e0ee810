"""Separate activation from noise in fMRI statistical and ICA maps with mixture models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .ica import ICAFit, fit_ica
    from .mixture import ConvergenceWarning, MixtureFit, Priors, UnfittableError, fit_mixture
    from .spatial import SpatialFit, fit_spatial

__version__ = "0.2.0"
__all__ = [
    "ConvergenceWarning",
    "ICAFit",
    "MixtureFit",
    "Priors",
    "SpatialFit",
    "UnfittableError",
    "fit_ica",
    "fit_mixture",
    "fit_spatial",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the commands answer --help, and limit threads, before NumPy.
    if name in __all__:
        package = next((own for own in ("ica", "spatial") if own in name.lower()), "mixture")
        return getattr(import_module(f".{package}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
