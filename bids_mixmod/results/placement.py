"""Where one input's results go, and what their sidecars say of where they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..files import checksum
from ..inputs.sidecars import Sidecars
from ..inputs.source import Source
from .naming import Stem, assign_stems, plain_stem
from .outputs import FIT_OUTPUTS, REGRESSION_OUTPUTS, Output
from .root import register


@dataclass(frozen=True)
class Placement:
    """All that the sink needs to know, beyond the files themselves."""

    output_dir: Path
    stem: Stem
    source: Source
    uri: str
    sources: tuple[str, ...]  #: BIDS URIs of all that was read
    settings: dict[str, Any]  #: beyond the fit's own
    metadata: dict[str, Any]
    checksums: dict[str, str]  #: of the inputs, by role

    @property
    def folder(self) -> Path:
        """Of all its files."""
        return self.output_dir / self.stem.folder

    def path(self, output: Output, model: str | None, extension: str) -> Path:
        """Return the path of one output. A dual regression has no model."""
        desc = "+".join([*self.stem.words, *([model] if model else [])])
        return self.folder / (
            output.name.format(P=self.stem.prefix, D=desc or "dualreg") + extension
        )

    def record_path(self, model: str | None) -> Path:
        """Return the sidecar whose presence says that the result is finished."""
        last = FIT_OUTPUTS["metrics"] if model else REGRESSION_OUTPUTS["maps"]
        return self.path(last, model, ".json")


def place(
    output_dir: Path,
    sources: Sequence[Source],
    resolutions: Sequence[float | None],
    group_maps: Source | None = None,
) -> list[Placement]:
    """Register the sources' datasets in `output_dir`, and give each source a stem of its own."""
    wanted = [plain_stem(*pair) for pair in zip(sources, resolutions, strict=True)]
    read = [[s for s in (one, one.mask, one.confounds, group_maps) if s] for one in sources]
    datasets = dict.fromkeys(file.dataset for files in read for file in files)
    # BIDS has no surface segmentations yet. Those with hemi- or den- are ignored as a kind.
    ignore = [
        "*_" + stem.prefix.partition("_")[2] + "_*desc-*"
        for source, stem in zip(sources, wanted, strict=True)
        if source.name.is_surface
        and stem.folder
        and not {"hemi", "den"} & set(source.name.entities)
    ]
    links = register(output_dir, datasets, ignore, may_move=all(s.plain is None for s in sources))
    uris = [[f"bids:{links[f.dataset]}:{f.relative.as_posix()}" for f in files] for files in read]
    stems = assign_stems(output_dir, sources, [own[0] for own in uris], wanted)
    sidecars = Sidecars()
    return [
        Placement(
            output_dir,
            stem,
            source,
            own[0],
            tuple(own),
            {"VoxelSize": "native" if resolution is None else resolution},
            source.metadata(sidecars),
            {},
        )
        for source, resolution, stem, own in zip(sources, resolutions, stems, uris, strict=True)
    ]


def with_checksums(placement: Placement, files: Mapping[str, Sequence[Path]]) -> Placement:
    """Note the content of the inputs, so that a rerun can tell whether it has changed."""
    checksums = {role: "+".join(map(checksum, paths)) for role, paths in files.items() if paths}
    return replace(placement, checksums=checksums)
