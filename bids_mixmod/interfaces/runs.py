"""What the interfaces that read a BOLD run share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ..analysis.cleaning import HighPass
from ..inputs.timing import repetition_time, stated_time
from ..options import WIDEST_KERNEL
from .base import FileInputs, FileInterface


class RunInputs(FileInputs):
    """A run, and how to clean it."""

    in_file = File(exists=True, mandatory=True, desc="preprocessed BOLD run: 4D or CIFTI")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")
    confounds_file = File(exists=True, desc="table with a row per volume; marks those not steady")
    confounds = traits.List(
        traits.Str, requires=["confounds_file"], desc="its columns to regress out, or patterns"
    )
    smooth = traits.Range(0.0, WIDEST_KERNEL, desc="FWHM in millimetres (default: none)")
    high_pass = traits.Range(low=0.0, desc="longest period to keep, in seconds (default: all)")

    def _said_beside(self, in_file: Path) -> list[object]:
        return super()._said_beside(in_file) + ([stated_time(in_file)] if self.high_pass else [])


class RunInterface(FileInterface):
    """An interface with `RunInputs`."""

    def _cleaning(self) -> tuple[Path, Any, Any, Any, HighPass | None]:
        """Return the arguments of `CleanRun`."""
        bold, table = Path(self.inputs.in_file).absolute(), self._path("confounds_file")
        cutoff = self._given("high_pass")
        return (
            bold,
            self._path("mask_file"),
            None if table is None else (table, self._given("confounds") or ()),
            self._given("smooth"),
            HighPass(cutoff, repetition_time(bold).seconds) if cutoff else None,
        )
