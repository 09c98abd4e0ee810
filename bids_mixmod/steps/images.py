"""What the sidecars and the record of any step that writes images say of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..analysis.cleaning import GAPS, course_columns
from ..analysis.upstream import upstream_of
from ..derivatives.record import Record
from ..derivatives.step import Result
from ..files import checksum, read_json
from ..images.formats import open_image
from ..images.grid import Grid
from ..images.templates import space_of


def result_of_maps(planned: Record, files: Mapping[str, Path], courses_of: str = "") -> Result:
    """Return the result of a step that makes maps, which have the role `maps`.

    A JSON file with the role `summary` joins the last sidecar. If there is a table of time courses,
    `courses_of` says what each belongs to, such as `component`.
    """
    maps = open_image(files["maps"])
    result = result_on_grid(planned, files, maps.grid, upstream_of(maps))
    # This ties fits to their maps: on another machine, equal settings may give other components.
    result.fields["Components"] = checksum(files["maps"])
    if courses_of:
        result.columns = course_columns(maps.count, courses_of)
    if "summary" in files:
        result.summary = read_json(files["summary"])
    return result


def result_on_grid(
    planned: Record, files: Mapping[str, Path], grid: Grid | None, noted: Mapping[str, Any]
) -> Result:
    """Return a result whose images lie on `grid`, or on a surface.

    `noted` is what the maps' header notes of how they were made, such as the gaps in their run.
    """
    metadata = {"Resolution": _resolution_text(grid, planned)}
    metadata |= {key: noted[key] for key in GAPS if key in noted}
    return Result(files, metadata, fields={"Grid": _grid_field(grid, planned)})


def _grid_field(grid: Grid | None, planned: Record) -> dict[str, Any] | None:
    if grid is None:
        return None
    template = space_of(grid, planned.name.space.name) if planned.resolution else None
    return {"Shape": list(grid.shape), "Affine": grid.affine.tolist(), "Template": template}


def _resolution_text(grid: Grid | None, planned: Record) -> str:
    if grid is None:
        return "The source's own vertices and voxels."
    sizes = " x ".join(f"{size:.4g}" for size in grid.zooms)
    whose = "template" if planned.resolution else "source"
    return f"{sizes} mm, on the {whose}'s grid."
