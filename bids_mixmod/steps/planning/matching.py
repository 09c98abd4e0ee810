"""Matching a command's inputs with their earlier results, which keep their names."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ...derivatives.comparison import URI_SETTINGS
from ...derivatives.folder import OutputFolder
from ...derivatives.naming import Holder, Stem, plain_stem, unique_stems
from ...derivatives.publish import amend_sidecars
from ...derivatives.record import Record, sources_of
from ...derivatives.root import GROUP
from ...derivatives.uris import split_uri
from ...extensions import split_extension
from ...files import identity
from ...inputs.source import COPIED_METADATA, Source
from ...products import FIT, GROUP_TEST, method_word
from .inputs import Input, is_group_result


def assign_stems(folder: OutputFolder, inputs: Sequence[Input]) -> dict[Path, Stem]:
    """Return by its path the stem of each input's fits: its earlier one, or a new one.

    The sidecars of the earlier results learn where their inputs are now.
    """
    by_place = defaultdict(list)
    for each in inputs:
        stem = _wanted_stem(folder, each)
        by_place[stem.place].append((each, stem))
    stems: dict[Path, Stem] = {}
    for place, wanted in by_place.items():
        stems |= _stems_in(folder, place, wanted)
    return stems


def stem_of_maps(folder: OutputFolder, run: Input, stem_of_fit: Stem) -> Stem:
    """Return the stem of the maps that are made from a run: their earlier one, if they have one."""
    uris = folder.links.synonyms(run.uri)
    for record in folder.records_in(stem_of_fit.place).values():
        if record.kind != FIT and record.source in uris and record.words == stem_of_fit.words:
            return stem_of_fit._replace(prefix=record.prefix)
    return stem_of_fit._replace(prefix=plain_stem(run.source, None).prefix)


def _wanted_stem(folder: OutputFolder, new: Input) -> Stem:
    """Return the stem that follows from an input's name. A test's maps keep theirs."""
    source = new.source
    stem = plain_stem(source, new.settings.resolution)
    if not is_group_result(folder, source):
        return stem
    test = folder.maker_of(source.path)
    if test and test.kind == GROUP_TEST:
        return Stem(GROUP, test.prefix, ("+".join(test.words), "z"))
    return stem._replace(folder=GROUP)


def _stems_in(
    folder: OutputFolder, place: str, wanted: Sequence[tuple[Input, Stem]]
) -> dict[Path, Stem]:
    """Return the stems of the inputs whose results lie in one place."""
    records = [record for record in folder.records_in(place).values() if not record.pools_inputs]
    holders = [_holder(folder, record) for record in records if record.kind == FIT]
    earlier_of_each = _earlier_results(folder, records, [each for each, _ in wanted])

    stems, newcomers, new_stems = {}, [], []
    for (each, stem), earlier in zip(wanted, earlier_of_each, strict=True):
        source = each.source
        same_method = [
            record for record in earlier if method_word(record.settings) == source.method
        ]
        fit = _fit_to_follow(same_method, each, stem)
        if fit:
            stems[source.path] = Stem(stem.folder, fit.prefix, fit.words)
        else:
            # The word that tells a plain file apart holds at every resolution.
            words = same_method[0].words if same_method and source.plain else stem.words
            newcomers.append(source)
            new_stems.append(stem._replace(words=words))
        were_updated = [_update_sidecars(record, each) for record in earlier]
        if any(were_updated):
            folder.refresh(place)
    for source, stem in zip(newcomers, unique_stems(newcomers, new_stems, holders), strict=True):
        stems[source.path] = stem
    return stems


def _earlier_results(
    folder: OutputFolder, records: Sequence[Record], inputs: Sequence[Input]
) -> list[list[Record]]:
    """Return the records of each input: those of its file, or of the file that it used to be."""
    present, gone = defaultdict(list), defaultdict(list)
    for record in records:
        path = folder.links.present(record.source)
        if path:
            present[_file_key(path)].append(record)
        else:
            gone[record.source].append(record)
    found = [present.get(_file_key(each.source.path), []) for each in inputs]

    # Among equal files, those that have kept their names choose first.
    for is_same_file in _WAYS_TO_BE_THE_SAME:
        for index, each in enumerate(inputs):
            if found[index]:
                continue
            for uri, candidates in gone.items():
                if any(is_same_file(folder, record, each) for record in candidates):
                    found[index] = gone.pop(uri)
                    break
    return found


def _file_key(path: Path) -> tuple[object, str]:
    """Identify a file by its folder and its name: git-annex keeps one file for equal content."""
    return identity(path.parent), path.name


def _was_converted(folder: OutputFolder, record: Record, new: Input) -> bool:
    """Tell whether an input is the recorded volume in another format, as after gzip."""
    source, before = new.source, split_uri(record.source)[1]
    return (
        not (source.name.is_surface or record.name.is_surface)
        and folder.links.dataset_of(record.source) == folder.links.name_at(source.dataset)
        and before.parent.parts == source.relative.parent.parts
        and split_extension(before.name)[0] == split_extension(source.path.name)[0]
    )


def _was_moved(_: OutputFolder, record: Record, new: Input) -> bool:
    """Tell whether an input is the recorded file, under its name in another folder."""
    return (
        _has_same_content(record, new)
        and split_uri(record.source)[1].name == new.source.path.name
        and record.name.entities == new.source.name.entities
    )


def _was_renamed(_: OutputFolder, record: Record, new: Input) -> bool:
    """Tell whether a plain file is the recorded one, under another name.

    A BIDS name says what a map is, so under another name it is another input.
    """
    is_plain = bool(new.source.plain) and "sub" not in record.name.entities
    return is_plain and _has_same_content(record, new)


_WAYS_TO_BE_THE_SAME: Sequence[Callable[[OutputFolder, Record, Input], bool]] = (
    _was_converted,
    _was_moved,
    _was_renamed,
)


def _has_same_content(record: Record, new: Input) -> bool:
    return record.checksums["Source"] == new.files.checksums.get("Source")


def _holder(folder: OutputFolder, record: Record) -> Holder:
    """Return the input of an earlier fit, with the stem that it holds."""
    name, relative = split_uri(record.source)
    dataset = folder.links.last_seen(name)
    source = Source(dataset / relative, dataset, record.name, method=method_word(record.settings))
    inside = "/".join(record.path.parent.relative_to(folder.root).parts)
    return Holder(source, Stem(inside, record.prefix, record.words))


def _fit_to_follow(records: Sequence[Record], new: Input, wanted: Stem) -> Record | None:
    """Return the earlier fit of an input whose name a new one takes, if there is one."""
    source, resolution = new.source, new.settings.resolution
    fits = [record for record in records if record.kind == FIT]
    on_grid = [fit for fit in fits if fit.resolution == resolution]

    candidates = [fit for fit in fits if fit.prefix == wanted.prefix]
    if not candidates:  # Version 0.1 had the cohort in `desc`, and so another prefix.
        candidates = [fit for fit in on_grid if fit.name == source.name]
    if not candidates and source.plain:
        # Its name, or its folder's, may have changed. Only FSL's files have no suffix.
        candidates = [
            fit
            for fit in on_grid
            if bool(fit.name.suffix) == bool(source.name.suffix)
            if resolution is None or fit.name.space == source.name.space
        ]

    def rank(fit: Record) -> tuple[bool, int]:
        return fit.checksums != new.files.checksums, len(fit.words)

    return min(candidates, key=rank, default=None)


def _update_sidecars(record: Record, new: Input) -> bool:
    """Write where a result's inputs are now, and their metadata. Tell whether anything changed."""
    uris = dict(record.uris)
    for role in uris:
        if role == "Source" or record.checksums[role] == new.files.checksums.get(role):
            uris[role] = new.files.uris[role]
    settings = {
        role: uris[role] for role in URI_SETTINGS if role in record.settings and role in uris
    }
    fields = {"Source": new.uri, "Settings": record.settings | settings}
    metadata: dict[str, Any] = settings | {"Sources": sources_of(uris, record.derived_uri)}
    dropped: set[str] = set()
    if record.format_version > 1:  # Format 1 stays as it is in all else.
        fields["Inputs"] = uris
        metadata |= new.metadata_at(record.resolution)
        dropped = COPIED_METADATA.keys() - metadata.keys()

    def updated(sidecar: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in sidecar.items() if key not in dropped} | metadata

    return amend_sidecars(record, updated, fields)
