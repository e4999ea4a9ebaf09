"""How fast a disturbance from far away dies out where the states also jump."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._model.program import Array

_LOG_RANGE, _BISECTIONS = 100.0, 20  # these find a rate to 0.02%, at any scale


def rate_with_jumps(a: Array, b: Array, c: Array, jumps: Sequence[tuple[Array, Array]]) -> Array:
    """The larger root of a λ² + b λ + c + Σ rate × (exp(λ length) − 1), or with none, where that is least.

    The drift and the lengths count outward.
    """
    low, high = np.full(np.shape(c), -_LOG_RANGE), np.full(np.shape(c), _LOG_RANGE)
    for _ in range(_BISECTIONS):
        rate = np.exp(middle := (low + high) / 2)
        growth, slope = (a * rate + b) * rate + c, 2 * a * rate + b
        for weight, length in jumps:
            gain = np.expm1(np.minimum(rate * length, _LOG_RANGE))
            growth, slope = growth + weight * gain, slope + weight * length * (1 + gain)
        is_below = (growth < 0) | (slope < 0)
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.exp(low)
