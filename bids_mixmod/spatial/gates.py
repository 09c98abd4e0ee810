"""Which sides of a map are refined. Any other stays as the plain fit has it."""

import math

from ..mixture import MixtureFit
from ..mixture.families import Array
from .context import Context

#: Without a discovery at this rate, the regional offsets of real noise would pass for activation.
GATE_FDR = 0.05
#: In standard errors, for a shuffled map, of the correlation below.
_SIGNIFICANT = 6.0


def has_discoveries(plain: MixtureFit, values: Array) -> list[bool]:
    """Tell for the positive and the negative side whether the plain fit is sure of anything."""
    low, high = plain.fdr_cutoffs(GATE_FDR)
    return [bool(values.max() > high), bool(values.min() < low)]


def neighbours_tell(contexts: list[Context], signed: Array) -> bool:
    """Tell whether a tail's posterior, with the tail's sign, rises with the adjacent values."""
    for context in contexts:
        own, adjacent = signed[context.places], context.adjacent - context.adjacent.mean()
        error = math.sqrt(own.size) * own.std() * adjacent.std()
        if own @ adjacent > _SIGNIFICANT * error > 0:
            return True
    return False
