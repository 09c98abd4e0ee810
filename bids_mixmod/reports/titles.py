"""Titles in words, such as "Task motor, run 2: left minus right (z)", made from file names."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from ..derivatives.comparison import assumed
from ..derivatives.page_links import unit_title
from ..derivatives.record import Record
from ..derivatives.review import Status
from ..derivatives.root import TOP
from ..errors import listed
from ..names import PLACE_ENTITIES, PREFIX, Name
from ..products import TESTS_PAGE, method_in
from ..study.design import MEAN

#: The entities that say what a map shows. They follow the colon.
_CONTENT = (PREFIX, "contrast", "taskcontrast", "desc")
#: The key of a test's effect in its own words, which follow those.
_EFFECT = "tested effect"
#: Those that a title has only where it would else equal another.
_DETAILS = (*(key for key in PLACE_ENTITIES if key != "hemi"), "thresh")
#: The most participants, or spans of them, that the methods name.
_MOST_NAMED = 30
_KEYS = {
    **{"sub": "participant", "ses": "session", "acq": "acquisition", "dir": "direction"},
    **{"rec": "reconstruction", "ce": "contrast agent", "hemi": "hemisphere"},
    **{"tpl": "template", "res": "resolution", "den": "density", "thresh": "threshold"},
    "test": "test of",
}
_ABBREVIATIONS = {
    **{word: word.upper() for word in ("ica", "melodic", "aroma", "fsl", "spm", "afni")},
    **{"zstat": "z statistic", "tstat": "t statistic", "fstat": "F statistic"},
    **{"dualreg": "dual regression", "ic": "components", "statmap": ""},
}
#: Where free text falls into words: at separators, in camelCase, and before a word's number.
_WORD_BREAK = re.compile(r"[_\s-]+|\.(?!\d)|(?<=[a-z])(?=[A-Z])|\B(?=Minus)|(?<=[a-z]{3})(?=\d)")


def page_title(page: Path) -> str:
    """Return the title of a page of results, such as `Participant 01` or `Group ICA`."""
    if page.stem.startswith("sub-"):
        return title(Name({"sub": page.stem.removeprefix("sub-")}, "", ""))
    return unit_title(page.stem)


def input_titles(records: Sequence[Record], status: Status) -> list[str]:
    """Return for the input of each record a title that no other on the page has."""
    files = [Path(status.names[record.source]) for record in records]
    return titles(
        [_name_on_page(record, status) for record in records],
        [_grid(record) for record in records],
        [f"in {file.parent}" if file.parent.name else "" for file in files],
        [file.name for file in files],
        [record.anchor for record in records],
    )


def names_of_fit(record: Record, input_title: str) -> list[str]:
    """Return what the methods may call a fit by: what it may share first, and last its own name."""
    method = method_in(record.settings)
    statistic, *others = set(re.sub(r"\(.*?\)", "", assumed(record.settings)).split(", "))
    by_statistic = "the maps with free noise" if statistic == "unknown" else f"the {statistic} maps"
    return [
        *([f"the {method.kind}"] if method else []),
        *(f"the {word} fits" for word in record.model.split("+")),
        *(re.sub("^test of", "the test of", phrase) for phrase in _origin(record.name)),
        *([] if others else [by_statistic]),
        f"the maps at {_grid(record)}",
        f"“{input_title}”",
        f"“{input_title}” with {record.model}",
    ]


def name_of_maps(record: Record, name: Name) -> Name:
    """Return the name of a fit's maps, given that of its input. A BOLD run gains our method."""
    method = method_in(record.settings)
    if not method or name.suffix in ("components", "statmap"):
        return name
    free_text = f"{name.entities.get(PREFIX, '')}_{name.suffix.removesuffix('bold')}".strip("_")
    return Name(name.entities | {PREFIX: free_text, "desc": method.kind}, "", "")


def title_of_tested_maps(name: Name, test: Record) -> str:
    """Return a title for the participants' maps in a test, given the name of its z map."""
    entities = _name_of_test(name, test).without("test", "stat", _EFFECT)
    return title(Name(entities, name.suffix, ""))


