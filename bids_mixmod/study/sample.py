"""Who takes part in a test, and why each of the others does not."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy

from ..errors import InputError, listed
from .columns import Column
from .map_sets import MapSet
from .participant_table import ParticipantTable

#: The fewest participants in a test, and in each group that it compares.
FEWEST = 3
#: A participant who is alone in a covariate's level is fitted exactly, and tells nothing.
_FEWEST_IN_COVARIATE = 2


class Sample:
    """The participants of one test, with the columns that it reads.

    Parameters
    ----------
    test
        Its name, as --test gives it.
    tested
        The columns that it tests: none, one, or the two of an interaction.
    covariates
        The columns that it allows for.
    maps
        The maps, which say who has any.
    table
        The rows of the participants; None if no column is needed.
    expected
        The participants who are to be named should they have no map.
    """

    def __init__(
        self,
        test: str,
        tested: Sequence[str],
        covariates: Sequence[str],
        maps: MapSet,
        table: ParticipantTable | None,
        expected: Collection[str],
    ) -> None:
        self.test = test
        self.maps = maps
        self.table = table
        self.participants = list(maps.runs)
        reasons = dict.fromkeys(expected, "no such map") | maps.left_out
        self.left_out = {name: why for name, why in reasons.items() if name not in maps.runs}
        self.require(FEWEST)

        self.tested: list[Column] = []
        self.covariates: list[Column] = []
        if table:
            files = {p: [file for side in sides for file in side] for p, sides in maps.runs.items()}
            self.tested = [table.column(name, files) for name in tested]
            self.covariates = [table.column(name, files) for name in covariates]
            self._leave_out_those_without_values(table)
        for column in self.columns:
            self._require_variation(column)
        self._leave_out_small_levels()

    @property
    def columns(self) -> list[Column]:
        """The tested columns, and then the covariates."""
        return [*self.tested, *self.covariates]

    def without(self, reasons: Mapping[str, str]) -> "Sample":
        """Return the sample without some participants, who are left out for these reasons."""
        smaller = copy(self)
        smaller.leave_out(reasons)
        smaller._leave_out_small_levels()  # noqa: SLF001
        return smaller

    def leave_out(self, reasons: Mapping[str, str]) -> None:
        """Take some participants out, each for their reason."""
        self.left_out = {**self.left_out, **reasons}
        self.participants = [name for name in self.participants if name not in reasons]

    def require(self, fewest: int, purpose: str = "") -> None:
        """Refuse a sample with too few participants, and say who is missing from it."""
        if len(self.participants) >= fewest:
            return
        remedy = "Use fewer covariates." if purpose else "Check which maps were selected."
        raise InputError(
            f"The test of {self.test} has too few participants{purpose}: "
            f"{len(self.participants)}, where it needs {fewest}. {self._causes()}{remedy}"
        )

    def _causes(self) -> str:
        """Return a sentence for each reason for which participants are left out."""
        sentences = []
        for cause in dict.fromkeys(self.left_out.values()):
            names = [name for name, why in self.left_out.items() if why == cause]
            sentences.append(f"Left out with {cause}: {listed(names)}. ")
        return "".join(sentences)

    def _leave_out_those_without_values(self, table: ParticipantTable) -> None:
        reasons = {}
        for participant in self.participants:
            lacking = [column.name for column in self.columns if participant not in column.values]
            part = table.part_of(participant)
            if not part:
                reasons[participant] = f"no row in {table.path.name}"
            elif lacking:
                names = " or ".join(lacking)
                reasons[participant] = f"no value for {names} in {part.table.path.name}"
        self.leave_out(reasons)
        if len(self.participants) < FEWEST:
            raise InputError(
                f"{table.path} has values for too few participants: {len(self.participants)}, "
                f"where the test of {self.test} needs {FEWEST}. {self._causes()}Fill those in."
            )

    def _require_variation(self, column: Column) -> None:
        if len(column.levels(self.participants)) > 1:
            return
        remedy = "Test mean instead" if column in self.tested else "Leave that covariate out"
        raise column.cell_of(self.participants[0]).error(
            f", and so has every participant with a map: the column has 1 level. {remedy}, or "
            "check which maps were selected."
        )

    def _leave_out_small_levels(self) -> None:
        """Leave out the participants of levels that are too small, until there is none."""
        count_before = None
        while count_before != len(self.participants):
            count_before = len(self.participants)
            for column in self.columns:
                if column.has_levels:
                    self.leave_out(self._in_small_levels(column))
        self.require(FEWEST)

    def _in_small_levels(self, column: Column) -> dict[str, str]:
        """Return who is in a level that is too small, with the reason. Refuse a test of those."""
        fewest = FEWEST if column in self.tested else _FEWEST_IN_COVARIATE
        counts = column.levels(self.participants)
        members = [name for name in self.participants if counts[column.values[name]] < fewest]
        if column in self.tested and sum(count >= fewest for count in counts.values()) < 2:
            self.require(FEWEST)
            named = (members or self.participants)[0]
            level = column.values[named]
            sizes = ", ".join(f"{size} {column.name_of(name)}" for name, size in counts.items())
            raise column.cell_of(named).error(
                f". The test of {self.test} needs two groups of {FEWEST}, and has too few "
                f"participants in or beside the group {column.name_of(level)}: {sizes}. "
                f"{self._causes()}Correct any misspelt level, or test another column."
            )
        reasons = {}
        for name in members:
            level = column.values[name]
            others = "too few others have" if counts[level] > 1 else "nobody else has"
            reasons[name] = f"a level of {column.name} that {others} ({column.cell_of(name).text})"
        return reasons
