"""The report on one participant, or on one folder of plain files."""

from pathlib import Path

from ..analysis.adjacency import CORTEX_THICKNESS
from ..analysis.metrics import flagged_components
from ..derivatives.folder import Review
from ..derivatives.records import Record
from ..derivatives.root import GROUP, page_of
from ..settings import fit_order
from .citations import Bibliography
from .map_methods import group_ica_behind
from .methods import Fit, methods_paragraph
from .page_context import PageContext
from .pages import write_page
from .remarks import unoriented
from .scenes import Scenes
from .section import Section
from .situation import situation_of
from .state import problems, shown_records, state
from .titles import input_titles, names_of_fit, page_title
from .viewer import brainsprite


def write_report(page: Path, review: Review, context: PageContext) -> None:
    """Write the page of one participant, of the group ICA or tests, or of plain files."""
    grouped: dict[str, list[Record]] = {}
    for record in sorted(shown_records(review), key=lambda record: fit_order(record.model)):
        grouped.setdefault(record.anchor, []).append(record)
    scenes = Scenes()
    inputs = [records for _, records in sorted(grouped.items())]
    firsts = [records[0] for records in inputs]
    sections = [
        Section(review.names[records[0].source], heading, records, context, scenes)
        for records, heading in zip(inputs, input_titles(firsts, review), strict=True)
    ]
    flagged: dict[str, dict[int, list[int]]] = {}
    for place, section in enumerate(sections):
        for index in range(section.count):
            for flag in section.flags(index):
                flagged.setdefault(flag, {}).setdefault(place, []).append(index + 1)
    fits = [
        Fit(record, rows, listing, names_of_fit(record, own.title), own.test, has_guarantee)
        for own in sections
        for record, rows, listing, has_guarantee in zip(
            own.records, own.tables, own.listings, own.have_guarantees, strict=True
        )
    ]
    regressions = [own.test.regression if own.test else own.records[0] for own in sections]
    bibliography = Bibliography()
    methods = methods_paragraph(fits, bibliography)
    write_page(
        page,
        "participant.html",
        title=page_title(page),
        sections=sections,
        thickness=CORTEX_THICKNESS,
        scenes=scenes,
        brainsprite=brainsprite(),
        problems=problems(review),
        state=state(review),
        flagged=flagged,
        advice=_advice(sections, review.unit),
        methods=methods,
        group_ica=page_of(page.parent, GROUP) if _has_group_ica(page, regressions) else None,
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


def _has_group_ica(page: Path, records: list[Record | None]) -> bool:
    """Tell whether the group ICA whose page lies beside this one made any result's group maps."""
    own = (page.parent / GROUP).resolve()
    found = (path.parent.resolve() for path in map(group_ica_behind, filter(None, records)) if path)
    return own in found and page_of(page.parent, GROUP).exists()