def participants_text(participants: Collection[str]) -> str:
    """Count and name some participants, as in `4 participants (01 to 03 and 07)`."""
    spans: list[list[str]] = []
    labels = [participant.removeprefix("sub-") for participant in participants]
    for label in sorted(labels, key=lambda own: (len(own), own)):
        last = spans[-1][-1] if spans else ""
        if label.isdecimal() and last.isdecimal() and int(label) == int(last) + 1:
            spans[-1].append(label)
        else:
            spans.append([label])
    parts = [
        part for span in spans for part in ([f"{span[0]} to {span[-1]}"] if span[2:] else span)
    ]
    named = listed(parts, most=_MOST_NAMED) if len(parts) <= _MOST_NAMED else "see the sidecars"
    return f"{len(participants)} participant{'s' * (len(participants) > 1)} ({named})"


def titles(names: Sequence[Name], *details: Sequence[str]) -> list[str]:
    """Return a title for each name. Equal titles gain the first details that tell them apart.

    Those are the space and the like, and then the `details`, which each have a text for every name.
    """
    found = [title(name) for name in names]
    for texts in (*([_phrase(name, key) for name in names] for key in _DETAILS), *details):
        seen = defaultdict(set)
        for own, text in zip(found, texts, strict=True):
            seen[own].add(text)
        pairs = zip(found, texts, strict=True)
        found = [f"{own}, {text}" if text and len(seen[own]) > 1 else own for own, text in pairs]
    return found


def title(name: Name) -> str:
    """Return a name in words: whose map it is, what it shows, and its statistic."""
    parts = [part for key in _CONTENT for part in name.entities.get(key, "").split("+") if part]
    # The names of group maps have the statistic in their desc.
    statistic = name.entities.get("stat") or next((p for p in parts if p in ("z", "t")), "")
    shown = ", ".join(_words(part) for part in parts if part != statistic)
    shown = f"{shown} {_words(name.suffix)}".strip()
    shown = ", ".join(filter(None, [shown, name.entities.get(_EFFECT)]))
    text = ": ".join(filter(None, [", ".join(_origin(name)), shown])) or "map"
    # The letter of a statistic keeps its case.
    text = text if text[1:2] == " " else text[0].upper() + text[1:]
    return f"{text} ({_words(statistic)})" if statistic else text


def _origin(name: Name) -> list[str]:
    """Return the phrases that say whose map it is, such as `task motor` and `run 2`."""
    return [_phrase(name, key) for key in name.without(*_CONTENT, *_DETAILS, "stat", _EFFECT)]


def _words(text: str) -> str:
    """Return a label such as `leftMinusRight` or `zstat1` as words."""
    parts = (part.lower() if part[1:].islower() else part for part in _WORD_BREAK.split(text))
    return " ".join(filter(None, (_ABBREVIATIONS.get(part.lower(), part) for part in parts)))


def _name_on_page(record: Record, status: Status) -> Name:
    """Return the name of a fit's maps, less the page's participant."""
    name = record.name
    test = record.read_upstream() if status.unit == TESTS_PAGE else None
    if test:
        return _name_of_test(name, test)
    if status.unit == TOP:  # A plain file may have been renamed, or found in an FSL folder.
        name = Name.parse(Path(Path(status.names[record.source]).name))
    entities = name.without("sub") if status.unit.startswith("sub-") else name.entities
    return name_of_maps(record, Name(entities, name.suffix, ""))


def _name_of_test(name: Name, test: Record) -> Name:
    """Return the name of a test's z map, with the user's own words for its column and levels."""
    about = test.sidecar
    n_words_of_effect = 2 if "Difference" in about else 1
    is_plain_mean = about["Test"] == MEAN and "Difference" not in about
    entities = {
        "test": about["Test"],
        "desc": "+".join(test.words[:-n_words_of_effect]),
        _EFFECT: MEAN if is_plain_mean else about["Effect"],
    }
    return Name(name.entities | entities, name.suffix, "")


def _grid(record: Record) -> str:
    return "native resolution" if record.resolution is None else f"{record.resolution:g} mm"


def _phrase(name: Name, key: str) -> str:
    if (value := name.entities.get(key)) is None:
        return ""
    return f"{_KEYS.get(key, key)} {value.replace('+', ' and ') if key == 'task' else value}"
