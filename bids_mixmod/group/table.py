"""The table of every fit."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..analysis import metrics
from ..files import json_text, write_table, write_text
from ..results.records import Record

_ENTITIES = {"session": "ses", "task": "task", "run": "run", "space": "space"}
_COLUMNS = {
    "participant_id": "The participant.",
    **{column: f"The source's {key} entity." for column, key in _ENTITIES.items()},
    "resolution": "Voxel size of the fit in millimetres, or native.",
    "fdr": "The false discovery rate that was asked for; n/a if a threshold was.",
    "source": "BIDS URI of the input.",
    "result": "BIDS URI of the participant's metrics table.",
    **metrics.COLUMNS,
}


def group_rows(
    output_dir: Path, participant: str, record: Record, rows: list[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    """Yield one result's rows with the columns that say whose they are."""
    shared = {column: record.content["Entities"].get(key) for column, key in _ENTITIES.items()} | {
        "participant_id": participant,
        "resolution": record.settings["VoxelSize"],
        "fdr": record.settings.get("FDR"),
        "source": record.source,
        "result": f"bids::{record.file('metrics').relative_to(output_dir).as_posix()}",
    }
    return (shared | row for row in rows)


def write_group_table(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """Write the table and its sidecar."""
    write_table(path, list(_COLUMNS), rows)
    sidecar: dict[str, Any] = {"Description": "One row for each fit of each participant."}
    sidecar |= {column: {"Description": text} for column, text in _COLUMNS.items()}
    write_text(path.with_suffix(".json"), json_text(sidecar))
