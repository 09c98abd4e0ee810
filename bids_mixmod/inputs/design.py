"""The design of a group test: who takes part, with which files, and what is compared."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..analysis.linear_model import LinearModel
from ..analysis.participant_maps import Files, MapFile
from ..errors import InputError
from ..files import as_number
from ..mixture.families import Array
from ..names import label, sums_up
from .participants import Value, read_columns
from .source import Source

#: The tests that are no column of participants.tsv.
MEAN, SESSION = "mean", "session"
#: The fewest participants in a test, and in each of its groups.
_FEWEST = 3
#: With fewer degrees of freedom, a t of 10 is a z of under 3.8.
_FEW_DOF = 5
_LONGEST_LEVEL = 24
_Column: TypeAlias = Sequence[Value]


def columns_of(test: str, covariates: Sequence[str]) -> list[str]:
    """Return the columns of participants.tsv that a test reads."""
    return [*([] if test in (MEAN, SESSION) else [test]), *covariates]


def power_caution(test: str, dof: float) -> str:
    """Return a sentence if a test has too few degrees of freedom to find much."""
    text = (
        f"The test of {test} has {dof:.1f} degrees of freedom, and finds only very large effects."
    )
    return text if dof < _FEW_DOF else ""


class Design:
    """One test of the maps in `sources`, whose names say whose they are.

    `table` is the participants.tsv with the tested column and the covariates. `absent` says why
    a participant who is expected has no source, should they have none. Raises an InputError if
    there is no valid test.
    """

    def __init__(
        self,
        test: str,
        covariates: Sequence[str],
        sources: Sequence[Source],
        table: Path | None,
        absent: Mapping[str, str] | None = None,
    ) -> None:
        self.test, self.covariates, self.table = test, list(covariates), table
        if test in covariates:
            raise InputError(f"The covariate {test} repeats the tested column. Leave it out.")
        #: Why each of the other participants takes no part.
        self.left_out = dict(absent or {})
        sessions = _two_sessions(sources) if test == SESSION else []
        #: By participant, the sources to average: one list, or one for each session.
        self.runs = self._runs(sources, sessions)
        columns = self._columns(columns_of(test, covariates))
        self._require(len(self.runs), "participants")
        tested, sizes = np.ones(len(self.runs)), None
        #: The size of each group, if two are compared.
        self.groups: dict[str, int] = {}
        self._levels: list[Value] = []
        #: What a positive effect stands for: in words, and as a word for file names.
        self.meaning, self.word = "the mean of the participants", "mean"
        if sessions:
            self._compare(*(f"session {session}" for session in sessions))
        elif test != MEAN:
            tested, sizes = self._tested(columns[test])
        #: How far the tested regressor ranges: 1, unless it is a column of numbers.
        self.span = float(np.ptp(tested)) or 1.0
        self.model = LinearModel(self._matrix(tested, columns), sizes)
        if self.model.dof < 1:
            raise InputError(
                f"In the test of {test}, the effect rests on a single participant. Check {table} "
                "for a mistyped value, or use fewer covariates."
            )
        #: By participant, their value in each column.
        self.values = {
            participant: {name: column[row] for name, column in columns.items()}
            for row, participant in enumerate(self.runs)
        }

    def __str__(self) -> str:
        sizes = ", ".join(f"{size} {name}" for name, size in self.groups.items())
        adjusted = f", allowing for {', '.join(self.covariates)}" if self.covariates else ""
        return f"Test of {self.test}: {self.meaning}{adjusted}; {len(self.runs)} participants" + (
            f" ({sizes})" if sizes else ""
        )

    def cautions(self) -> list[str]:
        """Name each participant who is left out, and say if the test has hardly any power."""
        test = f"test of {self.test}"
        texts = [f"{name} is left out of the {test}: {why}." for name, why in self.left_out.items()]
        return [*sorted(texts), *filter(None, [power_caution(self.test, self.model.dof)])]

    @property
    def sources(self) -> list[Source]:
        """All the `runs`, in their order."""
        return [source for sides in self.runs.values() for side in sides for source in side]

    @property
    def files(self) -> dict[str, Files]:
        """The `runs` as `ParticipantMaps` takes them."""
        return {
            participant: [
                [MapFile(s.path, s.mask.path if s.mask else None) for s in own] for own in sides
            ]
            for participant, sides in self.runs.items()
        }

    @property
    def described(self) -> dict[str, Any]:
        """What the sidecar of the test says of it."""
        return {
            "Test": self.test,
            "Covariates": self.covariates,
            "Effect": self.meaning,
            "Groups": self.groups,
            "Levels": self._levels,
            "ErrorDegreesOfFreedom": round(self.model.dof, 6),
            "Participants": self.values,
            "LeftOut": dict(sorted(self.left_out.items())),
        }

    def _runs(
        self, sources: Sequence[Source], sessions: Sequence[str]
    ) -> dict[str, list[list[Source]]]:
        by_participant, runs = defaultdict(list), {}
        for source in sources:
            if "sub" not in source.name.entities:
                raise InputError(f"{source.path} names no participant. Begin it with sub-LABEL_.")
            by_participant[f"sub-{source.name.entities['sub']}"].append(source)
        for participant, own in sorted(by_participant.items()):
            sides = [[s for s in own if s.name.has({"ses": session})] for session in sessions]
            if lacking := [name for name, side in zip(sessions, sides, strict=True) if not side]:
                self.left_out[participant] = f"no map of session {' or '.join(lacking)}"
            else:
                self.left_out.pop(participant, None)
                runs[participant] = list(map(_highest_level, sides or [own]))
        return runs

    def _columns(self, names: Sequence[str]) -> dict[str, _Column]:
        """Return the columns' values for those who have them all, and leave the others out."""
        if not names:
            return {}
        if not self.table:
            raise InputError(f"The column {names[0]} needs a participants.tsv. Give one.")
        rows = read_columns(self.table, names, list(self.runs))
        for participant in list(self.runs):
            if lacking := [n for n in names if rows.get(participant, {}).get(n) is None]:
                what = f"value for {' or '.join(lacking)}" if participant in rows else "row"
                self.left_out[participant] = f"no {what} in {self.table.name}"
                del self.runs[participant]
        return {name: [rows[participant][name] for participant in self.runs] for name in names}

    def _tested(self, column: _Column) -> tuple[Array, Array | None]:
        """Return the regressor of the tested column, and the size of each participant's group."""
        levels, counts = _levels(column), Counter(column)
        if len(levels) > 2 and not isinstance(levels[0], str):
            self.meaning, self.word = f"the slope with {self.test}", "slope"
            return np.array(column) - np.mean(np.array(column)), None
        if len(levels) != 2:
            raise InputError(
                f"{self.test} has {len(levels)} level{'s' * (len(levels) > 1)} in {self.table}: "
                f"{_listed(levels)}. A test needs two levels, or numbers. Correct a misspelt one, "
                "or choose two groups with --participant-label or with n/a in a new column."
            )
        names = [own if isinstance(own, str) else f"{self.test} {own:g}" for own in levels]
        self.groups = dict(zip(names, map(counts.__getitem__, levels), strict=True))
        for name, size in self.groups.items():
            self._require(size, f"participants in the group {name}")
        self._compare(*names)
        self._levels = levels
        is_second = np.array([value == levels[1] for value in column], float)
        return is_second - is_second.mean(), np.array([counts[value] for value in column], float)

    def _compare(self, first: str, second: str) -> None:
        self.meaning = f"{second} minus {first}"
        start, *others = f"{second[:_LONGEST_LEVEL]} minus {first[:_LONGEST_LEVEL]}".split()
        self.word = label(start) + "".join(label(own[0].upper() + own[1:]) for own in others)

    def _matrix(self, tested: Array, columns: Mapping[str, _Column]) -> Array:
        """Return the tested regressor, a constant, and the covariates, which are centred."""
        is_mean = self.test in (MEAN, SESSION)
        regressors = [tested] if is_mean else [tested, np.ones(tested.size)]
        for name in self.covariates:
            column, levels = columns[name], _levels(columns[name])
            is_text = isinstance(levels[0], str)
            own = np.array(
                [np.array(column) == k for k in levels[1:]] if is_text else [column], float
            )
            regressors += [x - x.mean() for x in own]
            self._require(
                tested.size, f"participants for the covariate {name}", len(regressors) + 2
            )
            if len(levels) == 1:
                fault = "has one value for all participants"
            elif not _are_independent(regressors[1:]):
                fault = "repeats the other covariates"
            elif not _are_independent(regressors):
                fault = f"repeats the tested column {self.test}, alone or with the others"
            else:
                continue
            raise InputError(f"In {self.table}, the covariate {name} {fault}. Leave it out.")
        return np.column_stack(regressors)

    def _require(self, count: int, what: str, fewest: int = _FEWEST) -> None:
        if count < fewest:
            causes = Counter(self.left_out.values())
            others = "".join(f" Left out with {cause}: {n}." for cause, n in causes.items())
            raise InputError(
                f"The test of {self.test} has too few {what}: {count}, where it needs "
                f"{fewest}.{others} Add participants, or test less."
            )


