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
    study, formats = settings.bids_dir or Path(), run_formats(settings)
    choices = discover(datasets, filters, settings.output_dir, formats)
    sources = [choice.source for choice in choices if choice.taken]
    if formats and sources:
        if settings.group_maps and settings.group_maps.is_dir():
            sources = with_components(sources, settings.group_maps)
        left = unsuitable_runs(sources, settings, is_group)
        for runs in sort_runs([s for s in sources if s.path not in left]) if is_group else ():
            left |= repeated_runs(runs, datasets)
        sources = as_runs([s for s in sources if s.path not in left], datasets, study, settings)
        new = {
            source.path: InputChoice(source, True, "a preprocessed BOLD run") for source in sources
        }
        choices = [
            new.get(path) or choice._replace(taken=False, reason=left.get(path, choice.reason))
            for choice in choices
            for path in [choice.source.path]
        ]
    if unseen := set(settings.participants) - {c.source.name.entities.get("sub") for c in choices}:
        inputs = [d for d in datasets if d.resolve() != settings.output_dir.resolve()]
        list_participants([study, *inputs]).require(unseen)
    show(choices, settings, console)
    for label in sorted(set(settings.participants) - {s.name.entities.get("sub") for s in sources}):
        lacks = "no derivatives" if label in unseen else "nothing to fit, and --dry-run says why"
        LOGGER.warning("sub-%s is missing: it has %s.", label, lacks)
    if not sources:
        raise UsageError(nothing_to_fit(datasets, choices, formats))
    return sources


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
    for choice in choices:
        source, text = choice.source, str(choice)
        if choice.taken:
            text += f"; mask: {source.mask.path if source.mask else 'none (non-zero voxels)'}"
            text += f"; confounds: {source.confounds.path}" if source.confounds else ""
            text += f"; group maps: {source.group_maps}" if source.group_maps else ""
            text += (
                f"; statistic: {_statistic(source, settings, sidecars)}" if settings.dry_run else ""
            )
            _tell_of_own_grid(source, settings)
        (console.say if settings.dry_run else LOGGER.debug)(text)


def _tell_of_own_grid(source: Source, settings: Settings) -> None:
    if source.name.is_surface or settings_for(source, settings).resolution == settings.resolution:
        return
    space = source.name.entities.get("space")
    why = f"space-{space} is not an MNI template of TemplateFlow" if space else "it names no space"
    if source.name.space.name in TEMPLATES:
        why = f"without --resolution, only {' and '.join(DEFAULT_TEMPLATES)} are resampled"
    LOGGER.info("%s is fitted on its own grid: %s.", source.path.name, why)


def _statistic(source: Source, settings: Settings, sidecars: Sidecars) -> str:
    try:
        stats = fitted_statistics(source, settings_for(source, settings), sidecars)
    except InputError as error:
        return f"not read. {error}"
    texts = [
        " or ".join(dict.fromkeys(str(as_fitted(s, m)) for m in settings.models)) for s in stats
    ]
    numbered = ", ".join(f"map {number} {text}" for number, text in enumerate(texts, start=1))
    return texts[0] if len(set(texts)) == 1 else numbered
