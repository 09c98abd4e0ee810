"""Filling the page templates. All text is escaped."""

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__
from ..files import atomic, discard_leftovers
from ..mixture.flags import FLAGS
from .charts import HEIGHT, WIDTH
from .curves import COLOURS
from .slices import RAMPS, ramp


def write_page(path: Path, template: str, **context: Any) -> None:
    """Write one self-contained page, piece by piece."""
    discard_leftovers(path)
    with (
        atomic(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        file.writelines(_environment().get_template(template).generate(**context))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_mixmod.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "percent": _percent}
    environment.globals |= {"version": __version__, "advice": FLAGS, "colours": COLOURS}
    environment.globals |= {"width": WIDTH, "height": HEIGHT, "ramps": {k: ramp(k) for k in RAMPS}}
    return environment


def _number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "none"
    # Through float, so that 120 at two digits is not written as 1.2e+02.
    return f"{float(f'{value:.{digits}g}') + 0:g}".replace("-", "−")


def _percent(value: float | None) -> str:
    return "none" if value is None else f"{_number(100 * value, 2 if abs(value) < 0.1 else 3)}%"
