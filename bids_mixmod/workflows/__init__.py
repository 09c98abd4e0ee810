"""Nipype graphs."""

from .mixmod import init_mixmod_wf

__all__ = ["init_mixmod_wf"]
