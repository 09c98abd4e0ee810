"""Writing the segmentation of a file's maps as images and tables."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..extensions import short_stem
from ..files import write_text
from ..images.formats import open_image, open_maps
from ..images.map_statistic import MapStatistic
from ..images.resample import INTERPOLATION
from ..settings import Settings
from ..tables import table_writer, write_table
from . import metrics
from .fit_settings import image_roles, name_of_fit, recorded_fit
from .group_maps import GroupMaps
from .regions import read_atlas
from .segment import Segmenter

#: Keys of the file of fits that serve the publisher, and are not published in it: how the table
#: of clusters was made, and what the nodes before the fit have passed on.
CLUSTERS, UPSTREAM = "Clusters", "Upstream"


def segment_file(
    in_file: Path,
    mask_file: Path | None,
    settings: Settings,
    stats: Sequence[MapStatistic],
    out_dir: Path,
    original_file: Path | None = None,
    upstream: Mapping[str, Any] | None = None,
    effect_file: Path | None = None,
) -> dict[str, Path]:
    """Segment each map of `in_file`, and return the files written, by role. See `Segmenter`."""
    maps, atlas = open_maps(in_file), read_atlas(Path(settings.atlas)) if settings.atlas else None
    guides = GroupMaps(open_image(Path(settings.guide))) if settings.guide else None
    effects = open_image(effect_file) if effect_file else None
    segmenter = Segmenter(maps, settings, stats, mask_file, atlas, original_file, guides, effects)
    endings = dict.fromkeys(image_roles(settings), maps.extension)
    endings |= {"labels": maps.label_extension}
    endings |= {"clusters": ".tsv", "metrics": ".tsv", "fits": ".json"}
    stem = f"{short_stem(in_file)}_{name_of_fit(settings)}"
    files = {role: out_dir / f"{stem}_{role}{ending}" for role, ending in endings.items()}
    rows, fits, summaries = [], [], []
    with table_writer(files["clusters"], list(segmenter.table.columns)) as list_clusters:
        for result in segmenter.segment(files):
            list_clusters(result.clusters)
            rows.append(result.row)
            fits.append(result.fit and result.fit.to_dict())
            summaries.append(result.spatial and result.spatial.to_dict())
    write_table(files["metrics"], list(metrics.COLUMNS), rows)
    content = {
        "Settings": recorded_fit(settings, stats),
        INTERPOLATION: segmenter.interpolation,
        "Meshes": segmenter.meshes,
        "SpatialFits": summaries if settings.is_refined else None,
        CLUSTERS: segmenter.table.about or None,
        UPSTREAM: upstream or None,
        "Fits": fits,
    }
    write_text(files["fits"], fits_text({k: v for k, v in content.items() if v is not None}))
    return files


def fits_text(content: Mapping[str, Any]) -> str:
    """Return the text of a file of fits: JSON, with one line for each fit."""
    head = json.dumps({key: value for key, value in content.items() if key != "Fits"})
    lines = ",\n".join(json.dumps(fit, separators=(",", ":")) for fit in content["Fits"])
    return f'{head[:-1]}, "Fits": [\n{lines}\n]}}\n'
