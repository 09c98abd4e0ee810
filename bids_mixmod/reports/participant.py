"""The report on one participant, or on one folder of plain files."""

from pathlib import Path

from ..analysis.adjacency import CORTEX_THICKNESS
from ..analysis.metrics import flagged_components
from ..results.folder import Review
from ..results.records import Record
from ..results.root import GROUP_ICA
from ..settings import fit_order
from .citations import Bibliography
from .methods import methods_paragraph, unoriented
from .page_context import PageContext
from .pages import write_page
from .scenes import Scenes
from .section import Section
from .situation import situation_of
from .state import problems, shown_records, state
from .viewer import brainsprite

_TITLES = {GROUP_ICA: "Group ICA"}


def write_report(page: Path, review: Review, context: PageContext) -> None:
    """Write the page of one participant, of the group ICA, or of a folder of plain files."""
    grouped: dict[str, list[Record]] = {}
    for record in sorted(shown_records(review), key=lambda record: fit_order(record.model)):
        grouped.setdefault(record.anchor, []).append(record)
    scenes = Scenes()
    sections = [
        Section(review.names[records[0].source], records, context, scenes)
        for _, records in sorted(grouped.items())
    ]
    flagged: dict[str, dict[int, list[int]]] = {}
    for place, section in enumerate(sections):
        for index in range(section.count):
            for flag in section.flags(index):
                flagged.setdefault(flag, {}).setdefault(place, []).append(index + 1)
    results = (own for s in sections for own in zip(s.records, s.tables, s.listings, strict=True))
    bibliography = Bibliography()
    methods = dict.fromkeys(methods_paragraph(*result, bibliography) for result in results)
    write_page(
        page,
        "participant.html",
        title=page.stem if page.stem.startswith("sub-") else _TITLES.get(page.stem, "Mixture fits"),
        sections=sections,
        labels=_labels(sections),
        thickness=CORTEX_THICKNESS,
        scenes=scenes,
        brainsprite=brainsprite(),
        problems=problems(review),
        state=state(review),
        flagged=flagged,
        advice=_advice(sections, review.unit),
        methods=methods,
        unoriented=unoriented,
        citations=bibliography.references(),
    )


def _advice(sections: list[Section], unit: str) -> dict[str, dict[str, None]]:
    """Return by the name of each flag its remedies, worded for the results that have it."""
    advice: dict[str, dict[str, None]] = {}
    for section in sections:
        models = [record.settings["Model"] for record in section.records]
        for record, rows in zip(section.records, section.tables, strict=True):
            situation = situation_of(record, unit, models)
            for flag in flagged_components(rows):
                advice.setdefault(flag.name, {})[flag.advice(situation)] = None
    return advice


def _labels(sections: list[Section]) -> list[str]:
    """Return for each input the parts of its results' names that not all inputs have."""
    words = [section.anchor.split("_") for section in sections]
    shared = set.intersection(*map(set, words)) if words else set()
    return [" ".join([word for word in own if word not in shared] or own[-1:]) for own in words]
