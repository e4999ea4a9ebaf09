"""Payoffs that begin beyond where the artificial ends would stand, which no comparison of nearer ends could show.

In a linear equation, the formulas tell both what is paid at a state and how little that is worth in the region. Their
product usually falls all the way out. Where it rises again, the solution must reach.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._solve.task import Task

_DISTANCES = np.concatenate([[0], np.geomspace(1e-2, 1e2, 120)[:-1], np.geomspace(1e2, 1e30, 260)])  # in region widths
_NEGLIGIBLE = 1e-3  # of the tolerance
_RISE = 1e-2  # in the log of the product, from one sample to the next
_BEYOND = 2  # samples past the last rise


def with_far_payoffs(task: Task) -> Task:
    """The task, with any such payoffs added to what its solution must cover."""
    system, cover = task.system, dict(task.cover)
    linear = [name for name in system.equations if system.is_local and _is_linear(system, name)]
    for k, (state, declared) in enumerate(system.states.items() if linear else ()):
        ends = task.domain.get(state, (declared.lower, declared.upper))
        for side in (0, 1):
            is_open = declared.is_open(side) and ends[side] == (declared.lower, declared.upper)[side]
            if not is_open or (k, side) in system.free_edges:
                continue
            s = _outward(task.region[k], ends[side], side)
            for place in filter(None, (_last_rise(task, name, state, s) for name in linear)):
                low, high = cover.get(state, task.region[k])
                cover[state] = min(low, place), max(high, place)
    return replace(task, cover=cover)


def _outward(region: Interval, end: float, side: int) -> Array:
    if np.isinf(end):
        return region[side] + np.sign(end) * (region[1] - region[0]) * _DISTANCES
    return end + (region[side] - end) / (1 + _DISTANCES)


def _is_linear(system: System, name: str) -> bool:
    """Whether the state moves by itself, and this equation holds only its own unknown. Logs hide the rest."""
    equation = system.equations[name]
    if any(f.jets for f in (*system.drift, *system.variances)) or any(k != name for k, _ in equation.residual.jets):
        return False
    slopes = _slopes(system, name)
    if equation.positive:
        return jet(name) in slopes and _scales_with_level(system, name)
    return not any(slope.jets for slope in slopes.values())


def _slopes(system: System, name: str) -> dict[Expr, Expr]:
    return system.remembered(("slopes of", name), lambda: partials([system.equations[name].residual])[0])


def _scales_with_level(system: System, name: str) -> bool:
    """In logs, a linear equation's slopes are all in proportion to the level."""
    middle = {state: np.mean(own.typical or (own.lower, own.upper)) for state, own in system.states.items()}
    levels = np.log([1.0, 2.0])
    slopes = system.program(_slopes(system, name).values())(
        lambda leaf: middle[leaf.args[0]] if leaf.op == "state" else levels * (not leaf.args[1])
    )
    pairs = np.array([slope + 0 * levels for slope in slopes])
    return bool(np.allclose(pairs[:, 1], 2 * pairs[:, 0], rtol=1e-9, atol=0))


def _last_rise(task: Task, name: str, state: str, s: Array) -> float | None:
    """The farthest place where the present value of the payoff there is still rising, and is large enough to matter."""
    system, equation = task.system, task.system.equations[name]
    point = {own: np.mean(ends) for own, ends in zip(system.states, task.region, strict=True)} | {state: s}
    slopes = [_slopes(system, name).get(jet(name, *[state] * order), ZERO) for order in (2, 1, 0)]
    program = system.program([*slopes, equation.residual, ZERO if equation.slack is None else equation.slack])
    values = program(lambda leaf: point[leaf.args[0]] if leaf.op == "state" else np.float64(0))
    a, b, c, flow, slack = (value + np.zeros_like(s) for value in values)
    flow = flow - c * equation.positive
    sign = np.sign(a[0] or -c[0])
    a, b, c = sign * a, sign * b * np.sign(s[1] - s[0]), sign * c
    # How fast a payoff's worth falls with its distance: the larger root of a λ² + b λ + c, where that is real.
    root = np.sqrt(np.maximum(b * b - 4 * a * c, 0))
    decay = np.maximum(np.where(b > 0, -2 * c / (b + root), (root - b) / (2 * a)), 0)
    lengths, discount = np.abs(np.diff(s)), np.abs(c[0]) or 1.0
    paid = np.maximum(np.abs(flow) / discount, -slack)
    worth = np.log(paid / max(1, paid[0])) - np.append(0, np.cumsum(np.sqrt(decay[1:] * decay[:-1]) * lengths))
    known = np.isfinite(paid) & ~np.isnan(worth)
    worth = worth[: np.argmin(known) if not known.all() else None]
    matters = worth > np.log(_NEGLIGIBLE * (task.tol or task.method.default_tol))
    rises = np.flatnonzero(matters[1:] & (np.diff(worth) > _RISE))
    if rises.size and rises[-1] + 2 * _BEYOND >= len(worth):
        # What rises to the very end is likely to be infinite, which any end shows once it is past the start of that.
        rises = rises[np.diff(rises, prepend=-1) > 1]
    return float(s[min(rises[-1] + _BEYOND, len(s) - 1)]) if rises.size else None
