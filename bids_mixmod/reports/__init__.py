"""Figures and pages, made from written outputs."""

from .plot import plot_fit

__all__ = ["plot_fit"]
