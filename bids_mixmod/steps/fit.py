"""The fit of one mixture model to each map of an input, and the planning of all its steps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from .. import products
from ..analysis import metrics
from ..analysis.fit_settings import assumed_statistic, image_roles, recorded_fit
from ..analysis.segment_files import CLUSTERS, UPSTREAM, fits_text
from ..derivatives.comparison import ASSUMED, assumed
from ..derivatives.folder import OutputFolder
from ..derivatives.naming import Stem, resolution_label
from ..derivatives.publish import finished_record
from ..derivatives.record import FACTS, Record
from ..derivatives.root import ignore
from ..derivatives.step import Change, Output, Result, Step, Workspace
from ..derivatives.uris import output_uri, split_uri
from ..errors import Failure
from ..extensions import split_extension
from ..files import read_json
from ..ica.order import MOST_COMPONENTS
from ..images.classes import CLASSES
from ..images.formats import open_image
from ..images.resample import INTERPOLATION
from ..images.templates import template_grid
from ..inputs.map_names import named_as_scores, names_participant
from ..inputs.plain import distinct_names
from ..inputs.source import Source
from ..names import same_value
from ..options import Stage
from ..settings import fit_name
from .cluster_table import ClusterTable, effect_file_of
from .images import result_on_grid
from .planning.inputs import Input, is_group_result, settings_of_method
from .planning.matching import assign_stems, stem_of_maps
from .planning.one_input import BASE_MB, OneInputStep
from .run_maps import DualRegression, RunICA, number_of_group_maps

#: The name of each model's interface, where that is not the model's in capitals.
_INTERFACES = {"melodic": "MELODICMixture"}
#: Measured peaks, rounded up: bytes for each voxel of a volume, and more for each voxel of the
#: input with the spatial model or a guide.
_BYTES_PER_VOXEL, _SPATIAL_BYTES = 50, 45
#: The lookup table that goes beside the labels.
_LABELS_TABLE = "index\tname\n" + "".join(f"{k}\t{name}\n" for k, (name, _) in CLASSES.items())


def _source_of(record: Record) -> Source:
    """Return a fit's input, as far as its name tells."""
    return Source.at(Path(split_uri(record.source)[1]), Path())


def _is_of_scores(record: Record) -> bool:
    """Tell whether a fit is of a z or t map, whose noise is known."""
    if ASSUMED in record.settings:
        return assumed(record.settings) != "unknown"
    return record.model != "melodic" and named_as_scores(_source_of(record))


def _is_resampled(record: Record) -> bool:
    """Tell whether a fit lies on a template's grid that its input is not named as having."""
    if record.resolution is None:
        return False
    label = resolution_label(record.resolution, record.name.space.name)
    return not same_value(label, record.name.entities.get("res", ""))


def _is_of_group_under_fdr(record: Record) -> bool:
    is_of_group = not names_participant(_source_of(record))
    return "FDR" in record.settings and is_of_group and _is_of_scores(record)


