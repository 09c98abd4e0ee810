"""The interface that writes results as BIDS derivatives."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, Directory, File, TraitedSpec, traits

from ..analysis.cleaning import course_columns
from ..analysis.cluster_table import tabulate
from ..analysis.metrics import COLUMNS, read_metrics
from ..analysis.segment import CLUSTERS, write_fits
from ..errors import UsageError
from ..files import absolute, read_json
from ..images.formats import open_image
from ..images.templates import space_of
from ..inputs.source import Source
from ..results.conflicts import conflict
from ..results.folder import OutputFolder
from ..results.outputs import FIT_OUTPUTS, outputs_of
from ..results.placement import Placement, files_read, place
from ..results.publish import publish
from ..results.root import check_output_dir
from .base import FileInterface

_FROM_FIT = "the model's output of this name"


class _FitFiles(BaseInterfaceInputSpec):
    positive_file = File(exists=True, mandatory=True, desc=_FROM_FIT)
    negative_file = File(exists=True, mandatory=True, desc=_FROM_FIT)
    thresholded_file = File(exists=True, mandatory=True, desc=_FROM_FIT)
    labels_file = File(exists=True, mandatory=True, desc=_FROM_FIT)
    metrics_file = File(exists=True, mandatory=True, desc=_FROM_FIT)
    fits_file = File(exists=True, mandatory=True, desc=_FROM_FIT)
    null_z_file = File(exists=True, desc=_FROM_FIT)
    clusters_file = File(exists=True, desc=f"{_FROM_FIT} (default: listed from the images)")


class _AbsoluteDirectory(Directory):
    """Made absolute when it is set, since a node runs in a folder of its own."""

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        return str(absolute(super().validate(objekt, name, value)))


class _SinkInputs(_FitFiles):
    base_directory = _AbsoluteDirectory(mandatory=True, desc="the output dataset")
    source_file = File(exists=True, mandatory=True, desc="the input that names the outputs")
    mask_file = File(exists=True, desc="the mask that was used, for the sidecars")
    overwrite = traits.Bool(False, usedefault=True, desc="replace results with other settings")


class _SinkOutputs(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="the images and tables written")


class DerivativesSink(FileInterface):
    """Write the outputs of one mixture interface as BIDS derivatives, with sidecars."""

    input_spec = _SinkInputs
    output_spec = _SinkOutputs
    # Nipype's cache would not notice that an output was deleted.
    _always_run = True

    def _work(self, folder: Path) -> None:
        files = {role: path for role in FIT_OUTPUTS if (path := self._path(f"{role}_file"))}
        fits = read_json(files["fits"])
        about, table = fits.pop(CLUSTERS, {}), self._path("clusters_file")
        with TemporaryDirectory(dir=folder) as scratch:
            if about:
                files["fits"] = Path(scratch, "fits.json")
                write_fits(files["fits"], fits)
            if table is None:
                table = Path(scratch, "clusters.tsv")
                about = tabulate(files, table, None, ())
            written = self._publish(files, fits, (table, about))
        self._results["out_files"] = [str(path) for path in written.values()]

    def _publish(
        self, files: dict[str, Path], fits: dict[str, Any], clusters: tuple[Path, dict[str, Any]]
    ) -> dict[str, Path]:
        settings, meshes = fits["Settings"], fits.get("Meshes")
        output = OutputFolder(Path(self.inputs.base_directory))
        check_output_dir(output.root)
        source, mask = Source.located(self.inputs.source_file), self._given("mask_file")
        source = replace(source, mask=Source.located(mask) if mask else None)
        rows = read_metrics(files["metrics"])
        if source.name.suffix == "bold" and rows[0]["stability"] is not None:
            # Without this, the maps of a run count as those of a dual regression.
            source, settings = replace(source, decomposed=True), settings | {"ICA": len(rows)}
        output.checksums.require(files_read(source))
        grid, resolution = open_image(files["labels"]).grid, None
        if grid and "space" in source.name.entities and space_of(grid, source.name.space.name):
            resolution = round(float(grid.zooms[0]), 3)
        (placement,) = place(output, [source], [resolution])
        if not self.inputs.overwrite and (difference := conflict(output, placement, settings)):
            raise UsageError(f"{difference} Set overwrite=True to replace it.")
        statistic = output.currency.statistic(source.path, settings)
        placement = replace(
            placement, statistic=statistic, facts={"Meshes": meshes} if meshes else {}
        )
        written = publish(placement, files, settings, COLUMNS, clusters=clusters)
        output.note_result(placement.unit, placement.attempt(settings), is_new=True)
        return written


class _PlannedInputs(_FitFiles):
    placement = traits.Instance(Placement, mandatory=True, nohash=True)


class PlannedSink(DerivativesSink):
    """The sink of the commands, which have placed all their inputs beforehand."""

    input_spec = _PlannedInputs

    def _publish(
        self, files: dict[str, Path], fits: dict[str, Any], clusters: tuple[Path, dict[str, Any]]
    ) -> dict[str, Path]:
        return publish(self.inputs.placement, files, fits["Settings"], COLUMNS, clusters=clusters)


class _DerivationInputs(BaseInterfaceInputSpec):
    placement = traits.Instance(Placement, mandatory=True, nohash=True)
    maps_file = File(exists=True, mandatory=True)
    timeseries_file = File(exists=True)
    weights_file = File(exists=True)
    mixing_file = File(exists=True)
    summary_file = File(exists=True)


class _DerivationOutputs(TraitedSpec):
    maps_file = File(exists=True)


class DerivationSink(FileInterface):
    """Writes the commands' dual regressions and ICAs."""

    input_spec = _DerivationInputs
    output_spec = _DerivationOutputs
    _always_run = True

    def _work(self, folder: Path) -> None:
        placement, summary = self.inputs.placement, self._path("summary_file")
        files = {role: Path(self._given(f"{role}_file")) for role in outputs_of(placement.settings)}
        columns = course_columns(
            open_image(files["maps"]).count, "component" if summary else "group map"
        )
        written = publish(placement, files, {}, columns, read_json(summary) if summary else None)
        self._set_outputs({"maps": written["maps"]})
