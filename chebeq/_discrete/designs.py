"""The rows that take one segment's coefficients to derivatives by its position.

At a state constraint, it is a value function's slope that is polynomial in the root of the distance. So on a root
segment, an unknown with a differential equation has its value at the anchor, and then the series of its slope.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from chebeq._discrete.basis import Basis
from chebeq._model.program import Array

ORDERS = 3  # the value, the slope and the curvature
_MOST_CACHED = 64  # coefficients on a segment. Rows for more are large, and are seldom asked for again
_INSET = 0.3  # of the way to the next node, where the equations are enforced in place of a singular edge


def designs(basis: Basis, n: int, x: Array, orders: int, root: int = 0) -> Array:
    """By position, order and coefficient. `root` is the position of the anchor, if the series is that of the slope.

    Each derivative is then that of the slope's series, one order lower.
    """
    if not root:
        return np.stack([basis.design(x, n, order) for order in range(orders)], axis=1)
    rows = np.zeros((len(x), orders, n))
    rows[:, 0, 0], rows[:, 0, 1:] = 1, basis.root_integrals(x, n - 1, root)
    for order in range(1, orders):
        rows[:, order, 1:] = basis.design(x, n - 1, order - 1)
    return rows


def _cached_if_small(make: Callable[..., Any]) -> Callable[..., Any]:
    cached = lru_cache(maxsize=128)(make)
    return wraps(make)(lambda basis, n, *more: (cached if n <= _MOST_CACHED else make)(basis, n, *more))


@_cached_if_small
def sites(basis: Basis, n: int, insets: tuple[bool, bool], root: int) -> tuple[Array, Array]:
    """A segment's nodes and then its two ends, with their rows. The first or last node may stand off its end."""
    x = np.array([*basis.nodes(n), -1.0, 1.0])
    x[[0, n - 1]] += _INSET * (x[1] + 1) * np.array([1, -1]) * insets
    return x, designs(basis, n, x, ORDERS, root)


@_cached_if_small
def from_values(basis: Basis, n: int) -> Array:
    """The matrix that takes the values at n inner points to coefficients."""
    return np.linalg.inv(basis.design(basis.inner_points(n), n, 0))


@_cached_if_small
def from_slopes(basis: Basis, n: int, root: int) -> Array:
    """The same, for the value in the middle and the slopes at n − 1 inner points."""
    rows = designs(basis, n, np.array([0.0, *basis.inner_points(n - 1)]), 2, root)
    return np.linalg.inv(np.concatenate([rows[:1, 0], rows[1:, 1]]))