class Fit(OneInputStep):
    """Fits one model to each map of an input, after any resampling, and thresholds the maps.

    Parameters
    ----------
    folder, stem
        Where it goes.
    taken
        The input, whose settings name one model.
    recorded
        The settings that change its result, by sidecar key.
    derived_maps
        The maps to fit, if an earlier step writes them to the output.
    """

    kind = products.FIT
    outputs: ClassVar = {
        "positive": Output(
            "{P}_label-pos_desc-{D}_probseg",
            "Posterior probability of the positive tail, one map for each component of the source.",
        ),
        "negative": Output(
            "{P}_label-neg_desc-{D}_probseg",
            "Posterior probability of the negative tail, one map for each component of the source.",
        ),
        "labels": Output(
            "{P}_desc-{D}_dseg",
            "0 not fitted, 1 noise, 2 positive, 3 negative; one map for each component of the "
            "source.",
        ),
        "thresholded": Output(
            "{P}_desc-{D}+thresholded_statmap", "The source's values where active, and 0 elsewhere."
        ),
        "null_z": Output(
            "{P}_desc-{D}+nullz_statmap",
            "The source's values less the noise mean, over the noise SD.",
        ),
        "fits": Output(
            "{P}_desc-{D}_fits", "Each component's whole plain fit, for MixtureFit.from_dict."
        ),
        "metrics": Output("{P}_desc-{D}_metrics", "One row for each component of the source."),
    }
    changes = (
        Change("A z or t map was fitted with free noise, which is often wrong.", _is_of_scores),
        Change("Resampling interpolated, which costs some of the active volume.", _is_resampled),
        Change(
            "A group's z or t map was held to its FDR by the mixture alone, which can miss much of "
            "a real effect.",
            _is_of_group_under_fdr,
        ),
    )

    def __init__(
        self,
        folder: OutputFolder,
        stem: Stem,
        taken: Input,
        recorded: dict[str, Any],
        derived_maps: Path | None = None,
    ) -> None:
        model = recorded["Model"]
        self.interface = _INTERFACES.get(model, model.upper())
        self._name = fit_name(model, recorded)
        self._fitted_file = derived_maps or taken.source.path

        unit = stem.place
        maker = folder.maker_of(derived_maps) if derived_maps == taken.source.path else None
        if maker:  # The fit of a group's maps belongs with the step that made them.
            unit, self.command = maker.unit, maker.command
        # What the input's files say that it holds. A sink may have the fit of another file.
        statistic = None
        if not (derived_maps or taken.settings.reads_runs):
            statistic = assumed_statistic(taken.stats, model) or None
        super().__init__(
            folder.root,
            stem,
            unit,
            taken,
            recorded,
            FACTS,
            identity=list(filter(None, [self._name, products.method_word(recorded)])),
            derived_uri=output_uri(folder.root, derived_maps) if derived_maps else None,
            SourceStatistic=statistic,
        )

    @property
    def desc(self) -> str:
        """The words of its stem, and then the model."""
        return "+".join([*self.stem.words, self._name])

    def adds_to(self, earlier: Record) -> bool:
        """Tell whether an image is asked for that the earlier fit did not write."""
        return not set(image_roles(self.input.settings)) <= earlier.roles.keys()

    def mends(self, failure: Record) -> bool:
        """Count the remedies that errors advise, too: another resolution, or making maps first."""
        method = products.method_word(self.record.settings)
        failed_method = products.method_word(failure.settings)
        if failure.kind != self.kind:
            return False
        if method != failed_method:
            return not failed_method
        if failure.checksums_of_maps != self.record.checksums_of_maps:
            return True  # The input that failed has been replaced.
        is_on_same_grid = failure.resolution == self.record.resolution
        return failure.model == self.record.model and (self.is_due or is_on_same_grid)

    @property
    def memory_mb(self) -> int:
        """An estimate from the input's header. A surface is held whole, a volume map by map."""
        taken, settings = self.input, self.input.settings
        voxels = taken.size
        if taken.is_surface and settings.group_maps:
            voxels *= number_of_group_maps(taken)
        elif taken.is_surface:
            voxels *= MOST_COMPONENTS if settings.ica else taken.n_maps
        if settings.resolution:
            grid = template_grid(str(taken.source.name.space.name), settings.resolution)
            voxels = max(voxels, grid.size)
        needed = voxels * _BYTES_PER_VOXEL
        if settings.is_refined:
            needed += taken.size * _SPATIAL_BYTES
        return BASE_MB + needed // 2**20

    def compute(self, workspace: Workspace) -> Result:
        """Resample the maps if need be, and run the model's interface."""
        settings, derived_maps = self.input.settings, self.record.derived_maps
        files = {"in_file": derived_maps} if derived_maps else self.input.interface_files
        if self.record.resolution:
            space = self.input.source.name.space.name
            resampled = workspace.run_interface("ResampleToMNI", settings, space=space, **files)
            files |= {"in_file": resampled["out"], "original_file": files["in_file"]}
            self._fitted_file = resampled["out"]
        effect = effect_file_of(self.record)
        return self.result_of(workspace.run_interface(self.interface, settings, effect, **files))

    def failure_of(self, error: Exception) -> Failure:
        """Name the input that the user knows, and not what was made of it on the way."""
        failure = super().failure_of(error)
        return failure._replace(
            cause=failure.cause.replace(str(self._fitted_file), str(self.subject))
        )

    def result_of(
        self, files: Mapping[str, Path], about_clusters: dict[str, Any] | None = None
    ) -> Result:
        """Return the result for the files of a model's interface, with its table of clusters.

        `about_clusters` says how that table was made, if not by the interface.
        """
        fits = read_json(files["fits"])
        noted = fits.pop(UPSTREAM, {})
        about_own_table = fits.pop(CLUSTERS, {})
        grid = open_image(files["labels"]).grid

        result = result_on_grid(self.record, files, grid, noted)
        result.columns = metrics.COLUMNS
        result.texts[self.path_of("fits", ".json")] = fits_text(fits)
        result.texts[self.path_of("labels", ".tsv")] = _LABELS_TABLE
        if INTERPOLATION in fits:
            result.metadata[INTERPOLATION] = fits[INTERPOLATION]
        upstream = self.record.read_upstream()
        if upstream and upstream.maps_checksum:
            result.fields["Components"] = upstream.maps_checksum

        finished = finished_record(self, result)
        table = ClusterTable(self.root, self.unit, finished)
        about = about_own_table if about_clusters is None else about_clusters
        result.attached.append((table, table.result_of(files["clusters"], about)))
        if grid is None:
            self._hide_from_validator(finished)
        return result

    def _hide_from_validator(self, finished: Record) -> None:
        """Add a segmentation of a surface to `.bidsignore`, since BIDS has no rule for those."""
        is_ignored_already = {"hemi", "den"} & finished.name.entities.keys()
        if is_ignored_already or not self.unit.startswith("sub-"):
            return
        patterns = []
        for role in ("positive", "negative", "labels"):
            stem = split_extension(finished.roles[role])[0]
            patterns.append(f"sub-*_{stem.partition('_')[2]}.*")
        ignore(self.root, patterns)


