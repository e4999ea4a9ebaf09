"""Silencing numpy's warnings, since results are checked for NaN instead."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np

_is_silent = ContextVar("is_silent", default=False)
_NOTHING = nullcontext()


is_silent = _is_silent.get


def silently() -> AbstractContextManager[None]:
    """A solve asks for this at every evaluation, and numpy's own setting takes as long as several operations."""
    return _NOTHING if _is_silent.get() else _silenced()


@contextmanager
def _silenced() -> Iterator[None]:
    token = _is_silent.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _is_silent.reset(token)
