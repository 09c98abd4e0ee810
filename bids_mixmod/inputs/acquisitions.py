"""Choosing among BOLD files so that a group analysis uses each acquired volume once."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..images.formats import open_dense
from ..images.maps import Values
from ..images.masking import has_data
from ..spaces import unpadded
from .source import Source

LOGGER = logging.getLogger(__name__)
#: The entities that tell versions of one acquisition apart: its echoes, its reconstructions, and
#: its cleanings by BIDS, C-PAC and HALFpipe. Any other entity marks another acquisition.
_VERSION_ENTITIES = ("echo", "part", "rec", "proc", "desc", "reg", "filt", "setting")
#: Of single echoes, the second is the nearest to a usual echo time.
_BEST_ECHO = 2
#: Labels that a concatenation has in place of its parts', as in run-concat.
_JOINED = re.compile(r"(?i)concat\w*|all|combined|merged")


def repeated_runs(runs: Sequence[Source], datasets: Sequence[Path]) -> dict[Path, str]:
    """Return by its path why each run is left whose volumes are in another, and warn of those.

    The runs share one space. Runs come before their concatenation, unless that holds more volumes.
    Among the versions of one acquisition, these decide in turn:

    1. Combined echoes come before single ones, and of those the second echo is best.
    2. The magnitude comes before any other part.
    3. The cleaning or reconstruction that most runs have comes first.
    4. The version in the first of the `datasets` is used.
    """
    left = dict(_concatenations(runs))
    versions, usual = defaultdict(list), Counter(map(_version, runs))
    for run in (run for run in runs if run.path not in left):
        versions[_acquisition(run)].append(run)

    def rank(run: Source) -> tuple[object, ...]:
        own = run.name.entities
        echo = abs(int(own["echo"]) - _BEST_ECHO) if own.get("echo", "").isdecimal() else 0
        by_name = "echo" in own, echo, own.get("part", "mag") != "mag"
        return *by_name, -usual[_version(run)], datasets.index(run.dataset), len(own), run.path

    for best, *others in (sorted(own, key=rank) for own in versions.values()):
        for run in others:
            kind = "an echo" if "echo" in run.name.entities else "another version"
            left[run.path] = f"{kind} of the run in {best.path}, which would count twice"
    for path, reason in list(left.items())[:1]:
        LOGGER.warning(
            "Files that repeat others, and are not used: %d, such as %s: %s. --dry-run lists "
            "them, and --derivatives or --bids-filter-file makes another choice.",
            *(len(left), path, reason),
        )
    return left


def _concatenations(runs: Sequence[Source]) -> Iterator[tuple[Path, str]]:
    """Yield each concatenation of other runs, with a reason; or those, if it holds more."""
    by_participant = defaultdict(list)
    for run in runs:
        by_participant[run.name.entities.get("sub")].append((_acquisition(run), run))
    for whole in runs:
        # A concatenation lacks what tells its parts apart, such as run and dir.
        own, versions = _acquisition(whole), defaultdict(list)
        for acquisition, run in by_participant[whole.name.entities.get("sub")]:
            if acquisition > own:
                versions[_version(run)].append(run)
        with suppress(InputError):  # A file that cannot be read is named later, and left out.
            yield from _overlap(whole, list(versions.values()))


def _overlap(whole: Source, versions: Sequence[Sequence[Source]]) -> Iterator[tuple[Path, str]]:
    """Yield what to leave, given each version of the runs that one may be a concatenation of."""
    parts = next((own for own in versions if _holds(whole, own)), None)
    others = [run for own in versions for run in own]
    if parts and _length([whole]) > _length(parts):
        yield from ((run.path, f"would count twice, in {whole.path}") for run in others)
    elif parts:
        yield whole.path, f"a concatenation, with which {parts[0].path} would count twice"
    elif any(_is_numbered_part(run, whole) for run in others):
        text = "%s is taken for a run of its own, and not for a concatenation of %s and others."
        LOGGER.warning(text, whole.path, others[0].path.name)


def _holds(whole: Source, parts: Sequence[Source]) -> bool:
    """Tell whether a run is as long as several `parts` together, or starts as one of them does."""
    are_numbered = len(parts) > 1 and all(_is_numbered_part(run, whole) for run in parts)
    if are_numbered and _length([whole]) == _length(parts):
        return True
    first, *others = map(_first_volume, (whole, *parts))
    return any(first.size and np.array_equal(first, other) for other in others)


def _is_numbered_part(run: Source, whole: Source) -> bool:
    """Tell whether a run's name adds only what pipelines drop when they concatenate."""
    return {key for key, _ in _acquisition(run) - _acquisition(whole)} <= {"run", "dir", "ses"}


def _first_volume(run: Source) -> Values:
    """Return the data in the first volume that is not blank."""
    volumes = (values[has_data(values)] for values in open_dense(run.path))
    return next((own for own in volumes if own.size and np.ptp(own)), np.zeros(0))


def _length(runs: Sequence[Source]) -> int:
    return sum(open_dense(run.path).count for run in runs)


def _acquisition(run: Source) -> frozenset[tuple[str, str]]:
    own = run.name.without(*_VERSION_ENTITIES)
    own |= {"run": unpadded(own["run"])} if "run" in own else {}
    return frozenset(
        item for item in own.items() if item[0] == "sub" or not _JOINED.fullmatch(item[1])
    )


def _version(run: Source) -> tuple[object, ...]:
    return run.dataset, *map(run.name.entities.get, _VERSION_ENTITIES)
