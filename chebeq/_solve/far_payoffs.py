"""Payoffs that begin beyond where the artificial ends would stand, which no comparison of nearer ends could show.

In a linear equation, the formulas tell both what is paid at a state and how little that is worth in the region. Their
product usually falls all the way out. Where it rises again, the solution must reach.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from chebeq._discrete.jump_falloff import rate_with_jumps
from chebeq._model.linear import Reading, linear_unknowns, reading_of
from chebeq._model.program import Array
from chebeq._model.variables import Interval
from chebeq._solve.task import Task

_DISTANCES = np.concatenate([[0], np.geomspace(1e-2, 1e2, 120)[:-1], np.geomspace(1e2, 1e30, 260)])  # in region widths
_NEGLIGIBLE = 1e-3  # of the tolerance
_RISE = 1e-2  # in the log of the product, from one sample to the next
_BEYOND = 2  # samples past the last rise


def with_far_payoffs(task: Task) -> Task:
    """The task, with any such payoffs added to what its solution must cover."""
    system, cover = task.system, dict(task.cover)
    if not (linear := linear_unknowns(system)):
        return task
    for k, (state, declared) in enumerate(system.states.items()):
        ends = task.domain.get(state, (declared.lower, declared.upper))
        for side in (0, 1):
            is_open = declared.is_open(side) and ends[side] == (declared.lower, declared.upper)[side]
            if not is_open or (k, side) in system.free_edges:
                continue
            s = _outward(task.region[k], ends[side], side)
            for place in filter(None, (_last_rise(task, family, state, s) for family in linear)):
                low, high = cover.get(state, task.region[k])
                cover[state] = min(low, place), max(high, place)
    return replace(task, cover=cover)


def _outward(region: Interval, end: float, side: int) -> Array:
    if np.isinf(end):
        return region[side] + np.sign(end) * (region[1] - region[0]) * _DISTANCES
    return end + (region[side] - end) / (1 + _DISTANCES)


def _decay(own: Reading, s: Array) -> Array:
    """How fast a payoff's worth falls with its distance: the larger root of a λ² + b λ + c, where that is real."""
    sign, outward = np.sign(own.a[0] or -own.c[0]), np.sign(s[1] - s[0])
    a, b, c = sign * own.a, sign * outward * own.b, sign * own.c
    jumps = [(sign * weight, outward * (target - s)) for weight, _, target in own.levels if target is not s]
    if jumps:
        return rate_with_jumps(a, b, c, jumps)
    root = np.sqrt(np.maximum(b * b - 4 * a * c, 0))
    return np.maximum(np.where(b > 0, -2 * c / (b + root), (root - b) / (2 * a)), 0)


def _last_rise(task: Task, family: list[str], state: str, s: Array) -> float | None:
    """The farthest place where the present value of the payoff there is still rising, and is large enough to matter.

    The largest payoff of any phase is taken to be reached in the phase that gets there most easily.
    """
    system = task.system
    point = {own: np.mean(ends) for own, ends in zip(system.states, task.region, strict=True)} | {state: s}
    readings = [reading_of(system, name, state, point) for name in family]
    decay, lengths = reduce(np.fmin, (_decay(own, s) for own in readings)), np.abs(np.diff(s))
    paid = reduce(
        np.maximum, (np.maximum(np.abs(own.flow) / (np.abs(own.c[0]) or 1.0), -own.slack) for own in readings)
    )
    worth = np.log(paid / max(1, paid[0])) - np.append(0, np.cumsum(np.sqrt(decay[1:] * decay[:-1]) * lengths))
    known = np.isfinite(paid) & ~np.isnan(worth)
    worth = worth[: np.argmin(known) if not known.all() else None]
    matters = worth > np.log(_NEGLIGIBLE * (task.tol or task.method.default_tol))
    rises = np.flatnonzero(matters[1:] & (np.diff(worth) > _RISE))
    if rises.size and rises[-1] + 2 * _BEYOND >= len(worth):
        # What rises to the very end is likely to be infinite, which any end shows once it is past the start of that.
        rises = rises[np.diff(rises, prepend=-1) > 1]
    return float(s[min(rises[-1] + _BEYOND, len(s) - 1)]) if rises.size else None