def plan_fits(folder: OutputFolder, inputs: Sequence[Input], work_dir: Path) -> list[Step]:
    """Return the steps of each input in their order: any making of maps, then each model's fit."""
    stems = assign_stems(folder, inputs)
    labels = distinct_names(taken.source.path for taken in inputs)
    steps = []
    for taken in inputs:
        for step in _steps_of(folder, taken, stems[taken.source.path], work_dir):
            step.label = labels[taken.source.path]
            steps.append(step)
    return steps


def settings_of_input(taken: Input) -> dict[str, Any]:
    """Return what every fit of an input records, beside the settings of the fit itself."""
    recorded = taken.settings.recorded(Stage.RESAMPLING)
    source = taken.source
    if source.mask and (source.plain is not None or source.mask.plain is not None):
        # The user chose this mask, so another one is another setting. It gets its URI.
        recorded["Mask"] = None
    return recorded | settings_of_method(taken.settings)


def _steps_of(folder: OutputFolder, taken: Input, stem: Stem, work_dir: Path) -> Iterator[Step]:
    derived_maps = None
    if taken.settings.reads_runs:
        method = RunICA if taken.settings.ica else DualRegression
        making = method(folder.root, stem_of_maps(folder, taken, stem), taken, work_dir)
        derived_maps = making.maps_file
        yield making
    elif is_group_result(folder, taken.source):
        derived_maps = taken.source.path
    for model in taken.settings.models:
        settings = replace(taken.settings, models=(model,))
        recorded = recorded_fit(settings, taken.stats) | settings_of_input(taken)
        yield Fit(folder, stem, replace(taken, settings=settings), recorded, derived_maps)
