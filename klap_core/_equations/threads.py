"""BLAS thread control.

NumPy, SciPy and slycot each bring their own pool, and the idle threads of one spin against the work of
the next. So a call runs on one thread, except inside its large factorisations.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import slycot  # noqa: F401  (its pool must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

# Below this order a second thread does not pay for waking it.
LARGE_ORDER = 700


class _Pools:
    """The limit is global to the process: the first call in sets it and the last one out restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.controller: Any = None
        self.limit: Any = None

    def narrow(self) -> None:
        self.controller = self.controller or ThreadpoolController()
        self.limit = self.limit or self.controller.limit(limits=1, user_api="blas")

    def restore(self) -> None:
        if self.limit:
            self.limit.restore_original_limits()
        self.limit = None

    def after_fork(self) -> None:
        """The child has none of the threads that held the lock or the limit."""
        self.lock = threading.Lock()
        self.calls = 0


_pools = _Pools()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pools.after_fork)


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread, and then give the caller's setting back."""
    with _pools.lock:
        _pools.narrow()
        _pools.calls += 1
    try:
        yield
    finally:
        with _pools.lock:
            _pools.calls -= 1
            if not _pools.calls:
                _pools.restore()


@contextmanager
def callers_threads(order: int) -> Iterator[None]:
    """Use the caller's threads for a factorisation of this order, if it is large and the only call."""
    with _pools.lock:
        widened = order >= LARGE_ORDER and _pools.calls == 1
        if widened:
            _pools.restore()
    try:
        yield
    finally:
        if widened:
            with _pools.lock:
                _pools.narrow()
