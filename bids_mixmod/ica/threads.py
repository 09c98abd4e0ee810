"""One thread for the linear algebra, wherever ICA or a permutation test is called from."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_LOCK = threading.Lock()
#: The limit that each call has set, from the first to the latest, and the calls not yet ended.
_limits = ExitStack()
_users = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep the linear algebra on one thread, in a block or in a decorated function.

    Sums over several threads round differently, which can lead ICA to another optimum. The limit
    holds for the whole process, so it is lifted only when the last of its users has ended.
    """
    global _users
    with _LOCK:
        _limits.enter_context(threadpool_limits(1))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _limits.close()
