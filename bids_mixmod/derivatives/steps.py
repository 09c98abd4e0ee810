"""Planning steps: what each would record, where it goes, and whether it is still to do.

A step has inputs, settings and outputs. A fit is one, and so is the ICA or the dual regression that
makes its maps from a run. The steps of the whole group are in `group_ica.py` and `group_tests.py`.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..analysis.fit_settings import assumed_statistic, image_roles, recorded_fit
from ..errors import UsageError
from ..inputs.sidecars import read_optional
from ..inputs.source import Source
from ..options import Stage
from ..settings import FILE_SETTINGS, RUN_STAGES, Settings
from .comparison import URI_SETTINGS, differences, settings_in
from .folder import OutputFolder
from .inputs import Input, is_group_result
from .locks import locked
from .matching import assign_stems, stem_of_maps
from .naming import Stem, derived_extension, plain_stem, without_grid
from .records import KEY, RUN_FACTS, Record, own_uri, sources_of
from .staleness import OTHER_GRID
from .step_kinds import GROUP_TEST, method_in

LOGGER = logging.getLogger(__name__)


@dataclass(frozen=True)
class Step:
    """One piece of work, with the record that it will write."""

    input: Input
    settings: Settings  #: with one model
    unit: str
    record: Record
    earlier: Record | None  #: the record that is in its place now
    is_due: bool  #: whether it is still to do

    @classmethod
    def planned(
        cls, folder: OutputFolder, own: Input, settings: Settings, unit: str, record: Record
    ) -> "Step":
        """Return the step that writes `record`. It is due unless a current result is there."""
        earlier = folder.records(unit).get(record.path)
        if not earlier or settings.overwrite or own.failure:
            return cls(own, settings, unit, record, earlier, True)
        reason = folder.why_outdated(unit, earlier, record)
        lacks_image = record.model and set(image_roles(settings)) - set(earlier.content["Roles"])
        step = cls(own, settings, unit, record, earlier, bool(reason or lacks_image))
        if reason and not step.conflict():
            level = logging.WARNING if reason == OTHER_GRID else logging.INFO
            LOGGER.log(level, "%s is outdated, and is made again: %s.", earlier.title, reason)
        return step

    @property
    def has_run(self) -> bool:
        """Whether a new record is in its place now."""
        return Record.read(self.record.path) not in (None, self.earlier)

    def conflict(self) -> str | None:
        """Describe how the result in its place was made with other settings, if it was."""
        record = self.record
        # Without a record, any sidecar that is left of the result tells.
        paths = (record.path_of(output, ".json") for output in record.kind.outputs.values())
        left = (settings_in(s) for p in paths if "Sources" in (s := read_optional(p, quiet=True)))
        before = self.earlier.settings if self.earlier else next(left, record.settings)
        changes = differences(before, record.settings)
        return f"{record.path} was made with other settings: {changes}." if changes else None


def results_locked(output_dir: Path, sources: Iterable[Source]) -> AbstractContextManager[None]:
    """Lock the results of these inputs, and all others that might be given the same names."""
    stems = [plain_stem(source, None) for source in sources]
    names = {f"{stem.folder}/{without_grid(stem.prefix)}".casefold() for stem in stems}
    return locked(output_dir, names, shared={stem.unit for stem in stems})


def plan_steps(folder: OutputFolder, inputs: Sequence[Input]) -> list[list[Step]]:
    """Return the steps of each input, in their order."""
    stems = assign_stems(folder, inputs)
    return [list(_steps_of(folder, own, stems[own.source.path])) for own in inputs]


def refuse_conflicts(conflicts: Iterable[str | None], remedy: str = "Add --overwrite") -> None:
    """Stop the job if there is any conflict."""
    if found := list(filter(None, conflicts)):
        others = f" So were {len(found) - 1} more." if len(found) > 1 else ""
        raise UsageError(
            f"{found[0]}{others}\n{remedy} to replace them, or use a new output folder."
        )


def dropped_inputs(folder: OutputFolder, step: Step, uris: Iterable[str]) -> str | None:
    """Describe the inputs of a group's earlier step that are still there and not among `uris`."""
    chosen = {same for uri in uris for same in (uri, *folder.links.synonyms(uri))}
    before = step.earlier.sidecar["Sources"] if step.earlier else ()
    dropped = [uri for uri in before if uri not in chosen and folder.links.present(uri)]
    what = "maps" if step.record.kind is GROUP_TEST else "runs"
    text = f"{step.record.path} was made with {len(dropped)} {what} that are not selected"
    return f"{text}: {dropped[0]}." if dropped else None


