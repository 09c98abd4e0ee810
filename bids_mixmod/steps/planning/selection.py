"""Which of the participants' results the group level takes."""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ...derivatives.folder import OutputFolder
from ...derivatives.moved_datasets import InputFolders
from ...derivatives.naming import resolution_label, target_resolution
from ...derivatives.record import Record
from ...derivatives.uris import split_uri
from ...errors import InputError
from ...files import digest, identity
from ...inputs.filters import Filters, matches
from ...names import label
from ...options import Stage
from ...settings import NAMING_KEYS, Settings
from ..group_ica import group_map_files

LOGGER = logging.getLogger(__name__)
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Selection:
    """The options that restrict the group level to some of the results.

    They select the results that the same options give at the participant level. A field that is
    empty or None restricts nothing, except that an empty set of `datasets` allows none.
    """

    filters: Filters
    models: tuple[str, ...] = ()
    resolutions: tuple[float | None, ...] = ()
    datasets: frozenset[str] | None = None  #: by their names in BIDS URIs
    group_maps: tuple[str, ...] = ()  #: the checksums of the dual regressions' group maps
    ways: tuple[str, ...] = ()  #: the `NAMING_KEYS` that a fit must have, such as `Spatial`

    def takes(self, attempt: Record) -> bool:
        """Tell whether a result or a failure is selected."""
        name, queries = attempt.name, self.filters.queries
        if self.filters.objection(name):
            return False
        if queries and not any(matches(query, name) for query in queries):
            return False
        if self.datasets is not None and split_uri(attempt.source)[0] not in self.datasets:
            return False
        resolutions = [target_resolution(name, resolution) for resolution in self.resolutions]
        return (
            _allows(self.models, attempt.settings.get("Model"))
            and _allows(resolutions, attempt.resolution)
            and _allows(self.group_maps, attempt.checksums.get("GroupMaps"))
            and all(key in attempt.settings for key in self.ways)
        )

    @property
    def described(self) -> dict[str, list[object]]:
        """The criteria that are in use, with their values, for sidecars and the page."""
        filters = self.filters
        criteria: dict[str, Sequence[object]] = {
            "sub": sorted(filters.participants),
            "ses": sorted(filters.sessions),
            "task": sorted(filters.tasks),
            "space": sorted(set(map(str, filters.spaces))),
            "model": sorted(self.models),
            "res": [resolution_label(size) if size else "native" for size in self.resolutions],
            "dataset": sorted(self.datasets or ()),
            **{NAMING_KEYS[key]: ["yes"] for key in self.ways},
            "filter": filters.queries,
            "maps": self.group_maps,
        }
        return {key: list(values) for key, values in criteria.items() if values}

    @property
    def name(self) -> str:
        """A part of a file name that no other selection has, such as `task-a_model-gim`."""
        entities = []
        for key, values in self.described.items():
            text = "+".join(map(str, values))
            if text != label(text) or len(text) > _LONGEST_NAME // 2:
                text = digest(values)[:8]
            entities.append(f"{key}-{text}")
        name = "_".join(entities)
        return name if len(name) <= _LONGEST_NAME else f"selection-{digest(name)[:8]}"


def _allows(choices: Collection[object], value: object) -> bool:
    """Tell whether a value is among the choices. No choices at all restrict nothing."""
    return not choices or value in choices


def selection_of(
    folder: OutputFolder, input_folders: InputFolders, filters: Filters, settings: Settings
) -> Selection:
    """Return what the options select, and warn of those that select nothing."""
    recorded = settings.recorded(Stage.FITTING)
    return Selection(
        filters,
        models=settings.models if "models" in settings.given else (),
        resolutions=(settings.resolution,) if "resolution" in settings.given else (),
        datasets=_selected_datasets(folder, input_folders, settings),
        group_maps=_selected_group_maps(folder, settings),
        ways=tuple(key for key in NAMING_KEYS if key in recorded),
    )


def _selected_datasets(
    folder: OutputFolder, input_folders: InputFolders, settings: Settings
) -> frozenset[str] | None:
    """Return the names under which the output links the datasets of --derivatives."""
    if not settings.derivatives:
        return None
    places = {identity(dataset) for dataset in (*settings.derivatives, *input_folders.datasets)}
    links = folder.links
    names = frozenset(name for name in links.by_name if identity(links.last_seen(name)) in places)
    if names or input_folders.datasets:
        return names
    LOGGER.warning("The group level ignores --derivatives: no result is known to be theirs.")
    return None


def _selected_group_maps(folder: OutputFolder, settings: Settings) -> tuple[str, ...]:
    """Return the checksums of the files that --group-maps stands for."""
    if not settings.group_maps:
        return ()
    checksums: list[str] = []
    with suppress(InputError):
        files = group_map_files(settings.group_maps)
        checksums = sorted(filter(None, map(folder.checksums.known, files)))
    if not checksums:
        text = "The group level ignores --group-maps: %s cannot be read."
        LOGGER.warning(text, settings.group_maps)
    return tuple(checksums)
