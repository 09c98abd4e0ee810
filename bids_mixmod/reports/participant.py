"""The report on one participant, or on one folder of plain files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..analysis.adjacency import CORTEX_THICKNESS
from ..analysis.metrics import flagged_components
from ..derivatives.review import Status
from ..products import FIT
from ..settings import fit_order
from .citations import references
from .group_tests import column_readings, map_checks
from .methods import Fit, methods_paragraph
from .page_context import PageContext, ShownFit
from .pages import write_page
from .problems import problems
from .remarks import unoriented
from .scenes import Scenes
from .section import Section
from .situation import situation_of
from .titles import input_titles, names_of_fit, page_title
from .viewer import brainsprite


def write_report(
    page: Path, status: Status, shown: Sequence[ShownFit], state: str, context: PageContext
) -> None:
    """Write the page of one participant, of the group ICA or tests, or of plain files.

    `state` is a digest of what it shows, which goes in its head.
    """
    scenes = Scenes()
    sections = _sections(status, shown, context, scenes)
    flagged: dict[str, dict[int, list[int]]] = {}
    for place, section in enumerate(sections):
        for index in range(section.count):
            for flag in section.flags(index):
                flagged.setdefault(flag, {}).setdefault(place, []).append(index + 1)
    n_tested = sum(section.count for section in sections if section.test)
    methods = methods_paragraph([fit for own in sections for fit in _for_methods(own, n_tested)])
    tests = {section.title: section.test for section in sections if section.test}
    write_page(
        page,
        "participant.html",
        title=page_title(page),
        sections=sections,
        readings=column_readings(list(tests.values())),
        checked=map_checks(tests),
        thickness=CORTEX_THICKNESS,
        scenes=scenes,
        brainsprite=brainsprite(),
        problems=problems(status),
        state=state,
        flagged=flagged,
        advice=_advice(sections, status.unit),
        methods=methods,
        n_tested=n_tested,
        unoriented=unoriented,
        citations=references(methods),
    )


def _sections(
    status: Status, shown: Sequence[ShownFit], context: PageContext, scenes: Scenes
) -> list[Section]:
    """Return a section for each input, with its fits and any permutation test."""
    fits = [result for result in shown if result.record.kind == FIT]
    corrected = {result.record.upstream: result for result in shown if result.record.kind != FIT}
    by_input: dict[str, list[ShownFit]] = {}
    for fit in sorted(fits, key=lambda fit: (fit.record.anchor, fit_order(fit.record.model))):
        by_input.setdefault(fit.record.anchor, []).append(fit)
    firsts = [of_input[0].record for of_input in by_input.values()]
    sections = []
    for first, title in zip(firsts, input_titles(firsts, status), strict=True):
        name, results = status.names[first.source], by_input[first.anchor]
        sections.append(
            Section(name, title, results, corrected.get(first.upstream), context, scenes)
        )
    return sections


def _for_methods(section: Section, n_tested: int) -> Iterator[Fit]:
    results = section.records, section.tables, section.listings, section.have_guarantees
    for record, rows, listing, has_guarantee in zip(*results, strict=True):
        names = names_of_fit(record, section.title)
        test, correction = section.test, section.correction
        yield Fit(record, rows, listing, names, test, has_guarantee, correction, n_tested)


def _advice(sections: list[Section], unit: str) -> dict[str, dict[str, None]]:
    """Return by the name of each flag its remedies, worded for the results that have it."""
    advice: dict[str, dict[str, None]] = {}
    n_maps = sum(section.count for section in sections)
    for section in sections:
        models = [record.settings["Model"] for record in section.records]
        permutations = section.correction.about["Permutations"] if section.correction else None
        for record, rows in zip(section.records, section.tables, strict=True):
            situation = situation_of(record, unit, models, n_maps, permutations=permutations)
            for flag in flagged_components(rows):
                advice.setdefault(flag.name, {})[flag.advice(situation)] = None
    return advice
