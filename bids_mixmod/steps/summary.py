"""The summary of the participants' fits: a table of them all, maps of who is active, and a page.

Its inputs are the fits that are current and selected. `group/` has its arithmetic.
"""

import logging
import shutil
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np

from .. import products
from ..derivatives.naming import Stem
from ..derivatives.record import Record
from ..derivatives.root import GROUP, page_of
from ..derivatives.step import Output, Result, RunTasks, Step, Task, Workspace
from ..derivatives.uris import output_uri
from ..errors import Failure, UsageError, many_warnings
from ..files import atomic, digest
from ..group.fraction_maps import TAILS, GroupMap, sum_votes, write_fractions
from ..group.kinds import ResultKind
from ..group.pools import Pool, pool_into
from ..group.summary import GroupSummary
from ..group.table import table_columns
from ..reports.group import write_group_report
from ..reports.group_methods import GroupMethods
from ..reports.page_context import PageContext
from ..tables import write_table
from .planning.participant_fits import BASE_MB, ParticipantFits
from .planning.summary_names import SummaryNames

LOGGER = logging.getLogger(__name__)
#: A worker's bytes for each value of a map.
_BYTES_PER_VALUE = 40


class _SummaryStep(Step):
    """What the steps of the summary share."""

    kind = products.SUMMARY
    command = "the group level"
    is_renewable = True


class SummaryTable(_SummaryStep):
    """Writes a row for each fit. `inputs` are the fields that stand for the fits in its record."""

    outputs: ClassVar = {
        "table": Output("{P}_metrics", "One row for each fit of each participant.")
    }
    memory_mb = BASE_MB

    def __init__(
        self, names: SummaryNames, unit: str, fits: ParticipantFits, inputs: list[dict[str, Any]]
    ) -> None:
        self._fits = fits
        super().__init__(names.root, Stem(GROUP, unit, ()), unit, {"Runs": inputs}, names.about)
        self.subject = self.path_of("table", ".tsv")

    def adds_to(self, earlier: Record) -> bool:
        """Return True: once the participants are read, writing the table again costs little."""
        return True

    def compute(self, workspace: Workspace) -> Result:
        """Write the table, one participant at a time."""
        table = workspace.folder / "metrics.tsv"
        columns = table_columns(self._fits.overview.columns)
        results = (result for participant in self._fits for result in participant.results)
        rows = (result.cells | row for result in results for row in result.rows)
        write_table(table, list(columns), rows)
        return Result({"table": table}, columns=columns)


class FractionMap(_SummaryStep):
    """Writes the fraction of participants active in one tail, once their votes are summed."""

    # Its description names the tail, and so comes with its metadata.
    outputs: ClassVar = {"map": Output("{P}_desc-{D}+fraction_statmap", "")}

    def __init__(
        self, summary: "Summary", kind: ResultKind, stem: Stem, tail: str, fitted: list[int]
    ) -> None:
        self._pool = summary.pools[kind]
        self._shares = summary.shares_of(kind)
        self._tail = tail
        self._fitted = fitted
        self._is_of_selection = summary.names.is_partial

        root, inputs = summary.names.root, summary.inputs_by_kind[kind]
        stem = stem._replace(prefix=f"{stem.prefix}_label-{tail}")
        about = {
            "Description": f"Fraction of participants labelled {TAILS[tail]}. Each counts once, by "
            "the share of their runs. Outside a participant's mask counts as not active.",
            "Participants": self._pool.participants,
            "ParticipantsByComponent": fitted,
            **self._pool.first.metadata,
            **summary.names.about_map(kind),
        }
        metadata = {"Sources": [output_uri(root, summary.table.subject)], **about}
        fields = {"Digest": digest([about, inputs]), "Runs": inputs}
        super().__init__(root, stem, summary.names.unit, fields, metadata)
        self.subject = self.path_of("map", kind.extension)
        self.label = str(kind)

    def adds_to(self, earlier: Record) -> bool:
        """Leave a map to the summary that made it first, unless this one is of all results."""
        return earlier.unit != self.unit and not self._is_of_selection

    @property
    def memory_mb(self) -> int:
        """An estimate from the size of a map."""
        return _memory_for(self._pool)

    def compute(self, workspace: Workspace) -> Result:
        """Add up the shares of the votes."""
        image = workspace.folder / self.subject.name
        write_fractions(self._pool, self._shares, self._tail, self._fitted, image)
        return Result({"map": image})


class SummaryPage(_SummaryStep):
    """Draws the summary, once its table and maps are written. `cautions` go at its top."""

    outputs: ClassVar = {"page": Output("{P}", "")}

    def __init__(self, summary: "Summary", cautions: Sequence[str], context: PageContext) -> None:
        self._summary = summary
        self._cautions = cautions
        self._context = context
        root, unit = summary.names.root, summary.names.unit
        super().__init__(root, Stem("", unit, ()), unit, {"Runs": []}, {})
        self.subject = page_of(root, unit)

    def compute(self, workspace: Workspace) -> None:
        """Write the page. Being one file, it goes to its place by itself."""
        summary = self._summary
        write_group_report(
            self.subject,
            summary.table.subject,
            summary.names.about.get("Selection"),
            summary.counts,
            summary.methods,
            summary.maps,
            summary.kinds_without_map(),
            " ".join(self._cautions),
            self._context,
        )


