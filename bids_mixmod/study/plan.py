"""From a study's files and tables to the design of each test, and saying what was understood."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ..errors import InputError, listed
from ..settings import Settings
from ..tables import plain_name
from .columns import column_text
from .design import MEAN, SESSION, Design, designs_of
from .map_sets import Difference, MapSet, shortened, sort_files
from .participant_file import ParticipantFile
from .participant_table import ParticipantTable, Tables
from .sample import Sample


@dataclass
class TestedSet:
    """One set of maps with its tests."""

    maps: MapSet
    designs: list[Design] = field(default_factory=list)
    #: By the name of each test that has no design, why.
    errors: dict[str, str] = field(default_factory=dict)


class StudyPlan:
    """The tests that the `settings` ask for, on some files. No image is read.

    The `expected` participants are named if they have no map. A test that no set of maps allows
    raises an InputError.
    """

    def __init__(
        self,
        files: Sequence[ParticipantFile],
        tables: Tables,
        settings: Settings,
        expected: Collection[str],
    ) -> None:
        self._files = files
        self._tables = tables
        self._settings = settings
        self._expected = expected
        #: The sets of maps. Those of `--test session`, which pairs the maps, are in a second list.
        self.by_pairing: list[list[TestedSet]] = []
        self._left: dict[ParticipantFile, str] = {}
        self._warnings: list[str] = []

        difference = Difference(*settings.difference) if settings.difference else None
        if difference and SESSION in settings.tests:
            raise InputError("--test session is a difference itself. With --difference, test mean.")
        others = [test for test in settings.tests if test != SESSION]
        if others:
            self._plan(others, difference)
        if SESSION in settings.tests:
            self._plan([SESSION], None)

    @property
    def sets(self) -> list[TestedSet]:
        """All sets of maps."""
        return [tested for sets in self.by_pairing for tested in sets]

    @property
    def designs(self) -> list[Design]:
        """The designs of all tests of all sets."""
        return [design for tested in self.sets for design in tested.designs]

    def lines_on_files(self) -> Iterator[str]:
        """Say what becomes of each file, and give the row that is read for it."""
        used = {file for tested in self.sets for file in tested.maps.files_in_use}
        tables = {
            design.sample.table: [column.name for column in design.sample.columns]
            for design in self.designs
        }
        for file in self._files:
            if file not in used:
                reason = file.fault or self._left.get(file, "the other map of its pair is missing")
                yield f"left   {file}: {reason}"
                continue
            whose = [file.participant, *(f"{key}-{label}" for key, label in file.repeat.items())]
            parts = [f"a map to test, of {' '.join(whose)}", *self._rows_of(file, tables)]
            if file.source.mask:
                parts.append(f"mask: {file.source.mask.path}")
            yield f"taken  {file}: {'; '.join(parts)}"

    def statements(self) -> list[str]:
        """Say how the maps were combined, how each column was read, and what each test compares."""
        lines: list[str] = []
        for tested in self.sets:
            lines += _on_maps(tested.maps)
            for design in tested.designs:
                for column in design.sample.columns:
                    lines.append(f"Column {column.name}: {column_text(column.described)}.")
        return list(dict.fromkeys([*lines, *map(str, self.designs)]))

    def warnings(self) -> list[str]:
        """Say what was not read as it is written, and name the participants who are left out."""
        texts = list(self._warnings)
        for design in self.designs:
            texts += [note for column in design.sample.columns for note in column.notes]
        texts += [text for design in self.designs for text in design.cautions()]
        texts += [f"{file.participant} has {file.fault}." for file in self._files if file.fault]
        return list(dict.fromkeys(texts))

    def _plan(self, tests: Sequence[str], difference: Difference | None) -> None:
        """Add the sets of maps for some tests that pair the maps alike."""
        sorting = sort_files(self._files, difference, pairs_sessions=tests == [SESSION])
        self._left |= sorting.left
        self._warnings += sorting.warnings
        sets = [TestedSet(maps) for maps in sorting.map_sets]
        for test in tests:
            columns = self._tested_columns(test)
            covariates = self._covariates(columns)
            needed = [*columns, *covariates]
            table = self._tables.with_columns(needed) if needed else None
            for tested in sets:
                try:
                    sample = Sample(test, columns, covariates, tested.maps, table, self._expected)
                    tested.designs += designs_of(sample)
                except InputError as error:
                    which = _which_maps(tested.maps) if sets[1:] else ""
                    tested.errors[test] = f"{error} {which}".rstrip()
            if all(test in tested.errors for tested in sets):
                raise InputError(sets[0].errors[test])
        self.by_pairing.append(sets)

    def _tested_columns(self, test: str) -> list[str]:
        """Return the columns that a test is of: none, one, or the two of an interaction."""
        if test in (MEAN, SESSION):
            return []
        if ":" not in test or self._tables.has_column(test):
            return [test]
        names = [name.strip() for name in test.split(":")]
        if SESSION in names:
            raise InputError(
                f"For {test}, take each participant's difference with --difference session B A, "
                "and test the other column."
            )
        if len(names) != 2 or len(set(map(plain_name, names)) - {""}) != 2:
            raise InputError(f"An interaction is of two columns, as in group:age, and not {test}.")
        return names

    def _covariates(self, tested_columns: Sequence[str]) -> list[str]:
        """Return the covariates of a test. An interaction allows for its two columns anyway."""
        tested = set(map(plain_name, tested_columns))
        covariates = self._settings.covariates
        repeated = [name for name in covariates if plain_name(name) in tested]
        if repeated and len(tested) == 1:
            raise InputError(
                f"The covariate {repeated[0]} repeats the tested column. Leave it out."
            )
        return [name for name in covariates if name not in repeated]

    def _rows_of(
        self, file: ParticipantFile, tables: Mapping[ParticipantTable | None, Sequence[str]]
    ) -> Iterator[str]:
        """Yield the rows that are read for a file, with their cells. `tables` has the columns."""
        needed = list(dict.fromkeys(name for names in tables.values() for name in names))
        parts = [table.part_of(file.participant) for table in tables if table]
        for part in {id(part): part for part in parts or self._tables.parts[:1]}.values():
            rows = part.rows_of(file) if part else ()
            if not part or not rows:
                yield "no row"
                continue
            table = part.table
            places = dict.fromkeys(table.columns(*part.key_columns, *map(plain_name, needed)))
            for line, cells in rows:
                values = ", ".join(f"{table.names[place]} {cells[place]}" for place in places)
                yield f"line {line} of {table.path.name}: {values}"


def origins_text(origins: Mapping[str, int]) -> str:
    """Say that maps of several folders or names are in one test, given `MapSet.origins`."""
    parts = listed([f"{origin} ({count})" for origin, count in origins.items()])
    return f"The participants of these folders or names are tested together: {parts}."


def _on_maps(maps: MapSet) -> Iterator[str]:
    """Say what was kept apart from one set of maps, and joined in it."""
    if maps.marks:
        yield (
            f"The maps with {listed(shortened(maps.marks))} in their paths are tested apart, since "
            f"{next(iter(maps.marks.values()))} has a map there and another elsewhere."
        )
    if maps.origins:
        yield origins_text(maps.origins)


def _which_maps(maps: MapSet) -> str:
    text = f"The maps are like {maps.files[0].source.path}."
    if maps.marks:
        text += f" They are those with {listed(shortened(maps.marks))} in their paths."
    return text
