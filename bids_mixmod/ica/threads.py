"""One thread for the linear algebra, wherever ICA is called from."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

P = ParamSpec("P")
T = TypeVar("T")


def one_thread(work: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that its linear algebra runs on one thread.

    Sums over several threads round differently, which can lead ICA to another optimum.
    """

    @wraps(work)
    def limited(*arguments: P.args, **named: P.kwargs) -> T:
        with threadpool_limits(1):
            return work(*arguments, **named)

    return limited
