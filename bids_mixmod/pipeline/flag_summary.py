"""Telling the user of the flags of a job's fits: each kind once, with the details in the log."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..advice import Flag, advice_from, components_text
from ..analysis.metrics import flagged_components, flags_of, read_metrics
from ..derivatives.steps import Step
from ..flags import USE_A_GUIDE
from ..images.map_statistic import DUAL_REGRESSION
from ..reports.situation import situation_of
from ..settings import Settings

LOGGER = logging.getLogger(__name__)
#: A warning names this many of the inputs that have its flag.
_NAMED = 3


def report_flags(fits: Sequence[Step], settings: Settings, names: Mapping[Path, str]) -> list[str]:
    """Warn once of each flag that finished fits have, and return lines for the job's summary.

    `names` are those of the inputs, by path.
    """
    places: dict[tuple[Flag, str], list[str]] = defaultdict(list)
    flags: list[list[str]] = []
    hint = ""
    for fit in fits:
        rows = read_metrics(fit.record.path.with_suffix(".tsv"))
        flags += map(flags_of, rows)
        flagged, wants_hint = flagged_components(rows), DUAL_REGRESSION in fit.input.stats
        if not (flagged or (wants_hint and not hint)):
            continue
        given = {"given": settings.given, "overwrite": settings.overwrite}
        situation = situation_of(fit.record, fit.unit, settings.models, **given)
        hint = hint or (advice_from(USE_A_GUIDE, situation) if wants_hint else "")
        # The hint says it once for all flags.
        offered = {name: flag for name, flag in situation.offered.items() if name != "guide"}
        situation = replace(situation, offered=offered)
        for flag, numbers in flagged.items():
            place = (
                f"{names[fit.input.source.path]}, {fit.record.model}, {components_text(numbers)}"
            )
            LOGGER.debug("%s: %s.", place, flag.name)
            places[flag, flag.advice(situation)].append(place)
    for (flag, advice), own in places.items():
        more = [f"and in {len(own) - _NAMED} more, which the log lists"] if own[_NAMED:] else []
        LOGGER.warning("%s: %s %s", "; ".join(own[:_NAMED] + more), flag, advice)

    counts = Counter(name for own in flags for name in own)
    kinds = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    total = f"Flagged fits: {sum(map(bool, flags))} of {len(flags)} ({kinds})"
    return ([total] if counts else []) + ([hint] if hint else [])
