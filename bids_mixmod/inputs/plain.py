"""Inputs outside a BIDS dataset: map files, and the folders of FSL's programs."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Literal

from ..errors import UsageError
from ..extensions import header_and_data, split_extension
from ..names import Name
from ..spaces import Space
from .source import Source

#: What to take from an FSL folder: maps to fit, a participant's maps to test, or the BOLD run.
Content = Literal["statistics", "effects", "run"]


def plain_sources(
    paths: Sequence[Path], mask: Path | None, space: Space | None, wanted: Content = "statistics"
) -> list[Source]:
    """Return the inputs for files and FSL folders that were named on the command line.

    A folder gives what is `wanted` of it. `mask` replaces a folder's own mask, and `space` is the
    space that the user says the inputs are in.
    """
    sources: dict[Path, Source] = {}
    paths, mask = [_with_afni_ending(path) for path in paths], mask and _with_afni_ending(mask)
    for path in (*paths, *([mask] if mask else [])):
        if not path.exists() and not path.is_symlink():
            raise UsageError(f"{path} does not exist. Check the path.")
    readers = {"statistics": _maps_in_folder, "effects": _effects_in_folder, "run": _run_in_folder}
    in_folder = readers[wanted]
    for path in paths:
        for source in in_folder(path) if path.is_dir() else [plain_source(path)]:
            if mask is not None:
                source = replace(source, mask=plain_source(mask))
            if space is not None:
                source = _with_space(source, space)
            # Both halves of a pair are one image.
            sources[header_and_data(source.path)[0]] = source
    return list(sources.values())


def plain_source(path: Path) -> Source:
    """Return the input for a single file. Its outputs get BIDS names if it has one itself."""
    name = Name.parse(Path(path.name))
    dataset = path.parent.parent if path.parent.name == "stats" else path.parent
    is_bids = "sub" in name.entities and name.suffix in ("components", "statmap", "bold")
    return Source(path, dataset, name, plain="" if is_bids else split_extension(path.name)[0])


def distinct_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Return each file's name, with as many parent folders as it takes to make that unique."""
    namesakes = defaultdict(set)
    for path in paths:
        namesakes[path.name].add(path)
    distinct: dict[Path, str] = {}
    for group in namesakes.values():
        depth = next(n for n in count(1) if len({path.parts[-n:] for path in group}) == len(group))
        distinct |= {path: str(Path(*path.parts[-depth:])) for path in group}
    return distinct


def _with_space(source: Source, space: Space) -> Source:
    """Return the source with `space` added to its name. Refuse a name that gives another."""
    named, entities = source.name.space, source.name.entities
    if "space" in entities and not space.agrees_with(named):
        raise UsageError(
            f"{source.path} is named space-{named}, but --space is {space}. "
            "Nothing is warped between spaces: correct the option or the name."
        )
    added = {} if "space" in entities else {"space": str(space.name)}
    added |= {"cohort": space.cohort} if space.cohort and not named.cohort else {}
    return replace(source, name=replace(source.name, entities=entities | added))


def _with_afni_ending(path: Path) -> Path:
    """Add .HEAD to a path that exists only with it: AFNI's users name a dataset without."""
    head = Path(f"{str(path).removesuffix('.')}.HEAD")
    return head if not path.exists() and head.exists() else path


def _maps_in_folder(folder: Path) -> list[Source]:
    """Return the maps in a MELODIC, FEAT or dual_regression folder, each with its mask."""
    sources = []
    for part in (folder, *sorted(folder.glob("cope*.feat")), *sorted(folder.glob("*.ica"))):
        maps = _images(part / "stats", r"zstat\d+") or _images(part, r"melodic_IC|zstat\d+")
        # The fourth axis of dr_stage2_ic* is subjects, so those would be fitted twice.
        maps = maps or _images(part, r"dr_stage2_subject\d+_Z")
        maps = maps or _images(part, r"dr_stage2_subject\d+")
        mask = _mask_in(part, folder) or _mask_in(folder, folder)
        words = [path.stem if path.suffix else path.name for path in dict.fromkeys([folder, part])]
        for path in maps:
            plain = "_".join([*words, split_extension(path.name)[0]])
            sources.append(
                Source(path, folder, Name({}, "", split_extension(path.name)[1]), mask, plain=plain)
            )
        if maps and part == folder:
            break
    if not sources:
        raise UsageError(
            f"{folder} is no melodic, FEAT or dual_regression folder: it has no melodic_IC, "
            "stats/zstat* or dr_stage2_subject* image. Name the map files instead."
        )
    return sources


def _effects_in_folder(folder: Path) -> list[Source]:
    """Return the `cope` maps of a FEAT folder, in standard space if it has them there."""
    parts = [folder / "reg_standard", folder, *sorted(folder.glob("cope*.feat"))]
    sources = []
    for part in parts:
        mask = _mask_in(part, folder)
        paths = _images(part / "stats", r"cope\d+")
        sources += [replace(plain_source(path), mask=mask) for path in paths]
        if paths and part in parts[:2]:
            break
    if not sources:
        raise UsageError(
            f"{folder} is no FEAT folder: it has no stats/cope* image. Name the map files instead, "
            f"as in {folder.name}/con_0001.nii."
        )
    return sources


def _run_in_folder(folder: Path) -> list[Source]:
    runs = _images(folder, "filtered_func_data")
    if not runs:
        raise UsageError(
            f"{folder} has no filtered_func_data for --ica. Name the BOLD runs instead."
        )
    name = Name({}, "", split_extension(runs[0].name)[1])
    return [Source(runs[0], folder, name, _mask_in(folder, folder), plain=folder.stem)]


def _mask_in(part: Path, folder: Path) -> Source | None:
    """Return the mask in one `part` of an FSL folder, if it has one."""
    masks = _images(part, "mask")
    return Source.at(masks[0], folder) if masks else None


def _images(folder: Path, stem: str) -> list[Path]:
    pattern = re.compile(rf"({stem})\.(nii|hdr|dtseries\.nii|dscalar\.nii)(\.gz)?")
    return sorted(path for path in folder.glob("*") if pattern.fullmatch(path.name))
