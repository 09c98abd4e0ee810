"""The interface that writes results as BIDS derivatives."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, TraitedSpec, traits

from ..analysis.cluster_table import ROLES
from ..analysis.fit_settings import image_roles
from ..analysis.metrics import read_metrics
from ..analysis.segment_files import UPSTREAM
from ..analysis.table_renewal import tabulate
from ..derivatives.currency import Check, refuse_conflicts
from ..derivatives.folder import OutputFolder
from ..derivatives.locks import WHOLE_FOLDER, locked
from ..derivatives.marks import mark_page, mark_results_made_from
from ..derivatives.naming import lock_names
from ..derivatives.publish import publish
from ..derivatives.root import check_output_dir, page_of
from ..files import absolute, read_json
from ..images.formats import open_image
from ..images.templates import space_of
from ..inputs.source import Source
from ..settings import FILE_SETTINGS, OPTIONS, Settings
from ..steps.cluster_table import originals_of
from ..steps.fit import Fit, settings_of_input
from ..steps.planning.inputs import read_inputs, with_method
from ..steps.planning.matching import assign_stems
from .base import Checked, StepInterface, trait_for
from .mixture import FIT_FILES

LOGGER = logging.getLogger(__name__)
_NEEDED = [f"{role}_file" for role in (*image_roles(Settings()), "metrics", "fits")]
_FitFiles = type(
    "_FitFiles",
    (BaseInterfaceInputSpec,),
    {
        name: File(exists=True, mandatory=name in _NEEDED, desc="the model's output of this name")
        for name in FIT_FILES
    },
)


class _SinkInputs(_FitFiles):
    # Made absolute when it is set, since a node runs in a folder of its own.
    base_directory = Checked(
        "", lambda path: str(absolute(path)), mandatory=True, desc="the output dataset"
    )
    source_file = File(exists=True, mandatory=True, desc="the input that names the outputs")
    mask_file = File(exists=True, desc="the mask to record, if not the one that the nodes used")
    overwrite = trait_for(OPTIONS["overwrite"])


class _SinkOutputs(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="the images and tables written")


class DerivativesSink(StepInterface):
    """Write the outputs of one model's interface as BIDS derivatives, with sidecars.

    The sidecars say what the commands' would, including the mask, the group maps, the guide and the
    cleaning that our earlier nodes used. Without `clusters_file`, the clusters are listed from the
    images and `source_file`.

    Examples
    --------
    >>> fitted = BGIM(in_file=z_map).run().outputs.get_traitsfree()
    >>> sink = DerivativesSink(base_directory="derivatives", source_file=z_map, **fitted)
    >>> Path(sink.run().outputs.out_files[0]).name.endswith("bgim_probseg.nii.gz")
    True
    """

    input_spec, output_spec = _SinkInputs, _SinkOutputs
    # Nipype's cache would not notice that an output was deleted.
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        given = self.inputs.get_traitsfree()
        files = {
            name.removesuffix("_file"): absolute(given[name]) for name in given.keys() & FIT_FILES
        }
        about, fits = None, read_json(files["fits"])
        source, settings = self._origin(files, fits)
        if "clusters" not in files:
            files["clusters"] = Path(runtime.cwd, f"{files['fits'].stem}_clusters.tsv")
            mask = source.mask.path if source.mask else None
            originals = originals_of(files["labels"], source.path, mask, fits["Settings"] | fits)
            images = {role: files[role] for role in ROLES}
            about = tabulate(images, files["clusters"], originals)
        root = settings.output_dir
        check_output_dir(root)
        with locked(root, (), [WHOLE_FOLDER]), locked(root, *lock_names([source])):
            folder = OutputFolder(root)
            fit = _planned_fit(folder, source, settings, fits)
            _make_way(folder, fit, settings.overwrite)
            written = publish(fit, fit.result_of(files, about))
            folder.problems(fit.unit).drop_failures(fit.mends, folder.links.synonyms(fit.input.uri))
        self._results["out_files"] = list(map(str, written))
        return runtime

    def _origin(self, files: dict[str, Path], fits: dict[str, Any]) -> tuple[Source, Settings]:
        """Return the input and the settings with which a command would have made this fit."""
        noted = fits.get(UPSTREAM, {}) | self.inputs.get_traitsfree()
        # Nipype may have removed a file of an earlier node by now.
        keys = "mask_file", "confounds_file", *FILE_SETTINGS
        read = {key: absolute(noted[key]) for key in keys if Path(noted.get(key, "")).is_file()}
        mask, table = (Source.in_its_dataset(read[k]) if k in read else None for k in keys[:2])
        source = replace(Source.in_its_dataset(noted["source_file"]), mask=mask, confounds=table)
        rows = read_metrics(files["metrics"])
        if source.name.suffix == "bold" and rows[0]["stability"] is not None:
            noted.setdefault("ICA", len(rows))  # Our components, though not from an ICA node.
        grid, space = open_image(files["labels"]).grid, source.name.space.name
        is_on_template = grid and "space" in source.name.entities and space_of(grid, space)
        settings = Settings.from_recorded(
            fits["Settings"] | noted,
            output_dir=Path(noted["base_directory"]),
            given=frozenset({"resolution"}),
            resolution=round(float(grid.zooms[0]), 3) if grid and is_on_template else None,
            overwrite=noted["overwrite"],
            **{name: read.get(key) for key, name in FILE_SETTINGS.items()},
        )
        return with_method(source, settings), settings


def _planned_fit(
    folder: OutputFolder, source: Source, settings: Settings, fits: dict[str, Any]
) -> Fit:
    """Return the step of a fit that is computed already. `fits` is its file of that name."""
    (taken,) = read_inputs(folder, [source], settings, warn=LOGGER.debug)
    folder.checksums.of(source.path)
    # The fit is made, so it is no fault that the source itself could not have been fitted.
    taken.failure = None
    if fits.get("Meshes"):
        taken.files = taken.files._replace(facts={**taken.files.facts, "Meshes": fits["Meshes"]})
    stem = assign_stems(folder, [taken])[source.path]
    recorded = settings_of_input(taken)
    if "Confounds" not in fits.get(UPSTREAM, {}):  # The seed and the cleaning are not known.
        recorded = {key: recorded[key] for key in ("VoxelSize", "ICA") if key in recorded}
    return Fit(folder, stem, taken, fits["Settings"] | recorded)


def _make_way(folder: OutputFolder, fit: Fit, overwrite: bool) -> None:
    """Refuse to replace a result with other settings, and mark what shows one that is replaced."""
    fit.earlier = fit.stored(folder)
    if not overwrite:
        refuse_conflicts(folder, [fit], "Set overwrite=True")
    if not fit.earlier:
        return
    is_older = fit.changes_since(fit.earlier, fit.record)
    if overwrite or is_older or Check(folder).why_outdated(fit.earlier, fit.record):
        mark_page(page_of(folder.root, fit.unit), "the app with --reports-only")
        mark_results_made_from(folder, [fit.earlier])
