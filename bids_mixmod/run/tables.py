"""Giving finished results their tables of clusters, or new names in those, without a new fit."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from ..analysis.cluster_table import ROLES, tabulate
from ..analysis.regions import read_atlas
from ..errors import InputError
from ..images.formats import open_image
from ..images.meshes import anatomical_meshes, describe_meshes
from ..inputs.atlases import Atlases
from ..options import Options
from ..reports.state import shown_records
from ..results.clusters import table_contents, table_sidecar
from ..results.folder import Review
from ..results.publish import put_in_place
from ..results.records import Record
from .notices import many_warnings
from .session import Session
from .workers import Task, run_tasks

_TABLE_MB = 500


def update_tables(
    reviews: Sequence[Review], atlases: Atlases, options: Options, work_dir: Path, session: Session
) -> bool:
    """Write the tables that are missing, or lack the atlas or meshes; tell whether all could be."""
    # Repeating a command leaves the results of version 0.1 exactly as they are.
    for_all = options.reports_only or options.atlas or options.meshes
    records = [
        record
        for review in reviews
        for record in shown_records(review)
        if for_all or record.content["FormatVersion"] > 1
    ]
    causes, tasks = [], []
    for record in records:
        try:
            atlas = (
                atlases.of(record.name, open_image(record.file("labels")))
                if options.atlas
                else None
            )
            if _is_lacking(record, atlas, options):
                work = partial(_write, record, atlas, options, work_dir)
                tasks.append(Task(record.file("labels"), work, _TABLE_MB))
        except InputError as error:
            causes.append(str(error))
    progress = session.progress(len(tasks), "Cluster tables")
    for index, failure in run_tasks(tasks, options.nprocs, options.mem_mb):
        progress(tasks[index].path.name)
        causes += [str(failure)] if failure else []
    with many_warnings() as warn:
        for cause in causes:
            warn(f"A table of clusters could not be written; the fit is not affected. {cause}")
    if bare := [r.title for r in records if "SurfacesWithoutMesh" in table_sidecar(r)]:
        session.say(
            f"Results whose surface clusters are not listed: {len(bare)}, such as {bare[0]}. "
            "Give --mesh its midthickness, white or pial mesh."
        )
    return not causes


def _is_lacking(record: Record, atlas: Path | None, options: Options) -> bool:
    sidecar = table_sidecar(record)
    if not sidecar or (atlas and sidecar.get("Atlas") != read_atlas(atlas).described):
        return True
    if not options.meshes and "SurfacesWithoutMesh" not in sidecar:
        return False
    meshes = describe_meshes(anatomical_meshes(open_image(record.file("labels")), options.meshes))
    return not meshes.items() <= sidecar.get("Meshes", {}).items()


def _write(record: Record, atlas: Path | None, options: Options, work_dir: Path) -> None:
    with TemporaryDirectory(dir=work_dir) as folder:
        table = Path(folder, "clusters.tsv")
        about = tabulate({role: record.file(role) for role in ROLES}, table, atlas, options.meshes)
        put_in_place(table_contents(options.output_dir, record, table, about))
