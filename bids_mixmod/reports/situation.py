"""Reading from a stored fit how it was made, to word the advice on its flags."""

from collections.abc import Sequence
from typing import Any

from ..advice import Situation
from ..derivatives.record import KEY, Record
from ..derivatives.root import TOP
from ..derivatives.uris import split_uri
from ..inputs.map_names import holds_components
from ..inputs.source import Source
from ..options import Command
from ..products import PLAIN_TEST_COMMAND, TESTS_PAGE
from ..settings import Settings
from .map_methods import ica_of


def situation_of(
    record: Record, unit: str, models: Sequence[str], n_maps: int, **given: Any
) -> Situation:
    """Rebuild the settings of a stored fit, so that advice suggests only options not yet used.

    `models` are all that were fitted to its input. `n_maps` counts the maps of all inputs that
    it is reported with. `given` has settings of the running command that no record holds, such as
    `overwrite`.
    """
    ica = ica_of(record)
    runs = ica.get(KEY, {}).get("Runs", [record.inputs[0].fields])
    own = record.settings["Model"], *models
    path = record.path.parent / split_uri(record.source)[1]
    is_test = unit == TESTS_PAGE  # It decides the statistic of its map by itself.
    test = record.read_upstream() if is_test else None
    if test:
        runs = [files.fields for files in test.inputs]
        given["tests"] = (test.sidecar["Test"],)
    settings = Settings.from_recorded(ica | record.settings, models=own, **given)
    is_plain = unit == TOP or record.command == PLAIN_TEST_COMMAND
    is_ica = settings.reads_runs or holds_components(Source(path, path, record.name))
    return Situation.of_command(
        Command.FIT if is_plain else Command.APP,
        settings,
        has_mask=all("Mask" in run["Checksums"] for run in runs),
        is_surface=record.name.is_surface,
        holds_components=is_test or is_ica,
        n_tested=n_maps if is_test else 1,
    )
