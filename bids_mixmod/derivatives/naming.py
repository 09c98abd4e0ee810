"""Giving each input a place in the output that no other input has."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple

from ..files import digest
from ..images.templates import matches_res_index
from ..inputs.source import Source
from ..names import Name, label
from ..spaces import DEFAULT_TEMPLATES, TEMPLATES
from .root import NO_SUBJECT, TOP

#: The entities that BIDS allows on our outputs, in its order. Others move into `desc`.
_KEPT = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"),
    *("hemi", "space", "cohort", "chunk", "res", "den"),
)
_FORMS = {"run": r"\d+", "echo": r"\d+", "chunk": r"\d+", "part": "mag|phase|real|imag"}
#: fMRIPost-AROMA's `thresh` says nothing of its maps, which are unthresholded.
_SILENT = ("desc", "thresh")
_LONGEST_MARK = 60


class Stem(NamedTuple):
    """Where one input's outputs go. Their `desc` is these words and then the model."""

    folder: str
    prefix: str
    words: tuple[str, ...]

    @property
    def place(self) -> str:
        """The part of the output folder that it lies in, such as a participant's folder."""
        return self.folder.partition("/")[0] or TOP

    @property
    def key(self) -> tuple[str, ...]:
        """A value that is equal for stems whose file names clash, in any letter case."""
        return self.folder.casefold(), self.prefix.casefold(), "+".join(self.words).casefold()


class Holder(NamedTuple):
    """An earlier result's input, with the stem that it has."""

    source: Source
    stem: Stem


def target_resolution(name: Name, resolution: float | None, is_given: bool = True) -> float | None:
    """Return what --resolution means for an input: None where it keeps its own grid."""
    templates = TEMPLATES if is_given else DEFAULT_TEMPLATES
    return resolution if not name.is_surface and name.space.name in templates else None


def resolution_label(resolution: float, space: str | None = None) -> str:
    """Return the value of `res-`, such as `3mm`, or `2` where that is TemplateFlow's index too."""
    return f"{resolution:g}{'' if matches_res_index(space, resolution) else 'mm'}".replace(".", "p")


def derived_extension(run: Source) -> str:
    """Return the extension of the maps that are made from a BOLD run."""
    return ".dscalar.nii" if run.name.is_surface else ".nii.gz"


def without_grid(prefix: str) -> str:
    """Return the start of a file name without the entities that resampling may change."""
    return re.sub(r"_(res|space|cohort)-[^_]+", "", prefix)


def lock_names(sources: Iterable[Source]) -> tuple[set[str], set[str]]:
    """Return the names to lock for the results of some inputs: exclusive ones, and shared ones.

    They cover all other results that might be given the same file names.
    """
    stems = [plain_stem(source, None) for source in sources]
    results = {f"{stem.folder}/{without_grid(stem.prefix)}".casefold() for stem in stems}
    return results, {stem.place for stem in stems}


def plain_stem(source: Source, resolution: float | None) -> Stem:
    """Return the stem that follows from a source's name alone."""
    entities, space = dict(source.name.entities), source.name.space
    if space.cohort and ":" in entities.get("space", ""):
        entities |= {"space": str(space.name), "cohort": space.cohort}
    if resolution is not None:
        entities["res"] = resolution_label(resolution, space.name)
    method = (source.method,) if source.method else ()
    if source.plain:
        start = re.sub(r"[^\w+.-]", "", source.plain).lstrip(".-")[:120] or "map"
        if resolution is None:
            return Stem("", start, method)
        start = without_grid(start)
        grid = (f"{key}-{entities[key]}" for key in ("space", "cohort", "res") if key in entities)
        return Stem("", "_".join([start, *grid]), method)

    kept = {
        key: label(entities[key])
        for key in _KEPT
        if key in entities and re.fullmatch(_FORMS.get(key, ".+"), entities[key], re.ASCII)
    }
    kept.setdefault("task", "unknown")  # BIDS requires one.
    others = [value for key, value in entities.items() if key not in (*kept, *_SILENT)]
    words = tuple(label(word) for word in (source.desc_of_maps, *others) if word)
    prefix = "_".join(f"{key}-{kept[key]}" for key in _KEPT if key in kept)
    if source.plain is not None:
        return Stem("", prefix, words)
    if "sub" not in kept:
        return Stem(NO_SUBJECT, prefix, words)
    folders = [f"{key}-{kept[key]}" for key in ("sub", "ses") if key in kept]
    return Stem("/".join([*folders, "func"]), prefix, words)


