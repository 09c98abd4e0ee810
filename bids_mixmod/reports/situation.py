"""Reading from a stored fit how it was made, to word the advice on its flags."""

from collections.abc import Sequence
from typing import Any

from ..advice import Situation
from ..derivatives.records import KEY, Record, split_uri
from ..derivatives.root import GROUP_TESTS, TOP
from ..inputs.map_names import holds_components
from ..inputs.source import Source
from ..options import Command
from ..settings import Settings
from .map_methods import ica_of


def situation_of(record: Record, unit: str, models: Sequence[str], **given: Any) -> Situation:
    """Return the situation of a fit, beside which those of the other `models` are there.

    `given` has settings of the running command that no record holds, such as `overwrite`.
    """
    ica = ica_of(record)
    runs = ica.get(KEY, {}).get("Runs", [record.content])
    own = record.settings["Model"], *models
    settings = Settings.from_recorded(ica | record.settings, models=own, **given)
    path = record.path.parent / split_uri(record.source)[1]
    # A group test decides the voxels and the statistic of its map by itself.
    is_test = unit == GROUP_TESTS
    is_ica = settings.reads_runs or holds_components(Source(path, path, record.name))
    return Situation.of_command(
        Command.FIT if unit == TOP else Command.APP,
        settings,
        has_mask=is_test or all("Mask" in run["Checksums"] for run in runs),
        is_surface=record.name.is_surface,
        holds_components=is_test or is_ica,
    )
