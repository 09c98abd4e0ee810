"""The inputs of a job, with all that the records of their steps say of them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..analysis.group_maps import GroupMaps
from ..errors import Failure, InputError
from ..images.formats import open_image
from ..images.map_statistic import DUAL_REGRESSION, OWN_ICA, MapStatistic
from ..inputs.atlases import Atlases
from ..inputs.map_names import holds_components
from ..inputs.plain import plain_source
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..inputs.spatial_reference import rewrite_spatial_reference
from ..inputs.statistic import statistics_of
from ..options import Stage
from ..settings import FILE_SETTINGS, RUN_STAGES, Settings
from ..spaces import DEFAULT_TEMPLATES
from .facts import Warn, read_facts
from .folder import OutputFolder
from .moved_datasets import InputFolders
from .naming import target_resolution
from .records import INPUT_ROLES
from .root import GROUP
from .step_kinds import method_in

LOGGER = logging.getLogger(__name__)


@dataclass
class Input:
    """One map or BOLD run of a job, as far as it is known before any step runs."""

    source: Source
    settings: Settings  #: as they apply to this input: its resolution, statistic and atlas
    fields: dict[str, Any]  #: `Inputs`, `Checksums` and `Stamps` of its records, each by role
    metadata: dict[str, Any]  #: what its sidecars pass on
    facts: dict[str, Any]
    stats: Sequence[MapStatistic] = ()  #: what each map that is fitted holds
    n_maps: int = 0  #: or volumes, by its header
    size: int = 0  #: values in each of those
    is_surface: bool = False
    failure: Failure | None = None  #: why its steps cannot start, or have not all succeeded

    @property
    def uri(self) -> str:
        """Its BIDS URI."""
        return str(self.fields["Inputs"]["Source"])

    def metadata_at(self, resolution: float | None) -> dict[str, Any]:
        """Return the metadata for the sidecars of a result with this voxel size."""
        # BIDS asks for a reference outside the standard templates. The source's grid is one.
        is_standard = resolution and self.source.name.entities.get("space") in DEFAULT_TEMPLATES
        return ({} if is_standard else {"SpatialReference": self.uri}) | self.metadata


def with_method(source: Source, settings: Settings) -> Source:
    """Return a BOLD run with the word of the step that makes its maps."""
    method = method_in(settings.recorded(*RUN_STAGES))
    return replace(source, method=method.word if method else "")


def settings_for(source: Source, settings: Settings) -> Settings:
    """Return the settings as they apply to one input."""
    resolution = target_resolution(source.name, settings.resolution, "resolution" in settings.given)
    # An option for a whole dataset is meant for its statistical maps, not for its components.
    is_spared = settings.reads_runs or (source.plain is None and holds_components(source))
    statistic, dof = ("auto", None) if is_spared else (settings.statistic, settings.dof)
    group_maps = source.group_maps or settings.group_maps
    own: dict[str, Any] = {"resolution": resolution, "statistic": statistic, "dof": dof}
    guide = group_maps if settings.guide == "group" else settings.guide
    return replace(settings, group_maps=group_maps, guide=guide, **own)


def fitted_statistics(source: Source, settings: Settings, sidecars: Sidecars) -> list[MapStatistic]:
    """Return what the maps to be fitted for an input hold, given its `settings_for`."""
    if settings.reads_runs:
        return [OWN_ICA if settings.ica else DUAL_REGRESSION]
    return statistics_of(source.path, settings.statistic, settings.dof, sidecars)


def is_group_result(folder: OutputFolder, source: Source) -> bool:
    """Tell whether an input is maps that the group level has made: components, or a test."""
    return source.plain is None and source.dataset == folder.root / GROUP


def read_inputs(
    folder: OutputFolder,
    sources: Sequence[Source],
    settings: Settings,
    warn: Warn,
    atlases: Atlases | None = None,
) -> list[Input]:
    """Link the sources' datasets to the output, and read their checksums, headers and tables."""
    own_settings = [settings_for(source, settings.without(Stage.INPUTS)) for source in sources]
    read = list(map(_files_read, sources, own_settings))
    folder.checksums.read_all((f.path for files in read for f in files.values()), settings.nprocs)
    datasets = dict.fromkeys(file.dataset for files in read for file in files.values())
    in_bids = (s for s in sources if s.plain is None and not is_group_result(folder, s))
    described = {file.dataset for s in in_bids for file in (s, s.mask, s.confounds) if file}
    given = InputFolders(list(datasets), datasets.keys() - described, settings.bids_dir)
    folder.connect(given, fitting=True)

    paths = (files[role].path for files in read for role in FILE_SETTINGS if role in files)
    sidecars, opened = Sidecars(), {p: GroupMaps(open_image(p)) for p in dict.fromkeys(paths)}
    for path, maps in opened.items():
        if maps.codes:
            text = "%s is an atlas: each of its %d labels gives one map."
            LOGGER.info(text, path.name, len(maps.codes))
        if maps.warning:
            warn(maps.warning)
    inputs = [_described(folder, *own, sidecars) for own in zip(read, own_settings, strict=True)]
    for own, files in zip(inputs, read, strict=True):
        try:
            for file in files.values():
                folder.checksums.of(file.path)
            own.stats = fitted_statistics(own.source, own.settings, sidecars)
            image, own.facts = read_facts(own.source, own.settings, opened, sidecars, warn)
            own.n_maps, own.size, own.is_surface = image.count, image.size, not image.grid
            atlas = atlases.of(own.source.name, image) if atlases else None
            own.settings = replace(own.settings, atlas=atlas.maps.path if atlas else None)
        except InputError as error:
            own.failure = Failure.of(own.source.path, error)
        if own.source.plain is None and not own.failure:
            folder.check.masks[own.uri] = own.fields["Checksums"].get("Mask")
    return inputs


def _files_read(source: Source, settings: Settings) -> dict[str, Source]:
    """Return by role the files that the steps of one input read."""
    paths = (getattr(settings, name) for name in FILE_SETTINGS.values())
    files = source, source.mask, source.confounds, *(path and plain_source(path) for path in paths)
    return {role: file for role, file in zip(INPUT_ROLES, files, strict=True) if file}


def _described(
    folder: OutputFolder, files: dict[str, Source], settings: Settings, sidecars: Sidecars
) -> Input:
    source, fields = files["Source"], folder.fields_of(files)
    metadata, link = source.metadata(sidecars), str(folder.links.name_at(source.dataset))
    if (stated := metadata.pop("SpatialReference", None)) and (
        reference := rewrite_spatial_reference(stated, source, link)
    ):
        metadata["SpatialReference"] = reference
    return Input(source, settings, fields, metadata, {})
