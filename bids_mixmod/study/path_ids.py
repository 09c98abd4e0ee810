"""Finding in the paths of plain files whose they are, and of which run, session or contrast.

All paths here are text: relative to the folder that holds all files, and without an extension.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from ..errors import InputError
from ..extensions import split_extension
from ..inputs.participants import ID_PREFIXES
from ..names import loose_label

#: The words that give a number its meaning, by the entity that they stand for.
_NUMBERED = {
    "sub": "|".join(ID_PREFIXES),
    "run": "run",
    "ses": "session|sess|ses|visit",
    "contrast": "contrast|cope|con|beta|pe|spmt|zstat|tstat|ic",
}
_KEYS = {word: key for key, words in _NUMBERED.items() for word in words.split("|")}
_NUMBERED_WORD = re.compile(rf"(?i)(?<![^\W\d_])((?a:{'|'.join(_KEYS)}))[-_ ]?(\d+)")
_PARTICIPANT_WORD = re.compile(rf"(?i)({_NUMBERED['sub']}|s)-?\d+")
_CONTRAST_WORD = re.compile(rf"(?i)({_NUMBERED['contrast']})\d+")
_BIDS_ENTITY = re.compile(r"(?<![^\W_])(sub|ses|run|acq|dir|task|contrast)-([A-Za-z0-9+]+)")
#: Where an ID lies in a path: how many folders above the file, and after which word.
_Place = tuple[int, str]


def telling_part(path: Path, top: Path) -> str:
    """Return a file's path below a folder, as the other functions here take it.

    In a higher-level FEAT folder the contrast is that of `cope3.feat`, whatever the file is called.
    """
    text = split_extension(path.relative_to(top).as_posix())[0]
    return re.sub(r"(cope\d+)\.feat/stats/cope1$", r"\1", text)


def plain_label(label: str, key: str) -> str:
    """Return what is equal for all spellings of an entity's label, such as `3` and `con_0003`."""
    return loose_label(label, *_NUMBERED.get(key, key).split("|"))


def has_bids_subject(path: str) -> bool:
    """Tell whether a path names its participant as BIDS does."""
    return "sub" in dict(_BIDS_ENTITY.findall(path))


def words_of(path: str) -> list[str]:
    """Return the words of a path. A number stays with the word before it, as in `con0001`."""
    path = re.sub(r"mapflow/[^/]+", "", path)  # Nipype numbers these folders by itself.
    return re.findall(r"[^\W\d_]+\d*|\d+", _NUMBERED_WORD.sub(r"\1\2", path))


def entities_of(path: str) -> dict[str, str]:
    """Return a path's entities, be they as in BIDS or as in `run2.feat`. The last one counts."""
    entities = {_KEYS[word.lower()]: number for word, number in _NUMBERED_WORD.findall(path)}
    return entities | dict(_BIDS_ENTITY.findall(path))


def without_entities(path: str, keys: Collection[str]) -> str:
    """Return a path without its mentions of some entities."""
    path = _BIDS_ENTITY.sub(lambda match: "" if match[1] in keys else match[0], path)
    return _NUMBERED_WORD.sub(
        lambda match: "" if _KEYS[match[1].lower()] in keys else match[0], path
    )


def participants_in(paths: Sequence[str]) -> list[str]:
    """Return whose each path is, with no table to go by.

    That is the part of the paths that takes the most values, such as a folder. A run or a session
    is never a participant, and a contrast's number is only if no two files share it.
    """
    paths = [without_entities(path, ("run", "ses", "acq", "dir")) for path in paths]
    parts = [path.split("/") for path in paths]
    words = [re.findall(r"[^/_.\s]+", _NUMBERED_WORD.sub(r"\1\2", path)) for path in paths]
    if len(set(map(len, words))) == 1 and words[0]:
        parts = words
    depth = min(map(len, parts))
    columns = [[of_path[k] for of_path in parts] for k in (*range(depth), *range(-depth, 0))]

    def rank(column: list[str]) -> tuple[bool, bool, int]:
        count = len(set(column))
        if all(map(_PARTICIPANT_WORD.fullmatch, column)):
            return count > 1, True, count
        is_shared_contrast = count < len(column) and all(map(_CONTRAST_WORD.fullmatch, column))
        return count > 1 and not is_shared_contrast, False, count

    return [" ".join(name.strip("_-").split()) or "unnamed" for name in max(columns, key=rank)]


def ids_in(paths: Sequence[str], ids: Collection[str]) -> list[str | None]:
    """Return for each path the ID that it holds, or None. Refuse a path that leaves a doubt.

    Letter case, punctuation and leading zeros play no part. The paths hold other numbers too, so a
    bare number counts only at the place where the paths have the most IDs.
    """
    by_tokens = defaultdict(list)
    for text in ids:
        by_tokens[_tokens(text)].append(text)
    lengths = {len(tokens) for tokens in by_tokens if tokens}
    parts = [without_entities(path, ("run", "ses")).split("/") for path in paths]
    on_all = set.intersection(*map(set, parts))  # Such as con_0001, which is no ID con01.
    varying = [["" if part in on_all else part for part in of_path] for of_path in parts]
    candidates = [_candidates(of_path, by_tokens, lengths) for of_path in varying]
    ids_by_place = defaultdict(set)
    for of_path in candidates:
        for place, found in of_path:
            ids_by_place[place].update(found)

    chosen = []
    for path, of_path in zip(paths, candidates, strict=True):
        most = max((len(ids_by_place[place]) for place, _ in of_path), default=0)
        likely = [found for place, found in of_path if len(ids_by_place[place]) > most / 2]
        rivals = sorted({text for found in likely for text in found})
        exact = [text for text in rivals if re.search(rf"(?<!\d){re.escape(text)}(?!\d)", path)]
        if len(exact) == 1 and len(set(map(_tokens, rivals))) == 1:
            rivals = exact
        if len(rivals) > 1:
            raise InputError(
                f"the path {path} may be that of the ID {rivals[0]} or of {rivals[1]}. Give the "
                "table a column file with each map's path."
            )
        chosen.append(rivals[0] if rivals else None)
    return chosen


def _candidates(
    parts: Sequence[str], ids: dict[tuple[str, ...], list[str]], lengths: Collection[int]
) -> list[tuple[_Place, list[str]]]:
    """Return each place in a path's parts that has IDs or a number, with the IDs that are there."""
    found: list[tuple[_Place, list[str]]] = []
    for height, part in enumerate(reversed(parts)):
        tokens = tuple(loose_label(part).split())
        end_of_last = 0
        for start, token in enumerate(tokens):
            if start < end_of_last:
                continue
            # Of S1 and S1b, the longer counts.
            spans = [tokens[start : start + length] for length in sorted(lengths, reverse=True)]
            span = next(filter(ids.__contains__, spans), ())
            end_of_last = start + len(span)
            if token.isdecimal() and len(span) <= 1:
                before = tokens[start - 1] if start else ""
                found.append(((height, "" if before.isdecimal() else before), ids.get(span, [])))
            elif span:
                found.append(((0, "any text"), ids[span]))
    return found


def _tokens(text: str) -> tuple[str, ...]:
    return tuple(loose_label(text, *ID_PREFIXES).split())
