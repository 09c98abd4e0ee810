"""Control of the false discovery rate from posterior probabilities."""

import math

import numpy as np

from .expectation import logistic
from .families import Array


def lowest_log_odds(log_odds: Array, q: float, counts: Array | None = None) -> float:
    """Return the threshold on the log odds of activation that gives a false discovery rate of `q`.

    Above it lies the largest set of voxels whose mean posterior of noise is at most `q`. It is
    infinite if there is no such set. `counts` gives the number of voxels at each value, by default
    one. Equal values enter together or not at all, since no cut-off can separate them.
    """
    if not 0 < q < 1:
        raise ValueError(f"The false discovery rate must lie between 0 and 1, not {q}.")
    if counts is None:
        falling = -np.sort(-log_odds)
        counts = np.ones(falling.size)
    else:
        order = np.argsort(-log_odds)
        falling, counts = log_odds[order], counts[order]
    rates = np.cumsum(counts * logistic(-falling)) / np.cumsum(counts)
    ends = np.flatnonzero((rates <= q) & np.append(falling[:-1] > falling[1:], True))
    if not ends.size:
        return math.inf
    last = ends[-1]
    level = min(falling[last], 1e300)
    below = falling[last + 1] if last + 1 < falling.size else -math.inf
    return float(max(level - 1e-9 * max(abs(level), 1), level / 2 + below / 2))
