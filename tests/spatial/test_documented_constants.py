"""The manual's tables of constants for the spatial and the guided model have the code's values."""

import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from bids_mixmod.mixture import known_noise
from bids_mixmod.spatial import gates, guide, likelihood, neighbours

PAGE = Path(__file__).parents[2] / "docs/method.md"
#: By the heading of a section, the value in the code of each symbol in that section's table.
CONSTANTS = {
    "The spatial model": {
        "σ": neighbours.kernel_widths(spacing=2.0),
        "L": likelihood.LARGEST_ODDS,
        "ε": likelihood._FLOOR_RANGE,
        "v": likelihood._VARIATION_RANGE,
        "θ₀": known_noise.TAIL_DISTANCE,
        "θ₁": known_noise.SMALLEST_ACTIVE,
        "q₀": gates.GATE_FDR,
        "E₀": gates._OVERWHELMING_EVIDENCE,
        "E₁": gates._EVIDENCE_RANGE,
        "D₁": gates._DISCOVERY_RANGE,
    },
    "The guided fit": {
        "g₀": guide._NOISE_BAND,
        "g₁": guide._NETWORK_EDGE,
        "λ₀": guide._LEAST_ODDS,
        "z₀": guide.OWN_EVIDENCE,
        "r₀": guide._SIGNIFICANT,
        "h₀": guide._HEIGHT_RANGE,
    },
}


def documented_constants(heading):
    """Return the numbers in each row of a section's table, by the row's symbol."""
    section = PAGE.read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (\S+) \| (\d.*?) \|", section, re.MULTILINE)
    return {symbol: numbers_in(cell) for symbol, cell in rows}


def numbers_in(cell):
    return [float(Fraction(number)) for number in re.findall(r"[\d./]+", cell)]


@pytest.mark.parametrize("heading", CONSTANTS)
def test_the_table_of_constants_has_the_values_in_the_code(heading):
    in_code = {symbol: np.ravel(value).tolist() for symbol, value in CONSTANTS[heading].items()}
    assert documented_constants(heading) == in_code
