"""Holds dense linear algebra to one thread, so that its rounding is the same on every pool."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The limit belongs to the process: the first thread in sets it, and the last one out lifts it.
_lock = threading.Lock()
_users: set[object] = set()
_limit = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    user = object()
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users.add(user)
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()
