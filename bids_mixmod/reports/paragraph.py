"""Merging what is said of several results into one paragraph."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from ..errors import listed


class Ranged(NamedTuple):
    """A sentence with `{}` for a number that differs between results. It is given as a range."""

    text: str
    numbers: Sequence[float]

    def __str__(self) -> str:
        ends = sorted({min(self.numbers), max(self.numbers)})
        return self.text.format(" to ".join(f"{end:g}" for end in ends))


class Listed(NamedTuple):
    """A sentence with `{}` for a name that differs between results. All the names are listed."""

    text: str
    names: Sequence[str]

    def __str__(self) -> str:
        return self.text.format(listed(list(dict.fromkeys(self.names)), most=len(self.names)))


Sentence = str | Ranged | Listed


def paragraph(steps: Iterable[Sequence[Sequence[Sentence]]], names: Sequence[Sequence[str]]) -> str:
    """Return each sentence once. One that holds for only some results says for which.

    Each of the `steps` has the sentences of every result. `names` has for every result what it may
    be called by, such as its model or its task: the best first, and last a name of its own.
    """
    said = []
    for step in steps:
        for holders, group in groupby(_merged(step), key=lambda pair: pair[1]):
            sentences = [text for text, _ in group]
            if len(holders) < len(names):
                sentences = [joined(f"For {_named(holders, names)},", sentences)]
            said += sentences
    return " ".join(said)


def joined(lead: str, sentences: Iterable[Sentence]) -> str:
    """Return sentences as the clauses of one that starts with `lead`."""
    clauses = (text[0].lower() + text[1:].removesuffix(".") for text in map(str, sentences))
    return f"{lead} {'; '.join(clauses)}."


def _merged(step: Sequence[Sequence[Sentence]]) -> list[tuple[str, set[int]]]:
    """Return the distinct sentences in their order, each with the results that it holds for."""
    order: list[str] = []
    holders = defaultdict(set)
    merged: dict[str, Any] = {}
    for result, sentences in enumerate(step):
        place = len(order)
        for sentence in reversed(sentences):
            text = sentence if isinstance(sentence, str) else sentence.text
            if text not in order:
                order.insert(place, text)  # Before the sentence that follows it for this result.
                merged[text] = sentence
            elif not isinstance(sentence, str):
                merged[text] = type(sentence)(text, [*merged[text][1], *sentence[1]])
            place = order.index(text)
            holders[text].add(result)
    return [(str(merged[text]), holders[text]) for text in order]


def _named(results: set[int], names: Sequence[Sequence[str]]) -> str:
    """List a few names that together stand for these results, and for no other."""
    bearers = defaultdict(set)
    for result, own in enumerate(names):
        for name in own:
            bearers[name].add(result)
    chosen, left = [], set(results)
    while left:
        fitting = (name for name in names[min(left)] if bearers[name] <= results)
        chosen.append(max(fitting, key=lambda name: len(bearers[name] & left)))
        left -= bearers[chosen[-1]]
    return listed(chosen, most=len(chosen))
