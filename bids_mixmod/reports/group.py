"""The group page."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..group.census import Census
from ..group.files import GroupFiles, GroupMap
from ..mixture.families import Array
from ..options import RESULT_NAMES
from .charts import violin_chart
from .pages import write_page


def write_group_report(
    files: GroupFiles,
    census: Census,
    maps: Sequence[GroupMap],
    skipped: dict[str, list[str]],
    caution: str | None,
) -> None:
    """Write the violins, the runs to look at, and what became of the group maps."""
    by_resolution: dict[str, dict[str, Array]] = defaultdict(dict)
    for resolution, model in sorted(
        census.fractions, key=lambda k: (k[0], RESULT_NAMES.index(k[1]))
    ):
        by_resolution[resolution][model] = census.fractions[resolution, model]
    highest = [
        (np.flatnonzero(c.any(axis=0))[-1] + 1) / c.shape[1] for c in census.fractions.values()
    ]
    reach = 1.08 * max([0.01, *highest])
    charts: dict[str, Any] = {key: violin_chart(by_resolution[key], reach) for key in by_resolution}
    page = files.page
    write_page(
        page,
        "group.html",
        title="Group",
        selection=files.about.get("Selection"),
        caution=caution,
        table=files.table.relative_to(page.parent).as_posix(),
        census=census,
        outliers=census.outliers(),
        charts=charts,
        maps=maps,
        skipped=skipped,
        has_report=lambda participant: page.with_name(f"{participant}.html").exists(),
    )
