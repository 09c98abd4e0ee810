"""The one publisher: it puts a step's files in the output, so that they are there whole or not."""

import shutil
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .. import __version__
from ..analysis.cleaning import GAPS
from ..analysis.segment_files import CLUSTERS, UPSTREAM, fits_text
from ..analysis.upstream import upstream_of
from ..errors import InputError
from ..extensions import split_extension
from ..files import checksum, discard, discard_leftovers, flush, json_text, partial_path, read_json
from ..images.classes import CLASSES
from ..images.formats import open_image
from ..images.grid import Grid
from ..images.resample import INTERPOLATION
from ..images.templates import space_of
from ..tables import column_descriptions
from .clusters import clusters_file, table_contents
from .records import FORMAT_VERSION, KEY, Record
from .root import ignore
from .steps import Step

#: The lookup table that goes beside the labels.
_LABELS_TABLE = "index\tname\n" + "".join(f"{k}\t{name}\n" for k, (name, _) in CLASSES.items())


def publish(
    step: Step, files: Mapping[str, Path], table_about: Mapping[str, Any] | None = None
) -> list[Path]:
    """Copy a step's `files`, which go by role, to their places, each with a sidecar.

    A `summary` file joins the record. `table_about` says how the table of clusters was made, if
    not by the fit. Returns the images and tables written.
    """
    record, output_dir = step.record, step.settings.output_dir
    image = open_image(files.get("labels") or files["maps"])
    shared = {key: value for key, value in record.sidecar.items() if key != KEY}
    shared["Resolution"] = _resolution_text(image.grid, record.resolution)
    fits = read_json(files["fits"]) if record.model else {}
    noted = fits.get(UPSTREAM, {}) if record.model else upstream_of(image)
    shared |= {INTERPOLATION: fits[INTERPOLATION]} if INTERPOLATION in fits else {}
    shared |= {key: noted[key] for key in GAPS if key in noted}
    paths: dict[str, Path] = {}
    sidecars: dict[Path, dict[str, Any]] = {}
    contents: dict[Path, Path | str] = {}
    for role, output in record.kind.outputs.items():
        if file := files.get(role):
            paths[role] = record.path_of(output, split_extension(file.name)[1] or file.suffix)
            contents[paths[role]] = file
            columns = record.kind.columns(image.count) if file.suffix == ".tsv" else {}
            sidecar = {"Description": output.description, **shared, **column_descriptions(columns)}
            sidecars |= {} if file.suffix == ".json" else {record.path_of(output, ".json"): sidecar}
    if record.model:
        table_about = fits.get(CLUSTERS, {}) if table_about is None else table_about
        kept = {key: value for key, value in fits.items() if key not in (CLUSTERS, UPSTREAM)}
        contents[paths["fits"]] = fits_text(kept)
        contents[record.path_of(record.kind.outputs["labels"], ".tsv")] = _LABELS_TABLE

    last = sidecars.pop(record.path) | (read_json(files["summary"]) if "summary" in files else {})
    contents |= {path: json_text(sidecar) for path, sidecar in sidecars.items()}
    last[KEY] = {
        "FormatVersion": FORMAT_VERSION,
        "Version": __version__,
        **record.sidecar[KEY],
        "Grid": image.grid and _grid_field(image.grid, record),
        "Roles": {role: path.name for role, path in paths.items()},
        "Sizes": {path.name: _size(content) for path, content in contents.items()},
    }
    # This ties fits to their maps: on another machine, equal settings may give other components.
    upstream = record.read_upstream()
    if maps := upstream.content.get("Components") if upstream else "maps" in files:
        last[KEY]["Components"] = maps if upstream else checksum(files["maps"])
    if record.model:
        finished = Record.of(record.path, last)
        contents |= table_contents(output_dir, finished, files["clusters"], table_about or {})
        paths["clusters"] = clusters_file(finished)
    # BIDS has no rule for segmentations on surfaces. Those with hemi- or den- are ignored anyway.
    is_unmarked = image.grid is None and not {"hemi", "den"} & set(record.name.entities)
    if record.model and is_unmarked and step.unit.startswith("sub-"):
        stems = (split_extension(paths[r].name)[0] for r in ("positive", "negative", "labels"))
        ignore(output_dir, [f"sub-*_{stem.partition('_')[2]}.*" for stem in stems])

    # Only a job that was taken for dead, and has lost its lock, can meet this.
    if Record.read(record.path) != step.earlier:
        raise InputError(f"Another job has been at work on {record.path}. Run this one again.")
    replaced = map(record.path.with_name, step.earlier.content["Sizes"] if step.earlier else ())
    put_in_place(contents | {record.path: json_text(last)}, replaced)
    return list(paths.values())


def put_in_place(contents: Mapping[Path, Path | str], replaced: Iterable[Path] = ()) -> None:
    """Write files of which the last vouches for the others. Each has a text, or a file to copy.

    All are first written under hidden names, so that a full disk costs no earlier result. Then the
    last file goes and the `replaced` ones, so that old files never stand beside new ones.
    """
    with ExitStack() as stack:
        staged = {path: partial_path(path) for path in contents}
        for path, content in contents.items():
            stack.callback(discard, staged[path])
            path.parent.mkdir(parents=True, exist_ok=True)
            discard_leftovers(path)
            if isinstance(content, Path):
                shutil.copyfile(content, staged[path])
            else:
                staged[path].write_bytes(content.encode())
            flush(staged[path])
        for path in (list(contents)[-1], *replaced):
            path.unlink(missing_ok=True)
        for path, partial in staged.items():
            partial.replace(path)


def _size(content: Path | str) -> int:
    return content.stat().st_size if isinstance(content, Path) else len(content.encode())


def _grid_field(grid: Grid, record: Record) -> dict[str, Any]:
    template = space_of(grid, record.name.space.name) if record.resolution else None
    return {"Shape": list(grid.shape), "Affine": grid.affine.tolist(), "Template": template}


def _resolution_text(grid: Grid | None, resolution: float | None) -> str:
    if grid is None:
        return "The source's own vertices and voxels."
    sizes = " x ".join(f"{size:.4g}" for size in grid.zooms)
    return f"{sizes} mm, on the {'template' if resolution else 'source'}'s grid."