def planned_record(
    folder: OutputFolder, own: Input, stem: Stem, recorded: dict[str, Any], maps: Path | None = None
) -> Record:
    """Return the record of a step with these settings. `maps` are an earlier step's, to fit."""
    # A setting's file is an input only of the steps that record that setting.
    unread = FILE_SETTINGS.keys() - recorded.keys()
    fields = {key: {r: by[r] for r in by if r not in unread} for key, by in own.fields.items()}
    source, uris = own.source, fields["Inputs"]
    recorded = recorded | {r: uris[r] for r in URI_SETTINGS if r in recorded and r in uris}
    is_fit = "Model" in recorded
    # What the input's own files say. A sink may have been given the fit of another file.
    is_own = is_fit and not (maps or own.settings.reads_runs)
    stated = is_own and assumed_statistic(own.stats, recorded["Model"])
    content = {
        "Source": own.uri,
        "Entities": source.name.entities,
        "Suffix": source.name.suffix,
        "Prefix": stem.prefix,
        "Words": list(stem.words),
        "Settings": recorded,
        **fields,
        "SourceStatistic": stated or None,
    }
    sidecar = {
        "Sources": sources_of(uris, own_uri(folder.root, maps) if maps else None),
        **own.metadata_at(own.settings.resolution if is_fit else None),
        "Resolution": None,  # The publisher reads it from the images.
        **recorded,
        **{key: fact for key, fact in own.facts.items() if is_fit or key in RUN_FACTS},
    }
    record = Record.of(folder.root / stem.folder / stem.prefix, sidecar | {KEY: content})
    return replace(record, path=record.path_of([*record.kind.outputs.values()][-1], ".json"))


def shared_settings(own: Input) -> dict[str, Any]:
    """Return what every fit of an input records beside the settings of the fit itself."""
    # The user chose a plain file's mask, so another one is another setting.
    has_chosen_mask = own.source.plain is not None and own.source.mask
    chosen = own.settings.recorded(Stage.RESAMPLING) | ({"Mask": None} if has_chosen_mask else {})
    return chosen | making_settings(own.settings)


def making_settings(settings: Settings) -> dict[str, Any]:
    """Return what is recorded of how maps are made from runs; nothing if none are."""
    method = method_in(settings.recorded(*RUN_STAGES))
    return settings.recorded(*method.stages) if method else {}


def _steps_of(folder: OutputFolder, own: Input, stem: Stem) -> Iterator[Step]:
    maps, has_new_maps = own.source.path if is_group_result(folder, own.source) else None, False
    if making := making_settings(own.settings):
        record = planned_record(folder, own, stem_of_maps(folder, own, stem), making)
        yield (step := Step.planned(folder, own, own.settings, stem.unit, record))
        maps = record.path_of(record.kind.outputs["maps"], derived_extension(own.source))
        has_new_maps = step.is_due
    for model in own.settings.models:
        settings = replace(own.settings, models=(model,))
        recorded = recorded_fit(settings, own.stats) | shared_settings(own)
        record = planned_record(folder, own, stem, recorded, maps)
        step = Step.planned(folder, own, settings, stem.unit, record)
        yield replace(step, is_due=step.is_due or has_new_maps)
