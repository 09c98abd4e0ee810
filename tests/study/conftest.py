import numpy as np
import pytest

from support import MNI, describe, func, save


class SmallStudy:
    """Writes maps of 10 x 10 x 10 voxels of noise, which keep these tests quick."""

    options = "--resolution", "native", "--no-reports"

    def __init__(self, root):
        self.root = root
        self._rng = np.random.default_rng(0)

    def values(self, *counts):
        return self._rng.normal(size=(*counts, 10, 10, 10)).astype("f4")

    def effect(self, person, values, entities="task-a", contrast="c", root=None):
        name = f"{entities}_{MNI}_contrast-{contrast}_stat-effect_statmap.nii"
        path = save(func(root or self.root, f"{person:02}", name), values)
        describe(root or self.root)
        return path

    def effects(self, values, first=1, **details):
        return [self.effect(k, each, **details) for k, each in enumerate(values, first)]

    def table(self, path=None, /, ids=None, **columns):
        """Write a table of these columns. Its IDs are sub-01 and so on, unless `ids` is empty."""
        count = len(next(iter(columns.values())))
        ids = [f"sub-{k:02}" for k in range(1, count + 1)] if ids is None else ids
        columns = ({"participant_id": ids} if ids else {}) | columns
        path = path or self.root / "participants.tsv"
        delimiter = "," if path.suffix == ".csv" else "\t"
        rows = [columns, *zip(*columns.values(), strict=True)]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")
        return path


@pytest.fixture
def small(tmp_path):
    return SmallStudy(tmp_path / "data")
