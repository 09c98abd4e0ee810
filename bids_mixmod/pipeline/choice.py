"""Which images a job takes, and telling the user so."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..analysis.fit_settings import as_fitted
from ..errors import InputError, UsageError
from ..inputs.acquisitions import repeated_runs
from ..inputs.confound_tables import ConfoundTables
from ..inputs.discovery import InputChoice, discover, nothing_to_fit
from ..inputs.filters import Filters
from ..inputs.masks import with_given_mask
from ..inputs.participants import list_participants
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from ..options import Stage
from ..settings import Settings
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES
from ..steps.planning.inputs import fitted_statistics, settings_for, with_method
from .job import Console
from .run_groups import sort_runs
from .spaces import run_formats, unsuitable_runs, with_components

LOGGER = logging.getLogger(__name__)


def choose_inputs(
    datasets: Sequence[Path], filters: Filters, settings: Settings, console: Console, is_group: bool
) -> list[Source]:
    """Return the app's inputs, or refuse if there are none. Say what becomes of each image."""
    formats = run_formats(settings)
    choices = discover(datasets, filters, settings.output_dir, formats)
    if formats and any(choice.taken for choice in choices):
        choices = _choose_runs(choices, datasets, settings, is_group)
    sources = with_given_mask([choice.source for choice in choices if choice.taken], settings.mask)
    masked = {source.path: source for source in sources}
    choices = [c._replace(source=masked.get(c.source.path, c.source)) for c in choices]

    wanted = set(settings.participants)
    unseen = wanted - {choice.source.name.entities.get("sub") for choice in choices}
    if unseen:
        output = settings.output_dir.resolve()
        inputs = [dataset for dataset in datasets if dataset.resolve() != output]
        list_participants([settings.bids_dir or Path(), *inputs]).require(unseen)
    show(choices, settings, console)
    for label in sorted(wanted - {source.name.entities.get("sub") for source in sources}):
        lacks = "no derivatives" if label in unseen else "nothing to fit, and --dry-run says why"
        LOGGER.warning("sub-%s is missing: it has %s.", label, lacks)
    if not sources:
        raise UsageError(nothing_to_fit(datasets, choices, formats))
    return sources


def _choose_runs(
    choices: Sequence[InputChoice], datasets: Sequence[Path], settings: Settings, is_group: bool
) -> list[InputChoice]:
    """Leave the BOLD runs that do not suit the method, and give the others their companions."""
    runs = [choice.source for choice in choices if choice.taken]
    if settings.group_maps and settings.group_maps.is_dir():
        runs = with_components(runs, settings.group_maps)
    reasons = unsuitable_runs(runs, settings, is_group)
    if is_group:
        for group in sort_runs([run for run in runs if run.path not in reasons]):
            reasons |= repeated_runs(group, datasets)
    suitable = [run for run in runs if run.path not in reasons]
    study = settings.bids_dir or Path()
    taken = {run.path: run for run in as_runs(suitable, datasets, study, settings)}

    revised = []
    for source, _, reason in choices:
        if source.path in taken:
            revised.append(InputChoice(taken[source.path], True, "a preprocessed BOLD run"))
        else:
            revised.append(InputChoice(source, False, reasons.get(source.path, reason)))
    return revised


def as_runs(
    runs: Sequence[Source], datasets: Sequence[Path], study: Path, settings: Settings
) -> list[Source]:
    """Give BOLD runs their confounds tables, and the method that makes their maps."""
    tables = ConfoundTables(datasets, study)
    with_tables = (replace(run, confounds=tables.of(run, settings.confounds)) for run in runs)
    return [with_method(run, settings) for run in with_tables]


def show(choices: Sequence[InputChoice], settings: Settings, console: Console) -> None:
    """List each image as taken or left: on the screen in a dry run, and else in the log."""
    sidecars, settings = Sidecars(), settings.without(Stage.INPUTS)
    say = console.say if settings.dry_run else LOGGER.debug
    for choice in choices:
        parts = [str(choice)]
        if choice.taken:
            parts += _companions(choice.source)
            _tell_of_own_grid(choice.source, settings)
        if choice.taken and settings.dry_run:
            parts.append(f"statistic: {_statistic(choice.source, settings, sidecars)}")
        say("; ".join(parts))


def _companions(source: Source) -> list[str]:
    """Name the files that are read with an input."""
    texts = [f"mask: {source.mask.path if source.mask else 'none (non-zero voxels)'}"]
    if source.confounds:
        texts.append(f"confounds: {source.confounds.path}")
    if source.group_maps:
        texts.append(f"group maps: {source.group_maps}")
    return texts


def _tell_of_own_grid(source: Source, settings: Settings) -> None:
    """Say why a volume is not resampled, though the settings have a resolution."""
    if source.name.is_surface or settings_for(source, settings).resolution == settings.resolution:
        return
    if source.name.space.name in TEMPLATES:
        why = f"without --resolution, only {' and '.join(DEFAULT_TEMPLATES)} are resampled"
    elif "space" in source.name.entities:
        why = f"space-{source.name.entities['space']} is not an MNI template of TemplateFlow"
    else:
        why = "it names no space"
    LOGGER.info("%s is fitted on its own grid: %s.", source.path.name, why)


def _statistic(source: Source, settings: Settings, sidecars: Sidecars) -> str:
    """Say what the models would take an input's maps for."""
    try:
        stats = fitted_statistics(source, settings_for(source, settings), sidecars)
    except InputError as error:
        return f"not read. {error}"
    texts = []
    for stat in stats:
        by_model = [str(as_fitted(stat, model)) for model in settings.models]
        texts.append(" or ".join(dict.fromkeys(by_model)))
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(f"map {number} {text}" for number, text in enumerate(texts, start=1))
