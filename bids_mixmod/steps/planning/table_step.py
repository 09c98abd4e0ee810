"""What the tables beside a fit or a permutation test have in common."""

from pathlib import Path
from typing import Any

from ...derivatives.currency import Check
from ...derivatives.folder import OutputFolder
from ...derivatives.naming import Stem
from ...derivatives.record import Record
from ...derivatives.step import Step


class TableStep(Step):
    """A table that is named after a fit, and can be made again without a new fit.

    So the fit's record does not list it. Its own record has a `digest` of what it is made from.
    """

    is_renewable = True

    def __init__(
        self, root: Path, unit: str, fit: Record, digest: str, metadata: dict[str, Any]
    ) -> None:
        self.fit = fit
        stem = Stem("/".join(fit.path.parent.parts[len(root.parts) :]), fit.name_without_suffix, ())
        super().__init__(root, stem, unit, {"Runs": [], "Digest": digest}, metadata)

    def stored(self, folder: OutputFolder) -> Record | None:
        """Read its record. The folder does not keep those of tables."""
        return Record.read(self.record.path)

    def current(self, folder: OutputFolder) -> Record | None:
        """Return the record of the stored table, unless that is damaged or another fit's."""
        stored = self.stored(folder)
        if stored and not Check(folder).why_outdated(stored, self.record):
            return stored
        return None
