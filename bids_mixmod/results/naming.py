"""Giving each input a place in the output that no other input has."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..inputs.names import label
from ..inputs.source import Source
from .records import fit_records
from .root import NO_SUBJECT

#: The entities that BIDS allows on our outputs, in its order. Others move into `desc`.
_KEPT = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"),
    *("hemi", "space", "chunk", "res", "den"),
)
_FORMS = {"run": r"\d+", "echo": r"\d+", "chunk": r"\d+", "part": "mag|phase|real|imag"}
#: fMRIPost-AROMA's `thresh` says nothing of its maps, which are unthresholded.
_SILENT = ("desc", "thresh")


class Stem(NamedTuple):
    """Where one input's outputs go. Their `desc` is these words and then the model."""

    folder: str
    prefix: str
    words: tuple[str, ...]

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for stems that give the same file names, also where case does not count."""
        return self.folder.casefold(), self.prefix.casefold(), "+".join(self.words).casefold()


def resolution_label(resolution: float) -> str:
    """Return the value of `res-`: bare where it is also TemplateFlow's index."""
    return f"{resolution:g}" if resolution in (1, 2) else f"{resolution:g}mm".replace(".", "p")


def plain_stem(source: Source, resolution: float | None) -> Stem:
    """Return the stem that follows from a source's name alone."""
    entities = dict(source.name.entities)
    if resolution is not None:
        entities["res"] = resolution_label(resolution)
    if source.plain:
        start = re.sub(r"[^\w+.-]", "", source.plain).lstrip(".-")[:120] or "map"
        if resolution is None:
            return Stem("", start, ())
        start = re.sub(r"_(res|space)-[^_]+", "", start)
        return Stem("", f"{start}_space-{entities['space']}_res-{entities['res']}", ())

    kept = {
        key: label(entities[key])
        for key in _KEPT
        if key in entities and re.fullmatch(_FORMS.get(key, ".+"), entities[key], re.ASCII)
    }
    kept.setdefault("task", "unknown")  # BIDS requires one.
    desc = "dualreg" if source.name.suffix == "bold" else entities.get("desc")
    others = [value for key, value in entities.items() if key not in (*kept, *_SILENT)]
    words = tuple(label(word) for word in (desc, *others) if word)
    prefix = "_".join(f"{key}-{kept[key]}" for key in _KEPT if key in kept)
    if source.plain is not None:
        return Stem("", prefix, words)
    if "sub" not in kept:
        return Stem(NO_SUBJECT, prefix, words)
    folders = [f"{key}-{kept[key]}" for key in ("sub", "ses") if key in kept]
    return Stem("/".join([*folders, "func"]), prefix, words)


def assign_stems(
    output_dir: Path, sources: Sequence[Source], uris: Sequence[str], wanted: Sequence[Stem]
) -> list[Stem]:
    """Make the `wanted` stems unique, among themselves and against earlier results.

    A source keeps the stem that it has in `output_dir`. Newcomers that would clash gain a word.
    """
    held: dict[tuple[str, str], Stem] = {}
    for folder in {stem.folder for stem in wanted}:
        for record in fit_records(output_dir / folder, nested=False):
            stem = Stem(folder, record.content["Prefix"], tuple(record.content["Words"]))
            held[record.source, stem.prefix] = stem
    taken = {stem.key for stem in held.values()}
    stems = [held.get((uri, stem.prefix), stem) for uri, stem in zip(uris, wanted, strict=True)]
    rivals = defaultdict(list)
    for index, (uri, stem) in enumerate(zip(uris, wanted, strict=True)):
        if (uri, stem.prefix) not in held:
            rivals[stem.key].append(index)
    clashes = [group for key, group in rivals.items() if len(group) > 1 or key in taken]
    taken |= set(rivals)
    for group in clashes:
        for mark in _MARKS:
            marks = [mark(sources[index], uris[index]) for index in group]
            marked = [
                stems[index]._replace(words=(*stems[index].words, label(word)))
                for index, word in zip(group, marks, strict=True)
            ]
            keys = {stem.key for stem in marked}
            if all(marks) and len(keys - taken) == len(group):
                break
        taken |= keys
        for index, stem in zip(group, marked, strict=True):
            stems[index] = stem
    return stems


def _own_folders(source: Source) -> str:
    parts = source.relative.parts[:-1]
    return "".join(p for p in parts if p != "func" and not p.startswith(("sub-", "ses-"))) or "top"


#: Ways to tell sources apart, the most readable first. The last always works.
_MARKS: tuple[Callable[[Source, str], str], ...] = (
    lambda source, uri: uri.split(":")[1],
    lambda source, uri: _own_folders(source),
    lambda source, uri: f"res{source.name.entities.get('res', 'native')}",
    lambda source, uri: f"thresh{source.name.entities.get('thresh', '')}",
    lambda source, uri: source.name.suffix,
    lambda source, uri: source.name.extension,
    lambda source, uri: hashlib.sha256(uri.encode(errors="surrogateescape")).hexdigest()[:12],
)
