"""Separate activation from noise in fMRI statistical and ICA maps with mixture models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import segment_img
    from .ica import ICAFit, fit_ica
    from .mixture import ConvergenceWarning, MixtureFit, Priors, UnfittableError, fit_mixture
    from .spatial import SpatialFit, fit_spatial

__version__ = "0.4.0"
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
    "segment_img",
]
#: The module that defines each public name.
_MODULES = {
    "ConvergenceWarning": "mixture",
    "ICAFit": "ica",
    "MixtureFit": "mixture",
    "Priors": "mixture",
    "SpatialFit": "spatial",
    "UnfittableError": "mixture",
    "fit_ica": "ica",
    "fit_mixture": "mixture",
    "fit_spatial": "spatial",
    "segment_img": "api",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the commands answer --help, and limit threads, before NumPy.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
