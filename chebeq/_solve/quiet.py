"""The settings under which the numerics run.

Some belong to the whole process. The first thread to need one makes it, and the last to finish undoes it.
"""

from __future__ import annotations

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

Undo = Callable[[], None]


class _Shared:
    """A setting that holds while any thread is inside. `make` returns the way to undo it."""

    def __init__(self, make: Callable[[], Undo]) -> None:
        self._make, self._users = make, 0
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # a child would wait for ever on a lock that another thread held
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._make()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


@cache
def _blas_libraries(with_scipy: bool) -> list[Any]:
    """The search is slow, so it is repeated only once scipy has loaded its own BLAS."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _use_one_thread() -> Undo:
    counts = [(library, library.get_num_threads()) for library in _blas_libraries("scipy.linalg" in sys.modules)]
    changed = [(library, count) for library, count in counts if count and count > 1]
    for library, _ in changed:
        library.set_num_threads(1)

    def undo() -> None:
        for library, count in changed:
            library.set_num_threads(count)

    return undo


_one_blas_thread = _Shared(_use_one_thread)


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Silence numpy, since results are checked for NaN, and keep BLAS threads from fighting over small matrices."""
    with _one_blas_thread, np.errstate(all="ignore"):
        yield


class _Muted(threading.local):
    """It stands in a warning filter for the message's pattern, and matches only in the threads that asked."""

    depth = 0

    def match(self, message: str) -> bool:
        return self.depth > 0


def _add_filter(entry: Any) -> Undo:
    filters: Any = warnings.filters
    filters.insert(0, entry)

    def undo() -> None:
        current: Any = warnings.filters  # `catch_warnings` may have made a copy meanwhile
        for holder in (filters, current):
            with suppress(ValueError):
                holder.remove(entry)

    return undo


@cache
def _filter_for(category: Any) -> tuple[_Muted, _Shared]:
    muted = _Muted()
    return muted, _Shared(partial(_add_filter, ("ignore", muted, category, None, 0)))


@contextmanager
def without_warnings(category: Any = Warning) -> Iterator[None]:
    """Ignore these warnings in this thread. `catch_warnings` would do so in all, and threads can leave it in force."""
    muted, shared = _filter_for(category)
    muted.depth += 1
    try:
        with shared:
            yield
    finally:
        muted.depth -= 1
