"""Where one input's results go, and what their sidecars say of where they came from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from .folder import OutputFolder, unit_of
from .matching import earlier_results
from .moved_datasets import InputFolders
from .naming import Holder, Stem, derived_extension, plain_stem, unique_stems
from .outputs import FIT_OUTPUTS, REGRESSION_OUTPUTS, Output
from .provenance import Origin, repoint
from .records import INPUT_ROLES, Attempt, Record, split_uri
from .root import GROUP


@dataclass(frozen=True)
class Placement:
    """All that the sink needs to know, beyond the files themselves."""

    output_dir: Path
    stem: Stem
    source: Source
    origin: Origin
    settings: dict[str, Any]  #: beyond the fit's own
    maps_uri: str | None = None  #: of the maps that are fitted, if they lie in the output
    statistic: str | None = None  #: what the source says, if another file was fitted
    facts: dict[str, Any] = field(default_factory=dict)  #: see `settings.FACTS`

    @property
    def unit(self) -> str:
        """The part of the output folder that it lies in."""
        return unit_of(self.stem.folder)

    @property
    def resolution(self) -> float | None:
        """None on the source's own grid."""
        return self.attempt({}).resolution

    def path(self, output: Output, model: str | None, extension: str) -> Path:
        """Return the path of one output. A derivation has no model."""
        desc = "+".join([*self.stem.words, *([model] if model else [])])
        name = output.name.format(P=self.stem.prefix, D=desc or "dualreg")
        return self.output_dir / self.stem.folder / f"{name}{extension}"

    @property
    def derived_maps(self) -> Path:
        """The z maps of a derivation in this place."""
        return self.path(REGRESSION_OUTPUTS["maps"], None, derived_extension(self.source))

    def record_path(self, model: str | None) -> Path:
        """Return the sidecar whose presence says that the result is finished."""
        last = FIT_OUTPUTS["metrics"] if model else REGRESSION_OUTPUTS["maps"]
        return self.path(last, model, ".json")

    def attempt(self, settings: Mapping[str, Any]) -> Attempt:
        """Return what is noted of a fit here with these settings, whatever comes of it."""
        return Attempt(
            {
                "Source": self.origin.uri,
                "Entities": self.source.name.entities,
                "Suffix": self.source.name.suffix,
                "Prefix": self.stem.prefix,
                "Words": list(self.stem.words),
                "Settings": {**settings, **self.settings},
                "Inputs": self.origin.inputs,
                "Checksums": self.origin.checksums,
            }
        )


def files_read(source: Source, group_maps: Source | None = None) -> dict[str, Source]:
    """Return the files that a source's results are made from, by role."""
    files = source, source.mask, source.confounds, group_maps
    return {role: file for role, file in zip(INPUT_ROLES, files, strict=True) if file}


def place(
    folder: OutputFolder,
    sources: Sequence[Source],
    resolutions: Sequence[float | None],
    group_maps: Source | None = None,
    study: Path | None = None,
) -> list[Placement]:
    """Connect the sources' datasets to the output, and give each source a stem of its own.

    A source keeps the stem of its earlier results, which learn where their inputs are now.
    """
    read = [files_read(source, group_maps) for source in sources]
    connect(folder, read, study)
    sidecars = Sidecars()
    placements, units = [], defaultdict(list)
    for source, resolution, files in zip(sources, resolutions, read, strict=True):
        stem, origin = plain_stem(source, resolution), Origin.of(folder, files, sidecars)
        stem = stem._replace(folder=GROUP) if _is_of_group(folder, source) else stem
        settings = {"VoxelSize": resolution or "native"}
        placements.append(Placement(folder.root, stem, source, origin, settings))
        units[placements[-1].unit].append(placements[-1])
    stems: dict[Path, Stem] = {}
    for unit, members in units.items():
        stems |= _stems_in(folder, unit, members)
    return [replace(wanted, stem=stems[wanted.source.path]) for wanted in placements]


def connect(folder: OutputFolder, read: Sequence[Mapping[str, Source]], study: Path | None) -> None:
    """Give each dataset of the `files_read` its name in the output."""
    datasets = dict.fromkeys(file.dataset for files in read for file in files.values())
    described = {
        f.dataset
        for files in read
        if files["Source"].plain is None and not _is_of_group(folder, files["Source"])
        for role, f in files.items()
        if role != "GroupMaps"
    }
    folder.connect(InputFolders(list(datasets), datasets.keys() - described, study), fitting=True)


def _is_of_group(folder: OutputFolder, source: Source) -> bool:
    """Tell whether a source is the group level's own ICA."""
    return source.plain is None and source.dataset == folder.root / GROUP


def derivation_stem(folder: OutputFolder, placement: Placement) -> Stem:
    """Return the stem of the derivation behind a fit: its earlier one, if it has one."""
    uris = folder.links.synonyms(placement.origin.uri)
    earlier = (
        record.prefix
        for record in folder.records(placement.unit).values()
        if not record.model and record.source in uris and record.words == placement.stem.words
    )
    return placement.stem._replace(prefix=next(earlier, plain_stem(placement.source, None).prefix))


def _stems_in(folder: OutputFolder, unit: str, members: Sequence[Placement]) -> dict[Path, Stem]:
    """Return the stem of each source in one unit, and update its earlier results' sidecars."""
    records = list(folder.records(unit).values())
    holders = [_holder(folder, record) for record in records if record.model]
    earlier = earlier_results(folder, records, [wanted.source for wanted in members])
    stems, newcomers, repointed = {}, [], 0
    for wanted, own in zip(members, earlier, strict=True):
        source, stem = wanted.source, wanted.stem
        alike = [record for record in own if record.decomposed == source.decomposed]
        if held := _held(alike, wanted):
            stem = held
        else:
            newcomers.append(source)
            if alike and source.plain:  # Its mark holds at every resolution.
                stem = stem._replace(words=alike[0].words)
        stems[source.path] = stem
        repointed += sum(repoint(record, wanted.origin) for record in own)
    if repointed:
        folder.refresh(unit)
    named = unique_stems(newcomers, [stems[source.path] for source in newcomers], holders)
    return stems | {source.path: stem for source, stem in zip(newcomers, named, strict=True)}


def _holder(folder: OutputFolder, record: Record) -> Holder:
    name, relative = split_uri(record.source)
    dataset = folder.links.last_seen(name)
    inside = "/".join(record.path.parent.relative_to(folder.root).parts)
    stem = Stem(inside, record.prefix, record.words)
    return Holder(
        Source(dataset / relative, dataset, record.name, decomposed=record.decomposed), stem
    )


def _held(records: Sequence[Record], wanted: Placement) -> Stem | None:
    """Return the stem that a source already has at this resolution."""
    source, resolution = wanted.source, wanted.resolution
    fits = [record for record in records if record.model]
    same = [record for record in fits if record.prefix == wanted.stem.prefix]
    # Version 0.1 had the cohort in `desc`, and so another prefix.
    same = same or [r for r in fits if r.name == source.name and r.resolution == resolution]
    if source.plain and not same:
        # Its name or its folder's has changed. Only in an FSL folder has a file no suffix.
        same = [
            record
            for record in fits
            if bool(record.name.suffix) == bool(source.name.suffix)
            and record.resolution == resolution
            and (resolution is None or record.name.space == source.name.space)
        ]
    if not same:
        return None
    best = min(same, key=lambda r: (r.checksums != wanted.origin.checksums, len(r.words)))
    return Stem(wanted.stem.folder, best.prefix, best.words)
