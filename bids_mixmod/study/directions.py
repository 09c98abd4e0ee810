"""Words for file names that keep what a test compares: signs, decimals and other scripts."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_LONGEST_LEVEL = 24
#: The marks that carry meaning and that a BIDS label cannot hold, each with its word.
_MARKS = (
    (r"(?<![^\s(<>=])[-−](?=\.?\d)", " neg "),
    (r"(?<=\d)[.,](?=\d)", "p"),
    (r"[-−]$", " neg"),
    (r"(?<=\d)\+$", " plus"),
    (r"\+$", " pos"),
    (r"\+", " plus "),
    (r"<=|≤", " to "),
    (r">=|≥", " from "),
    (r"<", " under "),
    (r">", " over "),
)


def name_word(text: str) -> str:
    """Return a name in the letters and digits of a BIDS label, such as `doseNeg0p5`."""
    for pattern, word in _MARKS:
        text = re.sub(pattern, word, text)
    decomposed = unicodedata.normalize("NFKD", text)
    if not all(c.isascii() or unicodedata.combining(c) for c in decomposed):
        from anyascii import anyascii  # Few tables need it.

        decomposed = anyascii(text)
    words = [re.sub("[^A-Za-z0-9]", "", word) for word in decomposed.split()]
    return joined(*filter(None, words)) if any(words) else "x"


def level_words(levels: Sequence[str]) -> list[str]:
    """Return a word for each level of one column. Those that would be equal gain their number."""
    words = [name_word(level)[:_LONGEST_LEVEL] for level in levels]
    counts = Counter(map(str.casefold, words))
    return [
        word if counts[word.casefold()] == 1 else f"{word}Level{number}"
        for number, word in enumerate(words, start=1)
    ]


def joined(first: str, *others: str) -> str:
    """Join words as in `patientMinusControl`."""
    return first + "".join(word[0].upper() + word[1:] for word in others)
