"""A result's table of clusters, which can be made again without a new fit.

So the record does not list it. Its own sidecar says which result it is of, and how long it is.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..analysis.cluster_table import COLUMNS, ROLES
from ..analysis.unresampled import Original, Resampling
from ..files import digest, json_text
from ..images.formats import open_image, open_maps
from ..images.resample import INTERPOLATION, LINEAR
from ..inputs.sidecars import read_optional
from ..inputs.statistic import statistics_in
from ..tables import column_descriptions
from .comparison import URI_SETTINGS
from .records import Record, damaged_files, own_uri

_DESCRIPTION = "One row for each cluster of active voxels, by component and then by size."


def clusters_file(record: Record) -> Path:
    """Return where a fit's table belongs."""
    return record.path.with_name(f"{record.title}_clusters.tsv")


def table_contents(
    output_dir: Path, record: Record, table: Path, about: Mapping[str, Any]
) -> dict[Path, Path | str]:
    """Return the table and its sidecar, by the paths to publish them under."""
    path = clusters_file(record)
    sidecar = {
        "Description": _DESCRIPTION,
        "Sources": [own_uri(output_dir, record.file(role)) for role in ROLES],
        "Resolution": record.sidecar["Resolution"],
        **_settings(record),
        **about,
        **column_descriptions(COLUMNS),
        "Result": _code(record),
        "Sizes": {path.name: table.stat().st_size},
    }
    return {path: table, path.with_suffix(".json"): json_text(sidecar)}


def table_sidecar(record: Record) -> dict[str, Any]:
    """Return the sidecar of a fit's table. It is empty if that is damaged, or another fit's."""
    path = clusters_file(record)
    sidecar = read_optional(path.with_suffix(".json"), quiet=True)
    is_own = sidecar.get("Result") == _code(record) and isinstance(sidecar.get("Sizes"), dict)
    return sidecar if is_own and not damaged_files(path, sidecar) else {}


def originals_of(
    labels: Path, source: Path | None, mask: Path | None, recorded: Mapping[str, Any]
) -> Iterator[Original]:
    """Yield the maps that a result was fitted to, or none if its `source` is not at hand.

    `recorded` has the result's settings and its interpolation, by their sidecar keys.
    """
    if source:
        maps = open_maps(source)
        choices = recorded.get("Statistic", "auto"), recorded.get("DegreesOfFreedom")
        resampling = Resampling(maps, open_image(labels), recorded.get(INTERPOLATION, LINEAR))
        yield from resampling.originals(mask, statistics_in(maps, *choices))


def _settings(record: Record) -> dict[str, Any]:
    return {key: value for key, value in record.settings.items() if key not in URI_SETTINGS}


def _code(record: Record) -> str:
    return digest([record.checksums, _settings(record), record.content["Version"]])
