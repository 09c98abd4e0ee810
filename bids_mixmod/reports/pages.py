"""Filling the page templates. All text is escaped."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from .. import __version__
from ..advice import USUAL_FDR, advised_fdr, rounded_down
from ..analysis.quality_flags import convincing_evidence
from ..derivatives.locks import locked
from ..derivatives.page_links import linked_units, navigation
from ..errors import FILE_ONLY
from ..files import atomic, discard_leftovers
from ..flags import FLAGS
from ..mixture.diagnostics import NOTABLE_SHARE
from .charts import COURSE_HEIGHT, HEIGHT, WIDTH, number_text
from .curves import COLOURS
from .layers import OUTLINE, RAMPS, ramp

LOGGER = logging.getLogger(__name__)
#: A page folds its maps away if it has more than this many.
_MOST_UNFOLDED = 30


@dataclass
class FigureGuard:
    """Catches errors in drawing one input's figures, so that the page is still written."""

    name: str
    broken: bool = False

    def each(self, figures: Iterable[Any]) -> Iterator[Any]:
        """Yield the figures until they end or one fails, and then None without end."""
        try:
            yield from figures
        except Exception as error:
            self.broken = True
            LOGGER.warning("A figure of %s could not be drawn: %s", self.name, error)
            LOGGER.debug("Its traceback:", exc_info=True, extra=FILE_ONLY)
        yield from repeat(None)


def write_page(path: Path, template: str, **context: Any) -> None:
    """Write one self-contained page, piece by piece."""

    def link(target: Path) -> str:
        return quote(os.fsencode(target.relative_to(path.parent).as_posix()))

    discard_leftovers(path)
    context["navigation"] = Markup(navigation(path.stem, linked_units(path)))
    with (
        locked(path.parent, [path.name]),  # Other jobs may be putting its links right.
        atomic(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        file.writelines(_environment().get_template(template).generate(link=link, **context))


def load_templates() -> None:
    """Compile the templates now, so that workers forked later need not each do it."""
    for name in _environment().list_templates():
        _environment().get_template(name)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_mixmod.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number_text,
        "percent": _percent,
        "with_options": _with_options,
    }
    environment.filters |= {"rounded_down": rounded_down, "advised_fdr": advised_fdr}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals |= {"version": __version__, "known_flags": FLAGS, "colours": COLOURS}
    environment.globals |= {"width": WIDTH, "height": HEIGHT, "ramps": {k: ramp(k) for k in RAMPS}}
    environment.globals |= {"course_height": COURSE_HEIGHT, "outline": OUTLINE}
    environment.globals |= {"convincing": convincing_evidence, "most_unfolded": _MOST_UNFOLDED}
    environment.globals |= {"usual_fdr": USUAL_FDR, "notable_share": NOTABLE_SHARE}
    return environment


def _percent(value: float | None) -> str:
    if value and 0 < value < 1e-4:
        return "<\u00a00.01%"
    return "none" if value is None else f"{number_text(100 * value, 2 if abs(value) < 0.1 else 3)}%"


def _with_options(text: str) -> Markup:
    """Keep each option of a command on one line, since browsers break it at its hyphens."""
    return Markup(
        re.sub(r"(?<!\S)(--?|bids-)[a-z][\w-]*", r"<code>\g<0></code>", str(escape(text)))
    )
