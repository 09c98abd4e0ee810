"""Separate activation from noise in fMRI statistical and ICA maps with mixture models."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .mixture import ConvergenceWarning, MixtureFit, Priors, UnfittableError, fit_mixture

__version__ = "0.2.0"
__all__ = ["ConvergenceWarning", "MixtureFit", "Priors", "UnfittableError", "fit_mixture"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the commands answer --help, and limit threads, before NumPy.
    if name in __all__:
        from . import mixture

        return getattr(mixture, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
