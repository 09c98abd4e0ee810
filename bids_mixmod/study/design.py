"""The design of a group test: one model of one map for each participant, and its tested effect."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from ..analysis.linear_model import LinearModel
from ..analysis.participant_maps import Files, MapFile
from ..errors import InputError, listed
from ..inputs.source import Source
from ..mixture.families import Array
from .columns import Column, Value
from .directions import joined, level_words, name_word
from .participant_file import ParticipantFile
from .sample import Sample

#: The tests that are no column of the table.
MEAN, SESSION = "mean", "session"
#: With fewer degrees of freedom, a t of 10 is a z of under 3.8.
_FEW_DOF = 5
#: Each combination of an interaction's levels needs this many participants, to have a variance.
_FEWEST_IN_CELL = 2
_LONGEST_NAME = 24


def power_caution(test: str, dof: float) -> str:
    """Return a sentence if a test has too few degrees of freedom to find much."""
    text = (
        f"The test of {test} has {dof:.1f} degrees of freedom, and finds only very large effects."
    )
    return text if dof < _FEW_DOF else ""


def left_out_text(test: str, participant: str, reason: str) -> str:
    """Return the warning that a participant takes no part in a test."""
    return f"{participant} is left out of the test of {test}: {reason}."


def averaged_text(averaged: Mapping[str, Sequence[str]]) -> str:
    """Name what was averaged, given `MapSet.averaged`, as in `sessions (pre and post)`."""
    return listed([f"{kind}s ({listed(labels)})" for kind, labels in averaged.items()])


def designs_of(sample: Sample) -> list["Design"]:
    """Return the design of a test, or for a column of levels one for each pair of those."""
    if len(sample.tested) != 1 or not sample.tested[0].has_levels:
        return [Design(sample)]
    levels = sample.tested[0].levels(sample.participants)
    return [Design(sample, pair) for pair in combinations(levels, 2)]


class Design:
    """One tested effect. Raises an InputError if the sample does not allow its test.

    For a column of levels, the effect is the second level of the `pair` minus the first. The
    participants of any other levels are in the model too.
    """

    def __init__(self, sample: Sample, pair: Sequence[Value] = ()) -> None:
        self.sample = sample
        self.test = sample.test
        self.participants = sample.participants
        self.difference = sample.maps.difference
        self._pair = list(pair)
        #: The tested columns that hold levels. Their combinations are the groups.
        self._factors = [column for column in sample.tested if column.has_levels]
        self._require_groups()

        regressors = self._regressors()
        #: How far the tested regressor ranges: 1, unless it is made of numbers.
        self.span = float(np.ptp(regressors[0])) or 1.0
        matrix = np.column_stack(regressors)
        self.model = LinearModel(matrix, self._group_sizes())
        if self.model.dof < 1:
            raise self._rests_on_one(matrix)

    def __str__(self) -> str:
        text = f"Test of {self.test}: {self.meaning}"
        if self.sample.covariates:
            text += f", allowing for {', '.join(column.name for column in self.sample.covariates)}"
        text += f"; {len(self.participants)} participants"
        if self._factors:
            text += f" ({', '.join(f'{size} {name}' for name, size in self.groups.items())})"
        averaged = self.sample.maps.averaged(self.participants)
        return f"{text}, each averaged over their {averaged_text(averaged)}" if averaged else text

    def without(self, reasons: Mapping[str, str]) -> "Design":
        """Return the design without some participants, who are left out for these reasons."""
        return Design(self.sample.without(reasons), self._pair)

    @property
    def meaning(self) -> str:
        """What a positive effect stands for."""
        if not self.sample.tested:
            return str(self.difference or "the mean of the participants")
        first, *others = sorted(self.sample.tested, key=lambda column: column.has_levels)
        effect = self._minus(first) if first.has_levels else f"the slope with {first.name}"
        if others and others[0].has_levels:
            low, high = map(others[0].name_of, self._compared(others[0]))
            effect = f"({effect})" if first.has_levels else effect
            effect = f"{effect} for {high} minus the same for {low}"
        elif others:
            effect = f"the change in {effect} for each unit of {others[0].name}"
        return f"{effect}, in {self.difference}" if self.difference else effect

    @property
    def label(self) -> str:
        """Its name as the `test` entity of its files."""
        names = [column.name for column in self.sample.tested] or [self.test]
        return label_of(names)

    @property
    def word(self) -> str:
        """Its direction as a word for file names, such as `patientMinusControl`."""
        tested = self.sample.tested
        if self.test == SESSION and self.difference:
            first, second = level_words([f"session {label}" for label in self.difference[1:]])
            return joined(first, "minus", second)
        if not self._factors:
            return "slope" if tested else "mean"
        words = [self._word_of(column) if column.has_levels else "slope" for column in tested]
        return words[0] if len(words) == 1 else joined(words[0], "by", words[1])

    @property
    def groups(self) -> dict[str, int]:
        """The size of each group, if groups are compared."""
        sizes = Counter(map(self._group_of, self.participants))
        levels = [column.levels(self.participants) for column in self._factors]
        return {self._name_of(group): sizes[group] for group in product(*levels) if group}

    def cautions(self) -> list[str]:
        """Name each participant who is left out, and say if the test has hardly any power."""
        left_out = self.sample.left_out.items()
        texts = [left_out_text(self.test, name, why) for name, why in left_out]
        return [*sorted(texts), *filter(None, [power_caution(self.test, self.model.dof)])]

    @property
    def runs(self) -> dict[str, list[list[ParticipantFile]]]:
        """By participant, the files to average: one list, or one for each side of a difference."""
        return {name: self.sample.maps.runs[name] for name in self.participants}

    @property
    def sources(self) -> list[Source]:
        """The files of all `runs` in their order, a stack only once."""
        files = (file for sides in self.runs.values() for side in sides for file in side)
        return list({file.source.path: file.source for file in files}.values())

    @property
    def is_of_stack(self) -> bool:
        """Whether the participants' maps are the volumes of a file."""
        return self.sample.maps.files[0].volume is not None

    @property
    def files(self) -> dict[str, Files]:
        """The `runs` as `ParticipantMaps` takes them."""
        return {
            participant: [list(map(_map_file, side)) for side in sides]
            for participant, sides in self.runs.items()
        }

    @property
    def specified(self) -> dict[str, Any]:
        """The sidecar keys that decide its result, together with its files."""
        sample = self.sample
        specified = {
            "Test": self.test,
            "Covariates": [column.name for column in sample.covariates],
            "Effect": self.meaning,
            "Groups": self.groups,
            "Levels": self._pair,
            "ErrorDegreesOfFreedom": round(self.model.dof, 6),
            "Participants": {
                participant: {column.name: column.values[participant] for column in sample.columns}
                for participant in self.participants
            },
            "LeftOut": dict(sorted(sample.left_out.items())),
        }
        if self.difference and self.test != SESSION:
            specified["Difference"] = list(self.difference)
        return specified

    @property
    def described(self) -> dict[str, Any]:
        """What the sidecar of the test says of it."""
        sample = self.sample
        return self.specified | {
            "TestedColumns": [column.name for column in sample.tested],
            "Columns": {column.name: column.described for column in sample.columns},
            "Averaged": sample.maps.averaged(self.participants),
            "Origins": sample.maps.origins,
        }

    def _compared(self, column: Column) -> list[Value]:
        """Return the two levels of a tested column that are compared."""
        return self._pair or list(column.levels(self.participants))

    def _minus(self, column: Column) -> str:
        low, high = map(column.name_of, self._compared(column))
        return f"{high} minus {low}"

    def _word_of(self, column: Column) -> str:
        levels = list(column.levels(self.participants))
        words = dict(zip(levels, level_words(list(map(column.name_of, levels))), strict=True))
        low, high = self._compared(column)
        return joined(words[high], "minus", words[low])

    def _group_of(self, participant: str) -> tuple[Value, ...]:
        return tuple(column.values[participant] for column in self._factors)

    def _name_of(self, group: Sequence[Value]) -> str:
        return " and ".join(map(Column.name_of, self._factors, group))

    def _group_sizes(self) -> Array | None:
        """Return the size of each participant's group, if groups are compared."""
        if not self._factors:
            return None
        groups = list(map(self._group_of, self.participants))
        sizes = Counter(groups)
        return np.array([sizes[group] for group in groups], float)

    def _require_groups(self) -> None:
        """Refuse a pair that has lost a level, and an interaction that lacks a group."""
        for column in self._factors:
            levels = column.levels(self.participants)
            names = listed(list(map(column.name_of, levels)))
            if not set(self._pair) <= set(levels):
                raise InputError(
                    f"Too few participants have a map for {self._minus(column)}: only {names} are "
                    "left. Compute the empty maps again, or leave their participants out."
                )
            if not self._pair and len(levels) > 2:
                raise InputError(
                    f"The interaction {self.test} needs columns with two levels or with numbers, "
                    f"and {column.name} has {len(levels)} levels: {names}. Add a column in which "
                    "all but two of them are n/a."
                )
        for name, size in self.groups.items():
            if size < _FEWEST_IN_CELL:
                raise InputError(
                    f"The interaction {self.test} needs {_FEWEST_IN_CELL} participants for each "
                    f"combination of its levels, and has {size} for {name}. Test each column by "
                    "itself."
                )

    def _regressors(self) -> list[Array]:
        """Return the tested regressor, a constant, the test's other terms, and the covariates.

        All but the constant are centred. For a mean, the constant is the tested one.
        """
        sample = self.sample
        constant = np.ones(len(self.participants))
        terms = [term for column in sample.tested for term in self._coded(column)]
        if len(sample.tested) == 2:
            terms.insert(0, terms[0] * terms[1] - np.mean(terms[0] * terms[1]))
            sample.require(len(terms) + 3, " for an interaction")
            if not _are_independent(terms):
                first, second = (column.name for column in sample.tested)
                raise InputError(
                    f"{first} and {second} go together too closely to test their interaction. Test "
                    "each by itself."
                )
        regressors = [*terms[:1], constant, *terms[1:]]

        n_of_test = len(regressors)
        for column in sample.covariates:
            regressors += self._coded(column)
            sample.require(len(regressors) + 2, f" for the covariate {column.name}")
            if not _are_independent([constant, *regressors[n_of_test:]]):
                fault = "repeats the other covariates"
            elif not _are_independent(regressors):
                fault = f"repeats the tested column {self.test}, alone or with the others"
            else:
                continue
            table = column.cell_of(self.participants[0]).table.path
            raise InputError(f"In {table}, the covariate {column.name} {fault}. Leave it out.")
        return regressors

    def _coded(self, column: Column) -> list[Array]:
        """Return a column's centred regressors: its numbers, or one for each level but a first."""
        values = [column.values[participant] for participant in self.participants]
        if not column.has_levels:
            regressors = [np.array(values, float)] if len(set(values)) > 1 else []
        else:
            first_levels = self._pair if column in self.sample.tested else []
            levels = list(dict.fromkeys([*first_levels, *column.levels(self.participants)]))
            regressors = [np.array([value == level for value in values], float) for level in levels]
            del regressors[0]
        if not regressors and column in self.sample.tested:
            raise column.cell_of(self.participants[0]).error(
                ", as has every participant who is left in the test. Test another column."
            )
        return [regressor - regressor.mean() for regressor in regressors]

    def _rests_on_one(self, matrix: Array) -> InputError:
        """Return the error for a design in which one participant decides the effect alone."""
        leverages = np.einsum("nk,kn->n", matrix, np.linalg.pinv(matrix))
        participant = self.participants[int(leverages.argmax())]
        column = max(self.sample.columns, key=lambda column: self._oddness(column, participant))
        return column.cell_of(participant).error(
            f". The effect in the test of {self.test} would rest on {participant} alone. Correct "
            "that value or write n/a, or use fewer covariates."
        )

    def _oddness(self, column: Column, participant: str) -> float:
        """Return by how many SDs a participant lies from the mean of a column's regressors."""
        row = self.participants.index(participant)
        return max((abs(x[row]) / x.std() for x in self._coded(column)), default=0.0)


def label_of(names: Sequence[str]) -> str:
    """Return the `test` entity of a test's name, or of the two names in an interaction."""
    words = [name_word(name.replace(" ", "")) for name in names]
    if len(words) == 1:
        return words[0]
    return joined(words[0][:_LONGEST_NAME], "by", words[1][:_LONGEST_NAME])


def _map_file(file: ParticipantFile) -> MapFile:
    mask = file.source.mask
    return MapFile(file.source.path, mask.path if mask else None, volume=file.volume)


def _are_independent(regressors: Sequence[Array]) -> bool:
    """Tell whether no regressor is a sum of the others, to within the rounding of a table."""
    norms = [np.linalg.norm(x) for x in regressors]
    if not all(norms):
        return False
    unit = np.column_stack(regressors) / norms
    return bool(np.linalg.matrix_rank(unit, tol=1e-2) == len(regressors))
