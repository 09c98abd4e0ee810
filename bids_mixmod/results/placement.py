"""Where one input's results go, and what their sidecars say of where they came from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from .folder import OutputFolder, unit_of
from .naming import Holder, Stem, plain_stem, unique_stems
from .outputs import FIT_OUTPUTS, REGRESSION_OUTPUTS, Output
from .provenance import Origin, repoint
from .recognition import Given
from .records import INPUT_ROLES, Attempt, Record, split_uri
from .succession import earlier_results


@dataclass(frozen=True)
class Placement:
    """All that the sink needs to know, beyond the files themselves."""

    output_dir: Path
    stem: Stem
    source: Source
    origin: Origin
    settings: dict[str, Any]  #: beyond the fit's own
    maps_uri: str | None = None  #: of the dual regression's maps, if those are what is fitted
    statistic: str | None = None  #: what the source says, if another file was fitted

    @property
    def unit(self) -> str:
        """The part of the output folder that it lies in."""
        return unit_of(self.stem.folder)

    def path(self, output: Output, model: str | None, extension: str) -> Path:
        """Return the path of one output. A dual regression has no model."""
        desc = "+".join([*self.stem.words, *([model] if model else [])])
        name = output.name.format(P=self.stem.prefix, D=desc or "dualreg")
        return self.output_dir / self.stem.folder / f"{name}{extension}"

    def record_path(self, model: str | None) -> Path:
        """Return the sidecar whose presence says that the result is finished."""
        last = FIT_OUTPUTS["metrics"] if model else REGRESSION_OUTPUTS["maps"]
        return self.path(last, model, ".json")

    def attempt(self, settings: Mapping[str, Any]) -> Attempt:
        """Return what is noted of a fit here with these settings, whatever comes of it."""
        return Attempt(
            {
                "Source": self.origin.inputs["Source"],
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
    datasets = dict.fromkeys(file.dataset for files in read for file in files.values())
    described = {
        f.dataset
        for files in read
        if files["Source"].plain is None
        for role, f in files.items()
        if role != "GroupMaps"
    }
    folder.connect(Given(list(datasets), datasets.keys() - described, study), fitting=True)
    sidecars = Sidecars()
    origins = [Origin.of(folder, files, sidecars) for files in read]
    stems = [plain_stem(*pair) for pair in zip(sources, resolutions, strict=True)]
    units = defaultdict(list)
    for index, stem in enumerate(stems):
        units[unit_of(stem.folder)].append(index)
    for unit, members in units.items():
        records, new = list(folder.records(unit).values()), []
        holders = [_holder(folder, record) for record in records if record.model]
        earlier = earlier_results(folder, records, [sources[index] for index in members])
        for index, own in zip(members, earlier, strict=True):
            held = _held(own, sources[index], stems[index], resolutions[index], origins[index])
            if held is None:
                new.append(index)
                if own and sources[index].plain:  # Its mark holds at every resolution.
                    held = stems[index]._replace(words=tuple(own[0].content["Words"]))
            stems[index] = held or stems[index]
        if sum(
            repoint(r, origins[i]) for i, own in zip(members, earlier, strict=True) for r in own
        ):
            folder.refresh(unit)
        named = unique_stems([sources[i] for i in new], [stems[i] for i in new], holders)
        for index, stem in zip(new, named, strict=True):
            stems[index] = stem
    return [
        Placement(folder.root, stem, source, origin, {"VoxelSize": resolution or "native"})
        for source, resolution, stem, origin in zip(
            sources, resolutions, stems, origins, strict=True
        )
    ]


def _holder(folder: OutputFolder, record: Record) -> Holder:
    name, relative = split_uri(record.source)
    dataset = folder.links.last_seen(name)
    inside = "/".join(record.path.parent.relative_to(folder.root).parts)
    stem = Stem(inside, record.content["Prefix"], tuple(record.content["Words"]))
    return Holder(Source(dataset / relative, dataset, record.name), stem)


def _held(
    records: Sequence[Record],
    source: Source,
    wanted: Stem,
    resolution: float | None,
    origin: Origin,
) -> Stem | None:
    """Return the stem that a source already has at this resolution."""
    fits = [record for record in records if record.model]
    same = [record for record in fits if record.content["Prefix"] == wanted.prefix]
    if source.plain and not same:
        # Its name or its folder's has changed. Only in an FSL folder has a file no suffix.
        space = source.name.entities.get("space")
        same = [
            record
            for record in fits
            if bool(record.name.suffix) == bool(source.name.suffix)
            and record.resolution == resolution
            and (resolution is None or record.name.entities.get("space") == space)
        ]
    if not same:
        return None
    best = min(same, key=lambda r: (r.checksums != origin.checksums, len(r.content["Words"])))
    return Stem(wanted.folder, best.content["Prefix"], tuple(best.content["Words"]))
