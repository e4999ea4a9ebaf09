"""Random errors of the size of rounding, to put on every operation of a program."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from chebeq._model.program import Array

_SPREAD = 4 * float(np.finfo(float).eps)  # each way. A narrower range would hold too few distinct numbers
_STORED = 2**18  # factors, which is more than the draws of a usual solve use up


@cache
def _stored() -> Array:
    return np.random.default_rng(0).uniform(1 - _SPREAD, 1 + _SPREAD, _STORED)


class Noise:
    """Multiplies values by factors near 1. Drawing those takes longer than the work, so it reads them from a store."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._factors, self._used = random, _stored(), 0

    def __call__(self, value: Any) -> Any:
        start = self._used
        if (stop := start + value.size) > _STORED:
            return value * self._random.uniform(1 - _SPREAD, 1 + _SPREAD, value.shape)
        factors, self._used = self._factors[start:stop], stop
        return value * (factors if value.ndim == 1 else factors.reshape(value.shape))
