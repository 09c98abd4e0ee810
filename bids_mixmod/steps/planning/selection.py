"""Which of the participants' results the group level takes."""

import logging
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
    """The options that restrict a group run to some of the results.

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
        resolutions = [target_resolution(name, resolution) for resolution in self.resolutions]
        return (
            not self.filters.objection(name)
            and (not queries or any(matches(query, name) for query in queries))
            and (not self.models or attempt.settings.get("Model") in self.models)
            and all(key in attempt.settings for key in self.ways)
            and (not resolutions or attempt.resolution in resolutions)
            and (self.datasets is None or split_uri(attempt.source)[0] in self.datasets)
            and (not self.group_maps or attempt.checksums.get("GroupMaps") in self.group_maps)
        )

    @property
    def described(self) -> dict[str, list[object]]:
        """The criteria that are in use, with their values, for sidecars and the page."""
        filters = self.filters
        sizes = [resolution_label(size) if size else "native" for size in self.resolutions]
        spaces = {str(space) for space in filters.spaces}
        labels = filters.participants, filters.sessions, filters.tasks, spaces, self.models
        fields: dict[str, list[object]] = {
            key: [*sorted(values)]
            for key, values in zip(("sub", "ses", "task", "space", "model"), labels, strict=True)
        }
        fields |= {"res": [*sizes], "dataset": [*sorted(self.datasets or ())]}
        fields |= {NAMING_KEYS[key]: ["yes"] for key in self.ways}
        fields |= {"filter": [*filters.queries], "maps": [*self.group_maps]}
        return {key: values for key, values in fields.items() if values}

    @property
    def name(self) -> str:
        """A part of a file name that no other selection has, such as `task-a_model-gim`."""
        words = []
        for key, values in self.described.items():
            plain = "+".join(map(str, values))
            readable = plain == label(plain) and len(plain) <= _LONGEST_NAME // 2
            words.append(f"{key}-{plain if readable else digest(values)[:8]}")
        name = "_".join(words)
        return name if len(name) <= _LONGEST_NAME else f"selection-{digest(name)[:8]}"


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
