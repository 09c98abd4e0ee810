"""Naming, describing and removing the group level's files.

The files of one selection of results never replace those of another.
"""

import re
import shutil
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..derivatives.records import own_uri
from ..derivatives.root import GROUP
from ..extensions import sidecar_of
from ..files import atomic, write_json
from ..inputs.sidecars import read_optional
from ..names import label
from .fraction_maps import TAILS
from .kinds import ResultKind
from .pools import Pool
from .reading import StudyOverview
from .selection import Selection

_MAP_NAME = re.compile(r"(.*)_label-(?:pos|neg)_desc-(.*)\+fraction_statmap\..*")


class GroupMap(NamedTuple):
    """The maps of the fraction of participants active, for one kind of result."""

    files: dict[str, Path]  #: by tail
    pool: Pool
    fitted: list[int]  #: for each component, the number of participants in whom it was fitted


@dataclass(frozen=True)
class GroupFiles:
    """The paths of one group run's table, page and maps under the output folder `root`.

    A file has the selection in its name only if the selection changes what it holds.
    """

    root: Path
    selection: Selection
    overview: StudyOverview
    omits_participants: bool

    @property
    def is_partial(self) -> bool:
        """Whether the selection leaves out any result."""
        return self.omits_participants or bool(self.overview.unselected)

    @property
    def about(self) -> dict[str, Any]:
        """What the table's sidecar says of the selection."""
        return {"Selection": self.selection.described} if self.is_partial else {}

    @property
    def page(self) -> Path:
        """The path of the group report."""
        return self.root / f"{GROUP}{f'_{self.selection.name}' if self.is_partial else ''}.html"

    @property
    def table(self) -> Path:
        """The path of the table of every fit."""
        return self.root / GROUP / f"{self.page.stem}_metrics.tsv"

    def map_files(self, kinds: Collection[ResultKind]) -> dict[ResultKind, dict[str, Path]]:
        """Return the paths of each kind's fraction maps, by tail.

        Where two kinds would share a name, the dataset, format or level is added to it.
        """
        namesakes = defaultdict(list)
        for kind in kinds:
            namesakes[kind.name].append(kind)
        files = {}
        for kind in kinds:
            words, rivals = [kind.desc], namesakes[kind.name]
            if len({(rival.dataset, rival.extension) for rival in rivals}) > 1:
                words += [kind.dataset, kind.extension.split(".")[1]]
            if kind.level and len({rival.level for rival in rivals}) > 1:
                words.append(label(kind.level))
            if not self._has_all_of(kind.name):
                words.append(label(self.selection.name.replace("_", "+")))
            ending = f"desc-{'+'.join(words)}+fraction_statmap{kind.extension}"
            files[kind] = {
                t: self.root / GROUP / f"{kind.prefix}_label-{t}_{ending}" for t in TAILS
            }
        return files

    def describe_map(self, kind: ResultKind, made: GroupMap) -> None:
        """Write the sidecars of one kind's maps."""
        for tail, path in made.files.items():
            sidecar = {
                "Description": f"Fraction of participants labelled {TAILS[tail]}. Each counts "
                "once, by the share of their runs. Outside a participant's mask counts as not "
                "active.",
                "Sources": [own_uri(self.root, self.table)],
                "Participants": made.pool.participants,
                "ParticipantsByComponent": made.fitted,
                **made.pool.first.metadata,
                **({} if self._has_all_of(kind.name) else self.about),
            }
            earlier = read_optional(sidecar_of(path), quiet=True)
            # Another selection may have made this very map.
            if not self.is_partial or earlier | {"Sources": sidecar["Sources"]} != sidecar:
                write_json(sidecar_of(path), sidecar)

    def remove_stale_maps(self, current: Sequence[GroupMap]) -> list[Path]:
        """Remove earlier maps that could be mistaken for this run's, and return their paths."""
        kept = {path for made in current for path in made.files.values()}
        images = (self.root / GROUP).glob("[!.]*+fraction_statmap.*")
        stale = [
            p for p in sorted(images) if p.suffix != ".json" and p not in kept and self._owns(p)
        ]
        for path in stale:
            path.unlink()
            if sidecar_of(path) not in map(sidecar_of, kept):
                sidecar_of(path).unlink(missing_ok=True)
        return stale

    def copy_to_plain_names(self) -> bool:
        """Copy a selection's table and page to group_metrics.tsv and group.html, for scripts.

        If those already cover all results, leave them and return False.
        """
        table, page = self.root / GROUP / f"{GROUP}_metrics.tsv", self.root / f"{GROUP}.html"
        if table.exists() and "Selection" not in read_optional(
            table.with_suffix(".json"), quiet=True
        ):
            return False
        page.unlink(missing_ok=True)
        for own, plain in (
            (self.table.with_suffix(".json"), table.with_suffix(".json")),
            (self.table, table),
            (self.page, page),
        ):
            if own.exists():
                with atomic(plain) as partial:
                    shutil.copyfile(own, partial)
        return True

    def _has_all_of(self, name: tuple[str, str]) -> bool:
        """Tell whether the selection includes every result with this `ResultKind.name`."""
        return not self.omits_participants and name not in self.overview.unselected

    def _owns(self, image: Path) -> bool:
        """Tell whether an existing map belongs to this selection, which may thus remove it."""
        if owner := read_optional(sidecar_of(image), quiet=True).get("Selection"):
            return bool(owner == self.selection.described)
        kinds = filter(self._has_all_of, self.overview.selected)
        return not self.is_partial or any(is_map_of(image, kind) for kind in kinds)


def is_map_of(path: Path, kind: tuple[str, str]) -> bool:
    """Tell whether a file is a fraction map, or its sidecar, for this `ResultKind.name`."""
    match = _MAP_NAME.fullmatch(path.name)
    return bool(match and match[1] == kind[0] and f"{match[2]}+".startswith(f"{kind[1]}+"))