def _two_sessions(sources: Sequence[Source]) -> list[str]:
    labels = {s.name.entities["ses"] for s in sources if "ses" in s.name.entities}
    if len(sessions := list(map(str, _levels(list(labels))))) != 2:
        remedy = "Choose two with --session-label" if sessions[2:] else "Names need ses-LABEL"
        raise InputError(
            f"The test of session needs two sessions, and the maps have {len(sessions)}: "
            f"{_listed(sessions) or 'none'}. {remedy}."
        )
    return sessions


def _highest_level(sources: Sequence[Source]) -> list[Source]:
    """Leave out the maps of runs and sessions that another map of the participant sums up."""
    entities = [source.name.entities for source in sources]
    return [s for s in sources if not any(sums_up(other, s.name.entities) for other in entities)]


def _levels(column: _Column) -> list[Value]:
    """Return the distinct values in order: numbers by size, and text alphabetically."""

    def order(value: Value) -> tuple[float, str, str]:
        number = as_number(str(value))
        return number if math.isfinite(number) else math.inf, str(value).casefold(), str(value)

    return sorted(set(column), key=order)


def _listed(levels: _Column) -> str:
    return ", ".join(map(repr, levels[:8])) + (", ..." if levels[8:] else "")


def _are_independent(regressors: Sequence[Array]) -> bool:
    """Tell whether no regressor is a sum of the others, to within the rounding of a table."""
    unit = np.column_stack([x / np.linalg.norm(x) for x in regressors])
    return bool(np.linalg.matrix_rank(unit, tol=1e-2) == len(regressors))