def unique_stems(
    sources: Sequence[Source], wanted: Sequence[Stem], holders: Sequence[Holder]
) -> list[Stem]:
    """Return a unique stem for each new input, starting from the `wanted` one.

    Where two would share a stem, or an earlier result holds it, add a word that tells them apart.
    """
    taken = {holder.stem.key for holder in holders}
    rivals = defaultdict(list)
    for source, stem in holders:
        # Its stem may have gained a word too.
        words = plain_stem(source, None).words
        first = stem._replace(words=words if stem.words[: len(words)] == words else ())
        for key in {stem.key, first.key}:
            rivals[key].append(source)
    newcomers = defaultdict(list)
    for index, stem in enumerate(wanted):
        newcomers[stem.key].append(index)
    taken |= set(newcomers)
    stems = list(wanted)
    for key, group in newcomers.items():
        new = [sources[index] for index in group]
        others = list({source.path: source for source in rivals[key]}.values())
        if len(new) == 1 and not others:
            continue
        for marks in _ways_to_mark([*new, *others]):
            own, theirs = marks[: len(new)], {mark.casefold() for mark in marks[len(new) :]}
            marked = [
                wanted[i]._replace(words=(*wanted[i].words, m))
                for i, m in zip(group, own, strict=True)
            ]
            keys = {stem.key for stem in marked}
            telling = all(
                m.casefold() not in theirs and 0 < len(m.encode()) <= _LONGEST_MARK for m in own
            )
            if telling and len(keys - taken) == len(new):
                break
        taken |= keys
        for index, stem in zip(group, marked, strict=True):
            stems[index] = stem
    return stems


def _ways_to_mark(sources: Sequence[Source]) -> Iterator[list[str]]:
    """Yield ways to tell sources apart, each with a word for every source; the plainest first."""
    folders = _differing_folders([source.path for source in sources])
    if sources[0].plain is not None:
        # These names need not follow BIDS, and keep their letters in any script.
        yield ["+".join(re.sub(r"[\W_]", "", name) for name in own) for own in folders]
    for way in _WAYS:
        yield [label(way(source)) for source in sources]
    yield ["+".join(map(label, own)) for own in folders]
    for attempt in count():
        yield [digest([str(s.relative), place, attempt]) for place, s in enumerate(sources)]


def _differing_folders(paths: Sequence[Path]) -> list[list[str]]:
    """Return the names of the nearest folders that tell the paths apart."""
    marks: list[tuple[str, ...]] = [()] * len(paths)
    for names in zip_longest(*(path.parts[-2:0:-1] for path in paths), fillvalue=""):
        longer = [(name, *mark) for name, mark in zip(names, marks, strict=True)]
        if len(set(longer)) > len(set(marks)):
            marks = longer
    return [[name for name in mark if name] or ["top"] for mark in marks]


def _own_folders(source: Source) -> str:
    parts = source.relative.parts[:-1]
    return "".join(p for p in parts if p != "func" and not p.startswith(("sub-", "ses-"))) or "top"


_WAYS: tuple[Callable[[Source], str], ...] = (
    lambda source: source.dataset.name,
    _own_folders,
    lambda source: f"res{source.name.entities.get('res', 'native')}",
    lambda source: f"thresh{source.name.entities.get('thresh', '')}",
    lambda source: source.name.entities.get("desc", "plain"),
    lambda source: source.name.suffix,
    lambda source: source.name.extension,
)
