"""The settings under which the numerics run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Silence numpy, since results are checked for NaN, and keep BLAS threads from fighting over small matrices."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
