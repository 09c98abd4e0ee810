"""Giving finished results their tables of clusters, or what those lack, without a new fit."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ..analysis.cluster_table import GUARANTEE, ROLES
from ..analysis.regions import read_atlas
from ..analysis.table_renewal import tabulate
from ..derivatives.clusters import clusters_file, originals_of, table_contents, table_sidecar
from ..derivatives.folder import Review
from ..derivatives.publish import put_in_place
from ..derivatives.records import Record
from ..errors import InputError
from ..images.formats import open_image
from ..images.mesh_choice import anatomical_meshes
from ..images.meshes import describe_meshes
from ..reports.state import shown_records
from ..settings import Settings
from .job import Job
from .notices import many_warnings
from .workers import Task

_TABLE_MB = 500
_NO_MESH = "SurfacesWithoutMesh"
#: A key in the sidecar of a table that has never had its input at hand, and so has no guarantee.
_WITHOUT_INPUT = "MadeWithoutInput"


def update_tables(job: Job, reviews: Sequence[Review]) -> bool:
    """Write the tables that are missing or incomplete, and tell whether all could be."""
    settings, causes, tasks = job.settings, [], []
    # Repeating a command leaves the results of version 0.1 exactly as they are.
    for_all = settings.reports_only or settings.atlas or settings.meshes
    shown = (record for review in reviews for record in shown_records(review))
    records = [record for record in shown if for_all or record.content["FormatVersion"] > 1]
    with many_warnings() as warn:
        for record in records:
            try:
                if work := _work_on(record, job, warn):
                    tasks.append(Task(record.file("labels"), work, _TABLE_MB))
            except InputError as error:
                causes.append(error)
    causes += filter(None, job.run(tasks, "Cluster tables"))
    with many_warnings() as warn:
        for cause in causes:
            warn(f"A table of clusters could not be written; the fit is not affected. {cause}")
    if bare := [r.title for r in records if _NO_MESH in table_sidecar(r)]:
        job.console.say(
            f"Results whose surface clusters are not listed: {len(bare)}, such as {bare[0]}. "
            "Give --mesh its midthickness, white or pial mesh."
        )
    return not causes


def _work_on(record: Record, job: Job, warn: Callable[[str], None]) -> partial[None] | None:
    """Return the work of writing a fit's table, or None if it has the right one."""
    settings, sidecar = job.settings, table_sidecar(record)
    source, mask = _files_fitted(record, job)
    can_gain = GUARANTEE not in sidecar or (source and _WITHOUT_INPUT in sidecar)
    is_due = not sidecar or (settings.reports_only and can_gain)
    if not (is_due or settings.atlas or settings.meshes or _NO_MESH in sidecar):
        return None
    labels = open_image(record.file("labels"))
    atlas = job.atlases.of(record.name, labels)
    found = anatomical_meshes(labels, settings.meshes)
    meshes, earlier = describe_meshes(found), sidecar.get("Meshes", {})
    has_names = not atlas or sidecar.get("Atlas") == atlas.described
    if not is_due and has_names and meshes.items() <= earlier.items():
        return None
    for structure, mesh in earlier.items():
        if meshes.get(structure) != mesh and found.get(structure) not in settings.meshes:
            warn(f"{clusters_file(record)} is left as it is. Give --mesh {mesh['Name']} again.")
            return None
    return partial(_write, record, source, mask, atlas and atlas.maps.path, settings, job.work_dir)


def _files_fitted(record: Record, job: Job) -> tuple[Path | None, Path | None]:
    """Return the maps that a result was fitted to and their mask, where those can be read."""
    uris = (record.inputs.get(role) for role in ("Source", "Mask"))
    paths = [job.folder.links.found(uri) if uri else None for uri in uris]
    paths = [record.derived_maps, None] if record.derived_maps else paths
    source, mask = (path if path and path.is_file() else None for path in paths)
    return source, mask


def _write(
    record: Record,
    source: Path | None,
    mask: Path | None,
    atlas: Path | None,
    settings: Settings,
    work_dir: Path,
) -> None:
    table, images = work_dir / f"{record.digest}.tsv", {role: record.file(role) for role in ROLES}
    sidecar = table_sidecar(record)
    originals = originals_of(images["labels"], source, mask, record.sidecar)
    earlier = clusters_file(record) if sidecar else None
    regions = read_atlas(atlas) if atlas else None
    about = tabulate(images, table, originals, regions, settings.meshes, earlier)
    # The earlier names stay, but a surface that is listed for the first time has none.
    if "Atlas" in sidecar and about.get(_NO_MESH) == sidecar.get(_NO_MESH):
        about.setdefault("Atlas", sidecar["Atlas"])
    if not source and (GUARANTEE not in sidecar or _WITHOUT_INPUT in sidecar):
        about[_WITHOUT_INPUT] = True
    put_in_place(table_contents(settings.output_dir, record, table, about))
    table.unlink()
