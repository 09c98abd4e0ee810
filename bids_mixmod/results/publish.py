"""Moving finished files into the output dataset, so that a result is there whole or not at all."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from ..extensions import split_extension
from ..files import (
    checksum,
    column_descriptions,
    discard,
    discard_leftovers,
    flush,
    json_text,
    partial_path,
)
from ..images.formats import open_image
from ..images.grid import Grid
from .clusters import clusters_file, table_contents
from .lock import locked
from .outputs import LABELS_TABLE, outputs_of
from .placement import Placement
from .records import FORMAT_VERSION, KEY, Record, split_uri
from .root import ignore
from .staleness import grid_field


def publish(
    placement: Placement,
    files: Mapping[str, Path],
    settings: Mapping[str, Any],
    columns: Mapping[str, str],
    summary: Mapping[str, Any] | None = None,
    clusters: tuple[Path, Mapping[str, Any]] | None = None,
) -> dict[str, Path]:
    """Copy one result's `files`, by role, to their place, each with a sidecar.

    The last sidecar, which is the record, also gets the `summary`. A fit has `clusters`: its
    table, and how that was made.
    """
    attempt, origin = placement.attempt(settings), placement.origin
    model, resampled = attempt.model, attempt.resolution is not None
    outputs = outputs_of(attempt.settings)
    grid = open_image(files["labels" if model else "maps"]).grid
    shared = {
        "Sources": [placement.maps_uri] if placement.maps_uri else list(origin.inputs.values()),
        **origin.described(attempt),
        "Resolution": _resolution_text(grid, resampled),
        **attempt.settings,
        **placement.facts,
    }
    paths: dict[str, Path] = {}
    contents: dict[Path, Path | str] = {}
    sidecars: dict[Path, dict[str, Any]] = {}
    for role, file in files.items():
        paths[role] = placement.path(
            outputs[role], model, split_extension(file.name)[1] or file.suffix
        )
        contents[paths[role]] = file
        sidecar = {"Description": outputs[role].description, **shared}
        if file.suffix == ".tsv":
            sidecar |= column_descriptions(columns)
        if role == "labels":
            contents[placement.path(outputs[role], model, ".tsv")] = LABELS_TABLE
        if file.suffix != ".json":
            sidecars[placement.path(outputs[role], model, ".json")] = sidecar

    record_path = placement.record_path(model)
    last = sidecars.pop(record_path) | dict(summary or {})
    contents |= {path: json_text(sidecar) for path, sidecar in sidecars.items()}
    statistic = placement.statistic or settings.get("AssumedStatistic")
    last[KEY] = {
        "FormatVersion": FORMAT_VERSION,
        "Version": __version__,
        **attempt.content,
        "Stamps": origin.stamps,
        "SourceStatistic": None if placement.maps_uri else statistic,
        "Grid": grid_field(grid, attempt),
        "Roles": {role: path.name for role, path in paths.items()},
        "Sizes": sizes_of(contents),
    }
    if attempt.decomposed and (placement.maps_uri or not model):
        # On another machine, the same settings may give other components, or another order.
        maps = files.get("maps") or placement.output_dir / split_uri(str(placement.maps_uri))[1]
        last[KEY]["Components"] = checksum(maps)
    if model and grid is None and placement.unit.startswith("sub-"):
        _ignore_surfaces(placement, [paths[role] for role in ("positive", "negative", "labels")])
    if clusters:
        record = Record(last[KEY], record_path, last)
        contents |= table_contents(placement.output_dir, record, *clusters)
        paths["clusters"] = clusters_file(record)
    _commit(contents | {record_path: json_text(last)}, record_path, placement)
    return paths


def _resolution_text(grid: Grid | None, resampled: bool) -> str:
    if grid is None:
        return "The source's own vertices and voxels."
    sizes = " x ".join(f"{size:.4g}" for size in grid.zooms)
    return f"{sizes} mm, on the {'template' if resampled else 'source'}'s grid."


def _ignore_surfaces(placement: Placement, paths: list[Path]) -> None:
    """Those with hemi- or den- are ignored as a kind. Others look like volumes, by their stems."""
    if not {"hemi", "den"} & set(placement.source.name.entities):
        stems = (split_extension(path.name)[0].partition("_")[2] for path in paths)
        ignore(placement.output_dir, [f"sub-*_{stem}.*" for stem in stems])


def sizes_of(contents: Mapping[Path, Path | str]) -> dict[str, int]:
    """Return the bytes that each file will have, by its name."""
    return {
        path.name: content.stat().st_size if isinstance(content, Path) else len(content.encode())
        for path, content in contents.items()
    }


def _commit(contents: dict[Path, Path | str], record_path: Path, placement: Placement) -> None:
    # Jobs for different plain files may want the same name.
    guard = nullcontext() if placement.stem.folder else locked(placement.output_dir)
    with _staging(contents) as staged, guard:
        earlier = Record.read(record_path)
        if earlier and earlier.source != placement.origin.uri:
            raise InputError(
                f"Another job has just written {record_path} from {earlier.source}. "
                "Run again, and this input gets a name of its own."
            )
        # The record goes first and returns last, and old files never stand beside new ones.
        record_path.unlink(missing_ok=True)
        for name in earlier.content["Sizes"] if earlier else ():
            record_path.with_name(name).unlink(missing_ok=True)
        for path, partial in staged.items():
            partial.replace(path)


def put_in_place(contents: Mapping[Path, Path | str]) -> None:
    """Write files of which the last vouches for the others, so that it goes first."""
    with _staging(contents) as staged:
        list(staged)[-1].unlink(missing_ok=True)
        for path, partial in staged.items():
            partial.replace(path)


@contextmanager
def _staging(contents: Mapping[Path, Path | str]) -> Iterator[dict[Path, Path]]:
    """Write all files under hidden names, so that a full disk costs no earlier result."""
    staged = {}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            discard_leftovers(path)
            staged[path] = partial_path(path)
            if isinstance(content, Path):
                shutil.copyfile(content, staged[path])
            else:
                staged[path].write_bytes(content.encode())
            flush(staged[path])
        yield staged
    finally:
        for partial in staged.values():
            discard(partial)
