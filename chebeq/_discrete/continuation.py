"""An unknown at points that may lie beyond the box, in terms of its values on the box.

Beyond an artificial end this is a guess, whose effect the error bar measures. A jump stops at a user's wall. Beyond
the model's own edge it only guides Newton's method, since a solution that lands there is refused.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np

from chebeq._discrete.axis import EDGE, HARD, SOFT, Axis
from chebeq._discrete.layout import End
from chebeq._discrete.powers import exprel
from chebeq._model.expression import Expr
from chebeq._model.program import Array

Parts = dict[tuple[str, ...], Any]  # the states that a derivative is by → its weight at each point
# The degree of the Taylor polynomial beyond a soft wall of one tensor series. Its kink would slow the whole series.
_SMOOTH = 3


def continued(
    axes: Sequence[Axis], ends: Sequence[End], leaf: Expr, targets: Sequence[Any]
) -> tuple[list[Array], Parts]:
    """The nearest points of the box, and the sum of derivatives there that stands for a "function" leaf."""
    unknown, by, _ = leaf.args
    if not targets:  # a scalar is the same everywhere
        targets = [np.mean(np.clip(axis.declared.typical or axis.bounds, *axis.bounds)) for axis in axes]
    nearest = [np.clip(s, *axis.bounds) for axis, s in zip(axes, targets, strict=True)]
    parts: Parts = {(): 1.0}
    for axis, s in zip(axes, targets, strict=True):
        powers = [end.powers.get(unknown.removesuffix("'")) for end in ends]  # a sensitivity goes like its unknown
        own = _along(axis, ends, powers, s, by.count(axis.name))
        parts = {(*old, *[axis.name] * order): a * b for old, a in parts.items() for order, b in own.items()}
    return nearest, {tuple(sorted(own)): weight for own, weight in parts.items()}


def _along(axis: Axis, ends: Sequence[End], powers: Sequence[float | None], s: Array, order: int) -> dict[int, Any]:
    """One axis's part: the weight on each order of derivative at the nearest point."""
    weights: dict[int, Any] = {order: 1.0}
    for side, (kind, end) in enumerate(zip(axis.ends, axis.bounds, strict=True)):
        if not np.any(beyond := s > end if side else s < end):
            continue
        if ends and kind in (SOFT, HARD) and (power := powers[side]) is not None:
            outside = {1: _along_power(s, end, ends[side].anchor, power, order)} | ({} if order else {0: 1.0})
        else:
            degree = _SMOOTH if kind == SOFT and not ends else min(order + 1, 2) if kind == EDGE else 0
            outside = {k: (s - end) ** (k - order) / factorial(k - order) for k in range(order, degree + 1)}
        weights = {k: np.where(beyond, outside.get(k, 0), weights.get(k, 0)) for k in sorted({*weights, *outside})}
    return weights


def _along_power(s: Array, end: float, anchor: float, power: float, order: int) -> Array:
    """A derivative at s of the power of the distance from the anchor whose slope is 1 at the end."""
    logs = np.log(np.maximum((s - anchor) / (end - anchor), np.finfo(float).tiny))
    if order == 0:
        return (end - anchor) * logs * exprel(power * logs)
    return np.prod(power - np.arange(1, order)) * np.exp((power - order) * logs) / (end - anchor) ** (order - 1)
