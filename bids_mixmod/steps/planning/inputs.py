"""The maps and BOLD runs of a command, with all that the records of their steps say of them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...analysis.group_maps import GroupMaps
from ...derivatives.folder import OutputFolder
from ...derivatives.moved_datasets import InputFolders
from ...derivatives.naming import target_resolution
from ...derivatives.record import InputFiles
from ...derivatives.root import GROUP
from ...errors import Failure, InputError, many_warnings
from ...images.formats import open_image
from ...images.map_statistic import DUAL_REGRESSION, OWN_ICA, MapStatistic
from ...inputs.atlases import Atlases
from ...inputs.map_names import holds_components
from ...inputs.plain import plain_source
from ...inputs.sidecars import Sidecars
from ...inputs.source import Source
from ...inputs.spatial_reference import rewrite_spatial_reference
from ...inputs.statistic import statistics_of
from ...options import Stage
from ...products import method_in, method_word
from ...settings import FILE_SETTINGS, RUN_STAGES, Settings
from ...spaces import DEFAULT_TEMPLATES
from .facts import Warn, read_facts

LOGGER = logging.getLogger(__name__)


@dataclass
class Input:
    """One map or BOLD run of a command, as far as it is known before any step runs."""

    source: Source
    settings: Settings  #: as they apply to this input: its resolution, statistic and atlas
    files: InputFiles
    metadata: dict[str, Any]  #: what its sidecars pass on
    stats: Sequence[MapStatistic] = ()  #: what each map that is fitted holds
    n_maps: int = 0  #: or volumes, by its header
    size: int = 0  #: values in each of those
    is_surface: bool = False
    failure: Failure | None = None  #: why it cannot be used

    @property
    def uri(self) -> str:
        """Its BIDS URI."""
        return self.files.source

    @property
    def interface_files(self) -> dict[str, Path]:
        """Its file and that file's companions, by the names of an interface's inputs."""
        source = self.source
        files = {"in_file": source, "mask_file": source.mask, "confounds_file": source.confounds}
        return {name: file.path for name, file in files.items() if file}

    def metadata_at(self, resolution: float | None) -> dict[str, Any]:
        """Return the metadata for the sidecars of a result with this voxel size."""
        if resolution and self.source.name.entities.get("space") in DEFAULT_TEMPLATES:
            return dict(self.metadata)
        # BIDS asks for a reference outside the standard templates. The source's grid is one.
        return {"SpatialReference": self.uri} | self.metadata


def with_method(source: Source, settings: Settings) -> Source:
    """Return a BOLD run with the word of the step that makes its maps."""
    return replace(source, method=method_word(settings.recorded(*RUN_STAGES)))


def settings_of_method(settings: Settings) -> dict[str, Any]:
    """Return what is recorded of how maps are made from BOLD runs; nothing if none are."""
    method = method_in(settings.recorded(*RUN_STAGES))
    return settings.recorded(*method.stages) if method else {}


def settings_for(source: Source, settings: Settings) -> Settings:
    """Return the settings as they apply to one input."""
    changes: dict[str, Any] = {}
    is_asked_for = "resolution" in settings.given
    changes["resolution"] = target_resolution(source.name, settings.resolution, is_asked_for)
    changes["group_maps"] = source.group_maps or settings.group_maps
    if settings.guide == "group":
        changes["guide"] = changes["group_maps"]
    # An option for a whole dataset is meant for its statistical maps, not for its components.
    if settings.reads_runs or (source.plain is None and holds_components(source)):
        changes |= {"statistic": "auto", "dof": None}
    return replace(settings, **changes)


def fitted_statistics(source: Source, settings: Settings, sidecars: Sidecars) -> list[MapStatistic]:
    """Return what the maps to be fitted for an input hold, given its `settings_for`."""
    if settings.reads_runs:
        return [OWN_ICA if settings.ica else DUAL_REGRESSION]
    return statistics_of(source.path, settings.statistic, settings.dof, sidecars)


def is_group_result(folder: OutputFolder, source: Source) -> bool:
    """Tell whether an input is maps that the group level has made in this output."""
    return source.plain is None and source.dataset == folder.root / GROUP


def read_inputs(
    folder: OutputFolder,
    sources: Sequence[Source],
    settings: Settings,
    atlases: Atlases | None = None,
    warn: Warn | None = None,
) -> list[Input]:
    """Link the sources' datasets to the output, and read their checksums, headers and tables.

    An input that cannot be used gets its `failure`. Doubts go to `warn`, or else are logged.
    """
    general = settings.without(Stage.INPUTS)
    settings_of_each = [settings_for(source, general) for source in sources]
    files_of_each = list(map(_files_read, sources, settings_of_each))
    paths = (file.path for files in files_of_each for file in files.values())
    folder.checksums.read_all(paths, settings.nprocs)
    folder.connect(_input_folders(folder, files_of_each, settings), fitting=True)

    inputs = []
    with many_warnings() as log_warning:
        reader = _Reader(folder, atlases, warn or log_warning)
        for files, settings_of_input in zip(files_of_each, settings_of_each, strict=True):
            inputs.append(reader.read(files, settings_of_input))
    return inputs


def _files_read(source: Source, settings: Settings) -> dict[str, Source]:
    """Return by role the files that the steps of one input read."""
    files = {"Source": source, "Mask": source.mask, "Confounds": source.confounds}
    for role, name in FILE_SETTINGS.items():
        path = getattr(settings, name)
        files[role] = plain_source(path) if path else None
    return {role: file for role, file in files.items() if file}


def _input_folders(
    folder: OutputFolder, files_of_each: Sequence[Mapping[str, Source]], settings: Settings
) -> InputFolders:
    """Return the folders that the files lie in. Those that are no BIDS dataset are loose."""
    datasets: dict[Path, None] = {}
    in_bids = set()
    for files in files_of_each:
        source = files["Source"]
        datasets |= dict.fromkeys(file.dataset for file in files.values())
        if source.plain is None and not is_group_result(folder, source):
            in_bids |= {file.dataset for file in files.values() if file.plain is None}
    return InputFolders(list(datasets), datasets.keys() - in_bids, settings.bids_dir)


class _Reader:
    """Reads the headers and tables of inputs. What several of them share is read once."""

    def __init__(self, folder: OutputFolder, atlases: Atlases | None, warn: Warn) -> None:
        self._folder = folder
        self._atlases = atlases
        self._warn = warn
        self._sidecars = Sidecars()
        self._group_maps: dict[Path, GroupMaps] = {}  #: and guides

    def read(self, files: Mapping[str, Source], settings: Settings) -> Input:
        """Return the input with these files, which go by role."""
        source = files["Source"]
        for role in filter(files.get, FILE_SETTINGS):
            self._open_group_maps(files[role].path)
        found = Input(source, settings, self._folder.describe(files), self._metadata(source))
        try:
            for file in files.values():
                self._folder.checksums.of(file.path)  # It says why a file cannot be read.
            self._read_header(found)
        except InputError as error:
            found.failure = Failure.of(source.path, error)
        if source.plain is None and not found.failure:
            self._folder.masks[found.uri] = found.files.checksums.get("Mask")
        return found

    def _open_group_maps(self, path: Path) -> None:
        if path in self._group_maps:
            return
        maps = self._group_maps[path] = GroupMaps(open_image(path))
        if maps.codes:
            text = "%s is an atlas: each of its %d labels gives one map."
            LOGGER.info(text, path.name, len(maps.codes))
        if maps.warning:
            self._warn(maps.warning)

    def _metadata(self, source: Source) -> dict[str, Any]:
        """Return what the input's sidecars pass on, with any URI as the output would give it."""
        metadata = source.metadata(self._sidecars)
        stated = metadata.pop("SpatialReference", None)
        link = str(self._folder.links.name_at(source.dataset))
        reference = rewrite_spatial_reference(stated, source, link) if stated else None
        if reference:
            metadata["SpatialReference"] = reference
        return metadata

    def _read_header(self, found: Input) -> None:
        source, settings = found.source, found.settings
        found.stats = fitted_statistics(source, settings, self._sidecars)
        image, facts = read_facts(source, settings, self._group_maps, self._sidecars, self._warn)
        found.files = found.files._replace(facts=facts)
        found.n_maps = image.count
        found.size = image.size
        found.is_surface = not image.grid
        atlas = self._atlases.of(source.name, image) if self._atlases else None
        found.settings = replace(settings, atlas=atlas.maps.path if atlas else None)
