"""What records and pages call our products, for the code that reads results of several kinds.

Each product is made by a file in `steps/`. A step that no other code reads needs no entry here.
"""

from collections.abc import Collection
from typing import NamedTuple

from .options import Stage

#: The kinds of step, as the `Step` field of a record gives them.
FIT = "fit"
RUN_ICA = "ICA"
DUAL_REGRESSION = "dual regression"
GROUP_ICA = "group ICA"
GROUP_TEST = "group test"
PERMUTATION_TEST = "permutation test"
SUMMARY = "summary"

#: The units of the group ICAs and of the group tests, which are also the names of their pages.
ICA_PAGE = "group_ica"
TESTS_PAGE = "group_tests"
#: The `Command` in the records of a test of plain files.
PLAIN_TEST_COMMAND = "bids-mixmod-fit with --test"


class RunMethod(NamedTuple):
    """One way to make maps from a BOLD run."""

    kind: str  #: of its step
    key: str  #: the sidecar key of the setting that chooses it
    stages: tuple[Stage, ...]  #: whose settings it takes and records
    word: str  #: for `desc`. Without one, the maps of a run are called `dualreg`


BY_ICA = RunMethod(RUN_ICA, "ICA", (Stage.ICA, Stage.CLEANING), "ica")
BY_REGRESSION = RunMethod(DUAL_REGRESSION, "GroupMaps", (Stage.REGRESSION, Stage.CLEANING), "")


def method_in(keys: Collection[str]) -> RunMethod | None:
    """Return the way of making maps that settings with these sidecar keys choose, if any."""
    for method in (BY_ICA, BY_REGRESSION):
        if method.key in keys:
            return method
    return None


def method_word(keys: Collection[str]) -> str:
    """Return the word that this way of making maps adds to file names, as in `Source.method`."""
    method = method_in(keys)
    return method.word if method else ""
