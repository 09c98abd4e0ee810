"""What the outputs of a test are called, beside the test's own name and direction."""

from dataclasses import replace

from ..inputs.source import Source
from ..names import PREFIX, Name, label, same_value
from .design import SESSION
from .directions import joined, level_words, name_word
from .map_sets import MapSet
from .participant_file import REPEATS
from .path_ids import telling_part, without_entities, words_of

_LONGEST_LABEL, _LONGEST_WORDS = 40, 60


def name_template(maps: MapSet) -> Source:
    """Return a source with the name that the files of a set share.

    For plain files, its `plain` is the whole start of the outputs' names.
    """
    first = maps.files[0].source
    passed_over = "sub", "stat", "test", PREFIX, *REPEATS
    entities = {
        key: value
        for key, value in first.name.without(*passed_over).items()
        if all(_has(file.source.name, key, value, first.name) for file in maps.files)
    }
    if maps.difference and maps.difference.key == "task":
        entities["task"] = "+".join(map(name_word, maps.difference[1:]))
    if first.plain is None:
        if first.name.entities.get(PREFIX) in maps.marks:
            entities[PREFIX] = first.name.entities[PREFIX]
        return replace(first, name=Name(entities, first.name.suffix, first.name.extension))

    entities = {key: label(value)[:_LONGEST_LABEL] for key, value in entities.items()}
    pairs = [f"{key}-{value}" for key, value in entities.items() if key != "desc"]
    start = "_".join([*_shared_words(maps, entities), *pairs]) or "group"
    return replace(first, name=Name(entities, "statmap", first.name.extension), plain=start)


def difference_words(maps: MapSet, test: str) -> tuple[str, ...]:
    """Return the word for --difference in `desc`, such as `sessionPostMinusPre`, if it is given."""
    if not maps.difference or test == SESSION:
        return ()
    first, second = level_words(maps.difference[1:])
    return (joined(maps.difference.entity, first, "minus", second),)


def _has(name: Name, key: str, value: str, first: Name) -> bool:
    """Tell whether a name has an entity of the `first` name, however it spells that."""
    if key in ("space", "cohort"):
        return name.space == first.space
    other = name.entities.get(key, "")
    return same_value(other, value) if key == "res" else other == value


def _shared_words(maps: MapSet, entities: dict[str, str]) -> list[str]:
    """Return the marks of an analysis, and the words that all its files without BIDS names have."""
    words = list(maps.marks)
    sources = [file.source for file in maps.files]
    if not any("sub" in source.name.entities for source in sources):
        stems = [telling_part(source.path, source.dataset).rpartition("/")[2] for source in sources]
        of_each = [words_of(without_entities(stem, REPEATS)) for stem in dict.fromkeys(stems)]
        words += [word for word in of_each[0] if all(word in others for others in of_each)]
    said = {word for key, value in entities.items() for word in words_of(f"{key}-{value}")}
    text = "_".join(name_word(word) for word in dict.fromkeys(words) if word not in said)
    return [text[:_LONGEST_WORDS].rstrip("_")] if text else []
