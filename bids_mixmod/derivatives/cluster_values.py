"""The table of each participant's value in each cluster of a group test.

Like the table of clusters, it is no part of the fit's record, and its sidecar says whose it is.
"""

import csv
from collections.abc import Collection, Sequence
from pathlib import Path

from ..analysis.cluster_table import ClusterTable
from ..analysis.group_tests import cluster_means
from ..analysis.participant_maps import ParticipantMaps
from ..files import digest, json_text
from ..images.formats import open_image
from ..inputs.sidecars import read_optional
from ..tables import MISSING, column_descriptions, table_writer
from .clusters import clusters_file, table_sidecar
from .publish import put_in_place
from .records import Record, damaged_files, own_uri

_DESCRIPTION = (
    "One row for each cluster, and a column for each participant with their mean over its voxels; "
    "in a test of session, their difference. They have the units of the test's effect, and "
    "covariates are not removed. The clusters were chosen for their effect, so these values "
    "overstate it, and are not to be tested again."
)
_COLUMNS = {
    "component": "Number of the map, counted from 1.",
    "cluster": "Number of the cluster, as in the table of clusters.",
}


def values_file(fit: Record) -> Path:
    """Return where the table of a fit belongs."""
    return fit.path.with_name(f"{fit.title}_values.tsv")


def has_values(fit: Record) -> bool:
    """Tell whether a fit's table is there, and is of its present clusters and participants."""
    sidecar = read_optional(values_file(fit).with_suffix(".json"), quiet=True)
    return sidecar.get("Result") == _code(fit) and not damaged_files(fit.path, sidecar)


def write_values(
    fit: Record,
    maps: ParticipantMaps,
    participants: Sequence[str],
    meshes: Sequence[Path],
    work_dir: Path,
) -> None:
    """Publish the table of a fit, unless its clusters were listed on other meshes."""
    images = [open_image(fit.file(role)) for role in ("labels", "thresholded")]
    clusters, table = ClusterTable(images[0], None, meshes), work_dir / "values.tsv"
    if clusters.about.get("Meshes") != table_sidecar(fit).get("Meshes"):
        return
    # One pattern for a whole row is five times as fast as a call for each of millions of cells.
    pattern = "%d\t%d" + "\t%.7g" * len(participants)
    with table_writer(table, [*_COLUMNS, *participants]) as write:
        for index, own in enumerate(zip(*images, strict=True)):
            numbers = clusters.numbers(*own)
            for number, row in enumerate(cluster_means(maps, participants, index, numbers), 1):
                write([[(pattern % (index + 1, number, *row.tolist())).replace("nan", MISSING)]])
    path = values_file(fit)
    sidecar = {
        "Description": _DESCRIPTION,
        "Sources": [own_uri(path.parents[1], clusters_file(fit))],
        **column_descriptions(_COLUMNS),
        "Result": _code(fit),
        "Sizes": {path.name: table.stat().st_size},
    }
    put_in_place({path: table, path.with_suffix(".json"): json_text(sidecar)})


def read_values(
    fit: Record, wanted: Collection[tuple[int, int]]
) -> dict[tuple[int, int], dict[str, float]]:
    """Return by component and cluster the value of each participant who has one."""
    found = {}
    with values_file(fit).open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file, delimiter="\t")
        participants = next(rows)[len(_COLUMNS) :]
        for component, cluster, *cells in rows:
            if (key := (int(component), int(cluster))) in wanted:
                pairs = zip(participants, cells, strict=True)
                found[key] = {name: float(text) for name, text in pairs if text != MISSING}
    return found


def _code(fit: Record) -> str:
    test, listing = fit.read_upstream(), table_sidecar(fit)
    return digest([test and test.fingerprint, listing.get("Result"), listing.get("Meshes")])
