"""Giving each input a place in the output that no other input has.

A name has a prefix and a `desc`. The prefix has the input's BIDS entities and any new `res-`. Its
space is spelt as in the input, and a missing task becomes `task-unknown`. For a plain file the
prefix is the file's name, after that of its FSL folder. The `desc` joins the input's own `desc`,
the values of its other entities, and the model.

Where two inputs would share a name, the `desc` gains their pipeline or the folders that differ, so
`s07/run.feat` gives `run_zstat1_desc-s07+bgim`. A result keeps its first name, so an input that was
fitted before its namesake came has no such word.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple, TypeAlias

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
_Key: TypeAlias = tuple[str, ...]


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
    def key(self) -> _Key:
        """A value that is equal for stems whose file names clash, in any letter case."""
        return self.folder.casefold(), self.prefix.casefold(), "+".join(self.words).casefold()


class Holder(NamedTuple):
    """An input, with the stem that its results have or want."""

    source: Source
    stem: Stem


def target_resolution(name: Name, resolution: float | None, is_given: bool = True) -> float | None:
    """Return what --resolution means for an input: None where it keeps its own grid.

    Unless the option `is_given`, only the default templates are resampled.
    """
    templates = TEMPLATES if is_given else DEFAULT_TEMPLATES
    if name.is_surface or name.space.name not in templates:
        return None
    return resolution


def resolution_label(resolution: float, space: str | None = None) -> str:
    """Return the value of `res-`, such as `3mm`, or `2` where that is TemplateFlow's index too."""
    unit = "" if matches_res_index(space, resolution) else "mm"
    return f"{resolution:g}{unit}".replace(".", "p")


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
    if source.plain:
        return _stem_of_plain_file(source, entities if resolution else None)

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


def _stem_of_plain_file(source: Source, resampled: dict[str, str] | None) -> Stem:
    """Return the stem of a file without a BIDS name. `resampled` has the entities of a new grid."""
    prefix = re.sub(r"[^\w+.-]", "", str(source.plain)).lstrip(".-")[:120] or "map"
    if resampled:
        grid = [f"{key}-{resampled[key]}" for key in ("space", "cohort", "res") if key in resampled]
        prefix = "_".join([without_grid(prefix), *grid])
    return Stem("", prefix, (source.method,) if source.method else ())


def unique_stems(
    sources: Sequence[Source], wanted: Sequence[Stem], holders: Sequence[Holder]
) -> list[Stem]:
    """Return a unique stem for each new input, starting from the `wanted` one.

    Where two would share a stem, or an earlier result holds it, add a word that tells them apart.
    """
    namesakes = defaultdict(list)
    for index, stem in enumerate(wanted):
        namesakes[stem.key].append(index)
    taken = {holder.stem.key for holder in holders} | namesakes.keys()
    rivals = _rivals_by_key(holders)

    stems = list(wanted)
    for key, indices in namesakes.items():
        if len(indices) == 1 and not rivals[key]:
            continue
        newcomers = [Holder(sources[index], wanted[index]) for index in indices]
        marked = _marked_stems(newcomers, list(rivals[key].values()), taken)
        for index, stem in zip(indices, marked, strict=True):
            stems[index] = stem
            taken.add(stem.key)
    return stems


def _rivals_by_key(holders: Sequence[Holder]) -> dict[_Key, dict[Path, Source]]:
    """Return the inputs of earlier results, by the stem that each has or had wanted."""
    rivals: dict[_Key, dict[Path, Source]] = defaultdict(dict)
    for source, stem in holders:
        words = plain_stem(source, None).words
        if stem.words[: len(words)] != words:
            words = ()
        for key in (stem.key, stem._replace(words=words).key):
            rivals[key][source.path] = source
    return rivals


def _marked_stems(
    newcomers: Sequence[Holder], rivals: Sequence[Source], taken: set[_Key]
) -> list[Stem]:
    """Add to each newcomer's stem the plainest word that tells it from all its namesakes."""
    sources = [newcomer.source for newcomer in newcomers]
    for all_marks in _ways_to_mark([*sources, *rivals]):
        marks = all_marks[: len(sources)]
        marks_of_rivals = {mark.casefold() for mark in all_marks[len(sources) :]}
        stems = [
            stem._replace(words=(*stem.words, mark))
            for (_, stem), mark in zip(newcomers, marks, strict=True)
        ]
        are_usable = all(0 < len(mark.encode()) <= _LONGEST_MARK for mark in marks)
        are_telling = marks_of_rivals.isdisjoint(mark.casefold() for mark in marks)
        are_free = len({stem.key for stem in stems} - taken) == len(stems)
        if are_usable and are_telling and are_free:
            break
    return stems


def _ways_to_mark(sources: Sequence[Source]) -> Iterator[list[str]]:
    """Yield ways to tell sources apart, each with a word for every source; the plainest first.

    The last ways are codes, of which there is no end.
    """
    folders_of_each = _differing_folders([source.path for source in sources])
    if sources[0].plain is not None:
        # These names need not follow BIDS, and keep their letters in any script.
        yield ["+".join(map(_letters_and_digits, folders)) for folders in folders_of_each]
    for way in _WAYS:
        yield [label(way(source)) for source in sources]
    yield ["+".join(map(label, folders)) for folders in folders_of_each]
    for attempt in count():
        yield [digest([str(source.relative), k, attempt]) for k, source in enumerate(sources)]


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


def _differing_folders(paths: Sequence[Path]) -> list[list[str]]:
    """Return for each path the names of the nearest folders that tell the paths apart."""
    marks: list[tuple[str, ...]] = [()] * len(paths)
    nearest_first = [path.parts[-2:0:-1] for path in paths]
    for names in zip_longest(*nearest_first, fillvalue=""):
        longer = [(name, *mark) for name, mark in zip(names, marks, strict=True)]
        if len(set(longer)) > len(set(marks)):
            marks = longer
    return [list(filter(None, mark)) or ["top"] for mark in marks]


#: What may tell two inputs apart, the most telling first.
_WAYS: tuple[Callable[[Source], str], ...] = (
    lambda source: source.dataset.name,
    lambda source: "".join(source.unusual_folders) or "top",
    lambda source: f"res{source.name.entities.get('res', 'native')}",
    lambda source: f"thresh{source.name.entities.get('thresh', '')}",
    lambda source: source.name.entities.get("desc", "plain"),
    lambda source: source.name.suffix,
    lambda source: source.name.extension,
)
