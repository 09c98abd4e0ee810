"""The repetition time of a BOLD run."""

from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..extensions import sidecar_of
from ..files import as_number
from ..images.formats import open_dense
from ..settings import Settings
from .sidecars import Sidecars
from .source import Source

#: The range of plausible repetition times in seconds, from the fastest imaging to sparse sampling.
#: Others are taken to be in the wrong unit.
_TR_RANGE = (0.05, 30)


class RepetitionTime(NamedTuple):
    """A run's repetition time, and whether it may be a mere default."""

    seconds: float
    #: True for 1 s from a header, which is what programs write when they do not know.
    is_doubtful: bool


def stated_time(path: Path, sidecars: Sidecars | None = None) -> object:
    """Return whatever a run's sidecars give as its repetition time."""
    return Source.in_its_dataset(path).sidecar(sidecars).get("RepetitionTime")


def time_for_filter(
    path: Path, settings: Settings, sidecars: Sidecars | None = None
) -> RepetitionTime | None:
    """Return a run's repetition time if cleaning it needs one, and else None."""
    return repetition_time(path, sidecars) if settings.high_pass else None


def repetition_time(path: Path, sidecars: Sidecars | None = None) -> RepetitionTime:
    """Return a run's repetition time, from its sidecars or else its header.

    An implausible value raises an InputError.
    """
    stated = stated_time(path, sidecars)
    if stated is None:
        seconds = float(f"{open_dense(path).step:.7g}")
        origin = f"no RepetitionTime in a sidecar, and its header gives {seconds:g} s"
    else:
        seconds = as_number(str(stated))
        origin = f"the RepetitionTime {stated!r:.40} in its sidecar"
    if not _TR_RANGE[0] <= seconds <= _TR_RANGE[1]:
        raise InputError(
            f"{path} has {origin}. The high-pass filter needs a repetition time of "
            f"{_TR_RANGE[0]} to {_TR_RANGE[1]} s: give RepetitionTime, in seconds, in "
            f"{sidecar_of(path).name}."
        )
    return RepetitionTime(seconds, stated is None and seconds == 1)
