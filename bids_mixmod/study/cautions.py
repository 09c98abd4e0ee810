"""What a test's maps have shown once they were read, for its command, its node and its page."""

from collections.abc import Mapping
from typing import Any

from ..analysis.map_checks import DOUBTS
from ..analysis.participant_maps import EMPTY_REASONS
from .design import left_out_text
from .weights import UNITS, weight_cautions


def cautions_on(sidecar: Mapping[str, Any]) -> list[str]:
    """Return the warnings on a finished test, apart from those that its plan could give."""
    texts = [
        left_out_text(sidecar["Test"], participant, why)
        for participant, why in sidecar["LeftOut"].items()
        if why in EMPTY_REASONS
    ]
    texts += sidecar.get(DOUBTS, [])
    return texts + weight_cautions(sidecar) if UNITS in sidecar else texts
