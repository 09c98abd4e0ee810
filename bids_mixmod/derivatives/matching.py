"""Matching a job's inputs with their earlier results, which keep their names."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..extensions import split_extension
from ..files import identity, read_json, write_json
from ..inputs.source import COPIED_METADATA, Source
from .comparison import URI_SETTINGS
from .folder import OutputFolder
from .inputs import Input, is_group_result
from .naming import Holder, Stem, group_stem, plain_stem, unique_stems
from .records import KEY, Record, damaged_files, sources_of, split_uri


def assign_stems(folder: OutputFolder, inputs: Sequence[Input]) -> dict[Path, Stem]:
    """Return by its path the stem of each input's results: its earlier one, or a new one.

    The sidecars of the earlier results learn where their inputs are now.
    """
    stems, units = {}, defaultdict(list)
    for own in inputs:
        stem_of = group_stem if is_group_result(folder, own.source) else plain_stem
        stems[own.source.path] = stem = stem_of(own.source, own.settings.resolution)
        units[stem.unit].append(own)
    for unit, members in units.items():
        records, new = list(folder.records(unit).values()), []
        holders = [_holder(folder, record) for record in records if record.model]
        for own, earlier in zip(members, _earlier_results(folder, records, members), strict=True):
            source, wanted = own.source, stems[own.source.path]
            alike = [record for record in earlier if record.method == source.method]
            if held := _at_this_resolution(alike, own, wanted):
                stems[source.path] = Stem(wanted.folder, held.prefix, held.words)
            else:
                new.append(source)
                if (
                    alike and source.plain
                ):  # The word that tells it apart holds at every resolution.
                    stems[source.path] = wanted._replace(words=alike[0].words)
            if sum(_update_sidecars(record, own) for record in earlier):
                folder.refresh(unit)
        named = unique_stems(new, [stems[source.path] for source in new], holders)
        stems |= {source.path: stem for source, stem in zip(new, named, strict=True)}
    return stems


def stem_of_maps(folder: OutputFolder, own: Input, of_fit: Stem) -> Stem:
    """Return the stem of the maps that are made from a run: their earlier one, if they have one."""
    uris = folder.links.synonyms(own.uri)
    earlier = (
        record.prefix
        for record in folder.records(of_fit.unit).values()
        if not record.model and record.source in uris and record.words == of_fit.words
    )
    return of_fit._replace(prefix=next(earlier, plain_stem(own.source, None).prefix))


def _earlier_results(
    folder: OutputFolder, records: Sequence[Record], inputs: Sequence[Input]
) -> list[list[Record]]:
    """Return the records of each input: those of its file, or of the file that it used to be."""
    present, gone = defaultdict(list), defaultdict(list)
    for record in records:
        if path := folder.links.present(record.source):
            # Not the file's own identity: git-annex keeps one file for all equal content.
            present[identity(path.parent), path.name].append(record)
        else:
            gone[record.source].append(record)
    paths = [own.source.path for own in inputs]
    found = [present.get((identity(path.parent), path.name), []) for path in paths]
    # Among equal files, those that have kept their names choose first.
    for way in ("converted", "moved", "renamed"):
        for index in (index for index in range(len(inputs)) if not found[index]):
            fitting = (
                u for u in gone if any(_ways(folder, r, inputs[index])[way] for r in gone[u])
            )
            found[index] = gone.pop(next(fitting, ""), [])
    return found


def _ways(folder: OutputFolder, record: Record, own: Input) -> dict[str, bool]:
    """Tell in which ways an input may be the file that a record was made from."""
    source, before = own.source, split_uri(record.source)[1]
    is_equal = record.checksums["Source"] == own.fields["Checksums"].get("Source")
    stems = {
        (path.parent.parts, split_extension(path.name)[0]) for path in (before, source.relative)
    }
    is_beside = folder.links.dataset_of(record.source) == folder.links.name_at(source.dataset)
    are_volumes = not (source.name.is_surface or record.name.is_surface)
    is_namesake = before.name == source.path.name and record.name.entities == source.name.entities
    return {
        "converted": are_volumes and is_beside and len(stems) == 1,  # As by gzip.
        "moved": is_equal and is_namesake,
        # A BIDS name says what a map is, so under another it is another input.
        "renamed": is_equal and bool(source.plain) and "sub" not in record.name.entities,
    }


def _holder(folder: OutputFolder, record: Record) -> Holder:
    name, relative = split_uri(record.source)
    dataset = folder.links.last_seen(name)
    inside = "/".join(record.path.parent.relative_to(folder.root).parts)
    source = Source(dataset / relative, dataset, record.name, method=record.method)
    return Holder(source, Stem(inside, record.prefix, record.words))


def _at_this_resolution(records: Sequence[Record], own: Input, wanted: Stem) -> Record | None:
    """Return the earlier fit of an input whose name a new one takes, if there is one."""
    source, resolution = own.source, own.settings.resolution
    fits = [record for record in records if record.model]
    on_grid = [record for record in fits if record.resolution == resolution]
    # A plain file's name, or its folder's, may have changed. Only FSL's files have no suffix.
    renamed = [
        record
        for record in on_grid
        if source.plain and bool(record.name.suffix) == bool(source.name.suffix)
        if resolution is None or record.name.space == source.name.space
    ]
    # Version 0.1 had the cohort in `desc`, and so another prefix.
    same = [record for record in fits if record.prefix == wanted.prefix]
    same = same or [record for record in on_grid if record.name == source.name] or renamed
    checksums = own.fields["Checksums"]
    return min(same, key=lambda r: (r.checksums != checksums, len(r.words)), default=None)


def _update_sidecars(record: Record, own: Input) -> bool:
    """Write where a result's inputs are now, and their metadata. Tell whether anything changed."""
    uris, checksums = own.fields["Inputs"], own.fields["Checksums"]
    inputs = {
        role: uris[role]
        if role == "Source" or record.checksums[role] == checksums.get(role)
        else uri
        for role, uri in record.inputs.items()
    }
    chosen = {r: inputs[r] for r in URI_SETTINGS if r in record.settings and r in inputs}
    content = record.sidecar[KEY] | {"Source": own.uri, "Settings": record.settings | chosen}
    maps = record.sidecar["Sources"][0] if record.upstream else None
    changes: dict[str, Any] = chosen | {"Sources": sources_of(inputs, maps)}
    dropped: set[str] = set()
    if "Inputs" in content:  # Format 1 stays as it is in all else.
        content["Inputs"] = inputs
        changes |= own.metadata_at(record.resolution)
        dropped = COPIED_METADATA.keys() - changes.keys()

    def changed(sidecar: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in sidecar.items() if key not in dropped} | changes

    if changed(record.sidecar) | {KEY: content} == record.sidecar:
        return False
    content["Sizes"] = sizes = dict(content["Sizes"])
    for name in sizes.keys() - {*damaged_files(record.path, content), *content["Roles"].values()}:
        if (path := record.path.with_name(name)).suffix == ".json":
            write_json(path, changed(read_json(path)))
            sizes[name] = path.stat().st_size
    write_json(record.path, changed(record.sidecar) | {KEY: content})
    return True
