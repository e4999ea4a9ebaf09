"""Choosing where one tensor series crowds its nodes along an axis, and how many it needs, from a solution's terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chebeq._discrete.axis import EDGE, NATURAL, WALL, Axis
from chebeq._discrete.chebyshev import Chebyshev, polynomials, to_series
from chebeq._model.program import Array

_PROBES = (0.45, 0.75)  # the shares of the degree between which maps are compared. Beyond, the old map has the edge
_WORTHWHILE = 0.4  # the least fall in the log of those terms that is worth another map
_MOST_MOVES = 4  # from one level's terms, which say little of a map far from their own
_CLUSTER_STEP = 0.5  # which shrinks the cells on an end by a factor of up to e
_MOST_CLUSTER = 7.0  # beyond which the map loses about six digits to rounding
_WIDTH_STEP, _RATIONAL_STEP = 2.5, 1.6  # a sinh map goes by the log of its width, so it needs the larger step
_SLOWEST = 0.03  # the least fall in the log of the terms for each degree that a forecast assumes
_TINY = 1e-17  # stands for a term that is zero, which has no logarithm


def envelope(series: Array) -> Array:
    """For each degree, the largest term of that degree or a higher one. `series` has a column for each line."""
    terms = np.maximum(np.abs(series).max(axis=1), _TINY)
    return np.maximum.accumulate(terms[::-1])[::-1]


def remapped(series: Array, old: Axis, new: Axis) -> Array:
    """The same functions as series on another map of the same range, or of a part of it."""
    n = len(series)
    return to_series(n) @ (polynomials(old.unit(new.from_unit(Chebyshev().nodes(n))), n) @ series)


def nodes_for(terms: Array, goal: float) -> int:
    """The nodes that leave out only terms below the goal, if their envelope goes on falling as it has."""
    if terms[-2] <= goal:
        return int(np.argmax(terms <= goal))
    # The last terms are not yet right, and on another map they are the old one's error.
    last = max(min(len(terms) - 2, int(np.argmax(terms <= 3 * terms[-2]))), len(terms) // 2)
    first = max(last // 3, 1)
    fall = max(math.log(terms[first] / terms[last]) / max(last - first, 1), _SLOWEST)
    return last + math.ceil(math.log(terms[last] / goal) / fall)


def best_map(series: Array, old: Axis, start: Axis, may_loosen: bool = True) -> tuple[Axis, Array]:
    """The map near `start` on which these series die out fastest, and their envelope on it."""
    probes = slice(*(round(share * len(series)) for share in _PROBES))
    tried: dict[Axis, tuple[float, Array]] = {}

    def score(axis: Axis) -> float:
        if axis not in tried:
            terms = envelope(series if axis == old else remapped(series, old, axis))
            tried[axis] = float(np.log(terms[probes]).mean()), terms
        return tried[axis][0]

    best = start
    for _ in range(_MOST_MOVES):
        allowed = (own for own in _neighbours(best) if may_loosen or min(np.subtract(own.cluster, best.cluster)) >= 0)
        better = min(allowed, key=score, default=best)
        if not score(better) < score(best) - _WORTHWHILE:
            break
        best = better
    score(best)
    return best, tried[best][1]


def _neighbours(axis: Axis) -> Iterator[Axis]:
    kind, centre, width = axis.compression
    regular = [end in (EDGE, WALL, NATURAL) and abs(y) < 1e3 + 1e300 * (kind != "rational")
               for end, y in zip(axis.ends, axis.y_bounds, strict=True)]  # fmt: skip
    # With one artificial end, the compression is centred on the other, and does the crowding there.
    for sides in [] if kind == "sinh" and centre in axis.y_bounds else [(1, 0), (0, 1), (1, 1)]:
        if all(own or not wanted for own, wanted in zip(regular, sides, strict=True)):
            for step in (_CLUSTER_STEP, -_CLUSTER_STEP):
                lower, upper = (
                    min(max(c + step * on, 0.0), _MOST_CLUSTER) for c, on in zip(axis.cluster, sides, strict=True)
                )
                yield replace(axis, cluster=(lower, upper))
    if kind == "rational":
        yield from (replace(axis, focus=(centre, width * step)) for step in (_RATIONAL_STEP, 1 / _RATIONAL_STEP))
    elif axis.focus:
        centre, length = axis.focus[0], axis.y_bounds[1] - axis.y_bounds[0]
        wider = width * _WIDTH_STEP
        yield replace(axis, focus=(centre, wider if wider < length else math.inf))
        yield replace(axis, focus=(centre, min(width, length) / _WIDTH_STEP))
