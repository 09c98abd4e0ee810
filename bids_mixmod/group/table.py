"""The group table, which has a row for each fit of each participant."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..analysis import metrics
from ..derivatives.record import Record
from ..derivatives.uris import output_uri
from .kinds import node_of

_ENTITIES = {"ses": "session", "task": "task", "run": "run", "space": "space"}
_COLUMNS = {
    "participant_id": "The participant.",
    **{column: f"The source's {key} entity." for key, column in _ENTITIES.items()},
    "resolution": "Voxel size of the fit in millimetres, or native.",
    "fdr": "The false discovery rate that was asked for; n/a if a threshold was.",
    "source": "BIDS URI of the input.",
    "result": "BIDS URI of the participant's metrics table.",
    **metrics.COLUMNS,
}
#: The prefix for an entity that has the name of another column, such as HALFpipe's `component`.
_CLASH_PREFIX = "source_"


def identifying_cells(output_dir: Path, participant: str, record: Record) -> dict[str, Any]:
    """Return the cells that identify a result in each of its rows, such as the participant."""
    entities = ({"node": node} if (node := node_of(record)) else {}) | record.name.without("sub")
    return {_column(key): value for key, value in entities.items()} | {
        "participant_id": participant,
        "resolution": record.resolution or "native",
        "fdr": record.settings.get("FDR"),
        "source": record.source,
        "result": output_uri(output_dir, record.file("metrics")),
    }


def table_columns(seen: Collection[str]) -> dict[str, str]:
    """Return the table's columns with their meanings.

    `seen` are the columns of all `identifying_cells`. Those that are not standard come last.
    """
    return _COLUMNS | {
        column: f"The source's {column.removeprefix(_CLASH_PREFIX)} entity."
        for column in sorted(seen)
        if column not in _COLUMNS
    }


def _column(key: str) -> str:
    return _ENTITIES.get(key) or (_CLASH_PREFIX + key if key in _COLUMNS else key)