class Summary:
    """Counts the participants' fits, sorts them into pools, and plans the steps that write them.

    It warns of all that it cannot count. `expected` are the participants who should have results.
    The counts of each run go to the open file `spool`, and the pools' files to `work_dir`.
    """

    def __init__(
        self,
        names: SummaryNames,
        fits: ParticipantFits,
        expected: Collection[str],
        spool: IO[str],
        work_dir: Path,
        nprocs: int,
    ) -> None:
        self.names = names
        self.counts = GroupSummary(spool)
        self.methods = GroupMethods()
        self.pools: dict[ResultKind, Pool] = {}
        self.maps: list[GroupMap] = []
        #: The fields that stand for each fit in a record: by kind, and all together.
        self.inputs_by_kind: dict[ResultKind, list[dict[str, Any]]] = defaultdict(list)
        self._inputs: list[dict[str, Any]] = []
        self._fits = fits
        self._nprocs = nprocs
        self._count(expected, work_dir)
        if not fits.overview.selected:
            whose = "that the options select" if names.is_partial else "of any participant"
            raise UsageError(
                f"{names.root} has no results {whose}. Run the participant level first."
            )
        self.table = SummaryTable(names, names.unit, fits, self._inputs)

    def plan_maps(self, run_tasks: RunTasks) -> list[Step]:
        """Sum the votes of each pool, and return the steps of its maps."""
        fitted = self._sum_votes(run_tasks)
        steps: list[Step] = []
        for kind, stem in self.names.stems_of_maps(fitted).items():
            by_tail = {tail: FractionMap(self, kind, stem, tail, fitted[kind]) for tail in TAILS}
            steps += by_tail.values()
            paths = {tail: step.subject for tail, step in by_tail.items()}
            self.maps.append(GroupMap(paths, self.pools[kind], fitted[kind]))
        return steps

    def plain_table(self) -> SummaryTable:
        """Return the step that writes a selection's table as group_metrics.tsv too, for scripts."""
        return SummaryTable(self.names, GROUP, self._fits, self._inputs)

    def copy_page_to_plain_name(self) -> None:
        """Copy a selection's page, if it has one, to group.html."""
        page, copy = (page_of(self.names.root, unit) for unit in (self.names.unit, GROUP))
        copy.unlink(missing_ok=True)
        if page.exists():
            with atomic(copy) as partial_copy:
                shutil.copyfile(page, partial_copy)

    def kinds_without_map(self) -> dict[str, list[str]]:
        """Return by the reason the kinds of result that get no map."""
        kinds = defaultdict(list)
        for kind, pool in self.pools.items():
            if pool.why_no_map:
                kinds[pool.why_no_map].append(str(kind))
        return dict(kinds)

    def shares_of(self, kind: ResultKind) -> int:
        """Return among how many processes the summing of a pool is shared."""
        return min(self._nprocs, self.pools[kind].participants)

    def _count(self, expected: Collection[str], work_dir: Path) -> None:
        counts = self.counts
        with many_warnings() as warn:
            for participant, results, left_out, failed in self._fits:
                members = []
                for result in results:
                    kind = self._fits.overview.kind_of(result)
                    counts.add(participant, kind, result)
                    self.methods.add(participant, result)
                    members.append((kind, result.member))
                    fields = {
                        "Inputs": {"Source": result.uri},
                        "Checksums": {"Source": result.checksum},
                    }
                    self._inputs.append(fields)
                    self.inputs_by_kind[kind].append(fields)
                pool_into(self.pools, members, work_dir)
                counts.participants[participant] = bool(results)
                if not results and (participant in expected or failed):
                    counts.missing.add(participant)
                for text in failed:
                    counts.failed.add(text)
                    warn(f"Failed: {text}")
                for text in left_out:
                    counts.unusable.add(text)
                    warn(f"Left out: {text}")
        if counts.missing.total:
            shown = ", ".join(counts.missing.items[:20])
            LOGGER.warning("Participants missing (%d): %s", counts.missing.total, shown)
        for text in counts.incomplete().items[:20]:
            LOGGER.warning("%s", text)
        if counts.older_methods:
            LOGGER.warning("%s", counts.older_methods)

    def _sum_votes(self, run_tasks: RunTasks) -> dict[ResultKind, list[int]]:
        """Return for each pool that gets maps in how many participants each component was fitted.

        A damaged image costs its pool's maps.
        """
        kinds, tasks = [], []
        for kind, pool in self.pools.items():
            shares = 0 if pool.why_no_map else self.shares_of(kind)
            for share in range(shares):
                work = partial(sum_votes, pool, share, shares)
                tasks.append(Task(pool.first.labels, work, _memory_for(pool), str(kind)))
                kinds.append(kind)
        by_share = defaultdict(list)
        for kind, outcome in zip(kinds, run_tasks(tasks, "Summing"), strict=True):
            if isinstance(outcome, Failure):
                self.pools[kind].obstacle = outcome.cause
            else:
                by_share[kind].append(outcome)
        whole = [kind for kind in by_share if not self.pools[kind].obstacle]
        return {kind: np.sum(by_share[kind], axis=0).tolist() for kind in whole}


def _memory_for(pool: Pool) -> int:
    return BASE_MB + pool.first.shape[1] * _BYTES_PER_VALUE // 2**20
