"""Finding the fixed point of an update, without the thousands of steps it takes alone.

Stopping the paper's updates early is no remedy, since such a fit can mark far too many voxels.

Plain iteration follows the flow dx/dt = update(x) - x with a time step of one. Pseudo-transient
continuation follows the same flow by implicit steps, which may be as long as the flow is
predictable. It so ends where plain iteration would, and turns into Newton's method near the end,
where the Newton step measures the distance that is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .families import Array

_FINITE_DIFFERENCE = 1e-7
_FIRST_TIME_STEP = 2.0
_LONGEST_MOVE = 0.5
#: An implicit step is accepted if the correction that it still needs is below this share of it.
_MAX_MISS = 0.5
_ROUNDING = 1e-13


class Solution(NamedTuple):
    """Where an iteration ended."""

    state: Array
    converged: bool
    n_iter: int


class _Linearised(NamedTuple):
    """The flow near `state`: velocity(state + d) = velocity - decay @ d."""

    state: Array
    velocity: Array
    decay: Array


def solve(update: Callable[[Array], Array], start: Array, tol: float, max_iter: int) -> Solution:
    """Iterate from `start` until no coordinate is more than `tol` from the fixed point.

    `update` maps a batch of states, one in each column, to their successors.
    """
    identity = np.eye(start.size)
    probes = np.column_stack([np.zeros(start.size), _FINITE_DIFFERENCE * identity])

    def linearise(state: Array) -> _Linearised:
        moved = update(state[:, None] + probes)
        jacobian = (moved[:, 1:] - moved[:, :1]) / _FINITE_DIFFERENCE
        return _Linearised(state, moved[:, 0] - state, identity - jacobian)

    here, time_step = linearise(start), _FIRST_TIME_STEP
    for n_iter in range(1, max_iter + 1):
        if not np.isfinite(here.decay).all():
            return Solution(here.state, False, n_iter)
        speed = np.abs(here.velocity).max()
        if speed < tol:
            left = np.linalg.lstsq(here.decay, here.velocity, rcond=None)[0]
            if np.abs(left).max() < tol or speed < _ROUNDING:
                return Solution(here.state, True, n_iter)
        if time_step < 1:
            # Far from the end, or at a bound's kink, nothing is safer than the update itself.
            here, time_step = linearise(here.state + here.velocity), 2 * time_step
            continue
        # A step longer than an unstable direction's growth time would lead back to the saddle.
        growth = -np.linalg.eigvals(here.decay).real.min()
        time_step = 1 / max(1 / time_step, 1.5 * growth)
        inverse = np.linalg.inv(here.decay + identity / time_step)
        move = inverse @ here.velocity
        length = np.abs(move).max()
        if length > _LONGEST_MOVE:
            move *= _LONGEST_MOVE / length
            length = _LONGEST_MOVE
        there = linearise(here.state + move)
        surprise = there.velocity - (here.velocity - here.decay @ move)
        miss = np.abs(inverse @ surprise).max() / length
        if miss < _MAX_MISS:
            here = there
            time_step = min(time_step * min(max(0.3 / max(miss, 1e-9), 0.8), 10), 1e9)
        else:
            time_step /= 4
    return Solution(here.state, False, max_iter)


def repeat(
    update: Callable[[list[float]], list[float]], start: list[float], tol: float, max_iter: int
) -> Solution:
    """Apply `update` itself at most `max_iter` times, for a model that is defined by doing so.

    Its last step counts as converged if the parameters are within 1% of the fixed point.
    """
    state, last, left = start, 0.0, np.inf
    for n_iter in range(1, max_iter + 1):
        previous, state = state, update(state)
        step = max(abs(new - old) for new, old in zip(state, previous, strict=True))
        # The sum of all later steps, if each shrinks as this one did.
        left = step * step / (last - step) if step < last else np.inf
        if step < _ROUNDING or max(step, left) < tol:
            return Solution(np.array(state), True, n_iter)
        last = step
    return Solution(np.array(state), left < 0.01, max_iter)
