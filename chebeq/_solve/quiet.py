"""The settings under which the numerics run. They are safe to nest, and to use in several threads at once."""

from __future__ import annotations

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, cast

from threadpoolctl import ThreadpoolController

from chebeq._model.silence import silently

_lock = threading.Lock()  # held while a setting of the whole process is read and changed


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):  # a child would wait for ever on a lock that another thread held
    os.register_at_fork(after_in_child=_new_lock)


@cache
def _blas(with_scipy: bool) -> ThreadpoolController:
    """The search for libraries is slow, so it is repeated only once scipy has loaded its own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Silence numpy, since results are checked for NaN, and keep BLAS threads from fighting over small matrices.

    Some BLAS libraries have a limit for each thread, and others one for the process. In both, only the thread that
    lowers a limit restores it, and one that finds it lowered leaves it alone.
    """
    blas, limit = _blas("scipy.linalg" in sys.modules), None
    try:
        with _lock:
            if any((library.get_num_threads() or 1) > 1 for library in blas.lib_controllers):
                limit = blas.limit(limits=1).__enter__()
        with silently():
            yield
    finally:
        if limit is not None:
            with _lock:
                limit.__exit__(None, None, None)


class _Muted(threading.local):
    """It stands in a warning filter for the message's pattern, and matches only in the threads that asked."""

    depth = 0

    def match(self, message: str) -> bool:
        return self.depth > 0


class _Filter:
    """The first thread to need it puts it among the warning filters, and the last takes it out."""

    def __init__(self, category: Any) -> None:
        self._muted, self._users = _Muted(), 0
        self._entry = ("ignore", self._muted, category, None, 0)

    def __enter__(self) -> None:
        with _lock:
            if not self._users:
                self._holder = cast(list[Any], warnings.filters)
                self._holder.insert(0, self._entry)
            self._users += 1
        self._muted.depth += 1

    def __exit__(self, *_: object) -> None:
        self._muted.depth -= 1
        with _lock:
            self._users -= 1
            current = cast(list[Any], warnings.filters)  # `catch_warnings` may have made a copy meanwhile
            for holder in () if self._users else (self._holder, current):
                with suppress(ValueError):
                    holder.remove(self._entry)


@cache
def without_warnings(category: Any = Warning) -> _Filter:
    """Ignore these warnings in this thread. `catch_warnings` would do so in all, and threads can leave it in force."""
    return _Filter(category)
