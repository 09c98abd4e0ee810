"""Naming the files of the summary, so that those of one selection never replace another's."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...derivatives.folder import OutputFolder
from ...derivatives.naming import Stem
from ...derivatives.root import GROUP
from ...extensions import sidecar_of
from ...group.kinds import ResultKind
from ...group.results import StudyOverview
from ...inputs.sidecars import read_optional
from ...names import label
from .selection import Selection

_MAP_NAME = re.compile(r"(.*)_label-(?:pos|neg)_desc-(.*)\+fraction_statmap\..*")


@dataclass(frozen=True)
class SummaryNames:
    """The names of one summary's table, page and maps in the output folder `root`.

    A file has the selection in its name only if the selection changes what it holds.
    """

    root: Path
    selection: Selection
    overview: StudyOverview
    omits_participants: bool

    @classmethod
    def of(
        cls,
        folder: OutputFolder,
        participants: Collection[str],
        selection: Selection,
        overview: StudyOverview,
    ) -> "SummaryNames":
        """Return the names for a summary of some participants."""
        others = set(folder.participants()).difference(participants)
        return cls(folder.root, selection, overview, omits_participants=bool(others))

    @property
    def is_partial(self) -> bool:
        """Whether the selection leaves out any result."""
        return self.omits_participants or bool(self.overview.unselected)

    @property
    def unit(self) -> str:
        """The name of the page, which the table's starts with."""
        return f"{GROUP}_{self.selection.name}" if self.is_partial else GROUP

    @property
    def about(self) -> dict[str, Any]:
        """What the table's sidecar says of the selection."""
        return {"Selection": self.selection.described} if self.is_partial else {}

    def about_map(self, kind: ResultKind) -> dict[str, Any]:
        """Return what the sidecars of one kind's maps say of the selection."""
        return {} if self._has_all_of(kind.name) else self.about

    def stems_of_maps(self, kinds: Collection[ResultKind]) -> dict[ResultKind, Stem]:
        """Return the stem of each kind's maps.

        Where two kinds would share a name, the dataset, format or level is added to it.
        """
        namesakes = defaultdict(list)
        for kind in kinds:
            namesakes[kind.name].append(kind)
        stems = {}
        for kind in kinds:
            words, rivals = [kind.desc], namesakes[kind.name]
            if len({(rival.dataset, rival.extension) for rival in rivals}) > 1:
                words += [kind.dataset, kind.extension.split(".")[1]]
            if kind.level and len({rival.level for rival in rivals}) > 1:
                words.append(label(kind.level))
            if not self._has_all_of(kind.name):
                words.append(label(self.selection.name.replace("_", "+")))
            stems[kind] = Stem(GROUP, kind.prefix, tuple(words))
        return stems

    def remove_stale_maps(self, current: Collection[Path]) -> list[Path]:
        """Remove earlier maps that could be mistaken for this summary's, and return their paths."""
        files = sorted((self.root / GROUP).glob("[!.]*+fraction_statmap.*"))
        kept = {*current, *map(sidecar_of, current)}
        stale = [path for path in files if path not in kept and self._owns(path)]
        for path in stale:
            path.unlink()
        return [path for path in stale if path.suffix != ".json"]

    def may_take_plain_names(self) -> bool:
        """Tell whether group_metrics.tsv and group.html are free, or hold only a selection."""
        table = self.root / GROUP / f"{GROUP}_metrics.tsv"
        sidecar = read_optional(table.with_suffix(".json"), quiet=True)
        return not table.exists() or "Selection" in sidecar

    def _has_all_of(self, name: tuple[str, str]) -> bool:
        """Tell whether the selection includes every result with this `ResultKind.name`."""
        return not self.omits_participants and name not in self.overview.unselected

    def _owns(self, path: Path) -> bool:
        """Tell whether a map or its sidecar belongs to this selection, which may thus remove it."""
        sidecar = path if path.suffix == ".json" else sidecar_of(path)
        owner = read_optional(sidecar, quiet=True).get("Selection")
        if owner:
            return bool(owner == self.selection.described)
        whole_kinds = filter(self._has_all_of, self.overview.selected)
        return not self.is_partial or any(_is_map_of(path, name) for name in whole_kinds)


def _is_map_of(path: Path, name: tuple[str, str]) -> bool:
    """Tell whether a file is a fraction map, or its sidecar, for this `ResultKind.name`."""
    prefix, desc = name
    match = _MAP_NAME.fullmatch(path.name)
    return bool(match and match[1] == prefix and f"{match[2]}+".startswith(f"{desc}+"))
