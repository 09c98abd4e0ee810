"""The page of one unit: a participant, a folder of plain files, or the group's ICAs or tests."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from .. import __version__
from ..analysis.cluster_table import COLUMNS
from ..derivatives.folder import OutputFolder
from ..derivatives.naming import Stem
from ..derivatives.record import Record
from ..derivatives.review import Status
from ..derivatives.root import GROUP, page_of
from ..derivatives.step import Output, Step, Workspace
from ..derivatives.uris import split_uri
from ..files import digest
from ..inputs.index import find_datasets
from ..names import dataset_of
from ..products import FIT
from ..reports.page_context import PageContext, ShownFit
from ..reports.participant import write_report
from ..reports.problems import problems, shown_results
from ..settings import Settings, fit_order
from .cluster_table import ClusterTable
from .cluster_values import ClusterValues
from .revisions import changes_since

#: A page's own megabytes, and its bytes for each voxel of the models that it shows side by side.
_BASE_MB, _BYTES_PER_VOXEL = 450, 16
#: What a surface counts as, since its record gives no shape.
_SURFACE_VOXELS = 10**6
#: A page is its own record: within this many bytes, its head has the digest of what it shows.
_HEAD_BYTES = 1024
_STATE = re.compile(rb'name="state" content="(\w+)"')
#: Raise this when pages of the same version would mislead, so that they are drawn again.
_DESIGN = 2


class Page(Step):
    """Draws the fits of a unit, and names its outdated results and its failures.

    `context` has what the options add to all pages. With `is_forced`, it is drawn even if current.
    """

    kind = "page"
    outputs: ClassVar = {"page": Output("{P}", "")}
    is_renewable = True

    def __init__(
        self, folder: OutputFolder, status: Status, context: PageContext, is_forced: bool
    ) -> None:
        self._status = status
        self._context = replace(context, sources=_present_inputs(folder, status.records))
        self._fits = [
            _as_shown(folder, status.unit, fit, self._context) for fit in shown_results(status)
        ]
        self._is_forced = is_forced
        shown = [fit.state for fit in self._fits]
        state = digest([shown, problems(status), status.names, __version__, _DESIGN])
        stem = Stem("", status.unit, ())
        super().__init__(folder.root, stem, status.unit, {"Runs": [], "Digest": state}, {})
        self.subject = page_of(folder.root, status.unit)

    def stored(self, folder: OutputFolder) -> Record | None:
        """Return a record with the digest in the stored page's head, if there is such a page."""
        try:
            with self.subject.open("rb") as file:
                state = _STATE.search(file.read(_HEAD_BYTES))
        except OSError:
            return None
        return replace(self.record, digest=state[1].decode()) if state else None

    def adds_to(self, earlier: Record) -> bool:
        """Tell whether it is to be drawn anyway."""
        return self._is_forced

    @property
    def memory_mb(self) -> int:
        """An estimate from the input whose fits have the most voxels."""
        voxels = Counter[str]()
        for record in self._status.records:
            voxels[record.anchor] += (
                math.prod(record.grid["Shape"]) if record.grid else _SURFACE_VOXELS
            )
        return _BASE_MB + _BYTES_PER_VOXEL * max(voxels.values(), default=0) // 2**20

    def compute(self, workspace: Workspace) -> None:
        """Write the page. Being one file, it goes to its place by itself."""
        write_report(self.subject, self._status, self._fits, str(self.record.digest), self._context)


def plan_pages(folder: OutputFolder, statuses: Sequence[Status], settings: Settings) -> list[Page]:
    """Return a step for the page of each of these units."""
    datasets: Sequence[Path] = []
    if settings.bids_dir and not settings.no_reports:
        datasets = find_datasets(settings.bids_dir, settings.derivatives)
    context = PageContext(settings.underlay, settings.meshes, tuple(datasets))
    is_forced = bool(settings.reports_only or settings.underlay) and not settings.no_reports
    return [Page(folder, status, context, is_forced) for status in statuses]


def _as_shown(folder: OutputFolder, unit: str, fit: Record, context: PageContext) -> ShownFit:
    """Return a fit with its current tables, what its methods have gained since, and its guide."""
    clusters = ClusterTable(folder.root, unit, fit).current(folder)
    values_step = ClusterValues.of(folder, fit, clusters)
    values = values_step.current(folder) if values_step else None
    if clusters:  # The meanings of its columns would fill the memory in a large study.
        about = {key: value for key, value in clusters.sidecar.items() if key not in COLUMNS}
        clusters = replace(clusters, sidecar=about)
    upstream = folder.upstream_of(fit)
    changes = changes_since([upstream, fit])
    return ShownFit(fit, clusters, values, changes, _fit_of_guide(folder, fit, context))


def _fit_of_guide(folder: OutputFolder, fit: Record, context: PageContext) -> Record | None:
    """Return a fit that the group level has made of this fit's guide, by its model if possible.

    It may lie in this output, or in the one that holds the guide.
    """
    if "Guide" not in fit.checksums:
        return None
    guide = context.path_of(fit.uris["Guide"])
    home = dataset_of(guide) if guide else folder.root
    outputs = [folder] if home == folder.root else [folder, folder.other_output(home)]
    found = [
        record
        for output in filter(None, outputs)
        for record in output.records_in(GROUP).values()
        if record.kind == FIT
        and record.checksums["Source"] == fit.checksums["Guide"]
        and not record.damaged_files()
    ]
    found.sort(key=lambda record: fit_order(record.model))
    alike = [record for record in found if record.settings["Model"] == fit.settings["Model"]]
    return next(iter(alike or found), None)


def _present_inputs(
    folder: OutputFolder, records: Sequence[Record]
) -> dict[str, tuple[Path, Path]]:
    """Return by URI the path and the dataset of each input file that still exists."""
    present = {}
    for uri in {uri for record in records for uri in record.uris.values()}:
        path = folder.links.present(uri)
        if path:
            present[uri] = path, folder.links.last_seen(split_uri(uri)[0])
    return present
