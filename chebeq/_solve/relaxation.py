"""A quick march in pseudo-time for several states, in which the controls adjust gradually too.

A control's equation need not be monotone far from its root, as when it amplifies the risk that it responds to. Newton's
method then heads the wrong way. Moving the control toward where its equation points, as in tâtonnement, does not.
"""

from __future__ import annotations

import numpy as np

from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.problem import Breakdown
from chebeq._model.expression import jet
from chebeq._model.program import Array
from chebeq._solve.pseudo_time import check_bounded

_FIRST_STEP, _LEAST_STEP, _LONG_STEP, _ENDLESS = 0.1, 1e-6, 10.0, 1e4  # in the model's unit of time
_CONTROLS_LAG, _PRICES_LAG = 1.0, 0.3  # the times that they take to adjust
_GROWTH, _LATER_GROWTH, _RETREAT = 1.8, 6.0, 3.0
_KEPT_SHARE = 0.3  # of a denominator, or of the base of a root, in one step
_MOST_MISSED = 0.1  # of a value, by linearizing one step. Its slopes could otherwise throw a control past a pole
_SMALL_STEP, _AT_REST = 5e-2, 3e-3
_RESTLESS_SHARE = 0.01
_MOST_STEPS = 50
_COLLAPSED = 1e-3  # steps this short beside the time so far mean that the march is blowing up


def relaxed(problem: NodalProblem, u: Array, positive: frozenset[str]) -> Array:
    """A rough root. The rows stay as they are once the steps are long, since a choice may flip for ever."""
    time, interval, directions = 0.0, _FIRST_STEP, dict[int, float]()
    problem.choose_rows(u)
    for _ in range(_MOST_STEPS):
        if interval < _ENDLESS:
            problem.choose_rows(u)
        mass, rows, signs = _mass(problem, u, directions), problem.residual(u), problem.guarded(u)
        while (step := _step(problem, u, mass / interval, rows, signs)) is None:
            if (interval := min(interval / _RETREAT, _ENDLESS / 100)) < max(
                _LEAST_STEP, _COLLAPSED * min(time, _LONG_STEP)
            ):
                raise Breakdown("steps in pseudo-time left the range where the equations have a value")
        u, time = u + step, time + interval
        check_bounded(problem.by_unknown(u), problem.by_unknown(step), time, positive)
        sizes = np.abs(step / problem.scale(u))
        if (size := sizes.max()) < _AT_REST and interval > _ENDLESS / 10:
            return u
        # Where an equation jumps, a few nodes may have no root on either side.
        if interval > _ENDLESS and size < _SMALL_STEP and np.mean(sizes > _AT_REST) < _RESTLESS_SHARE:
            return u
        interval *= _GROWTH if interval < _LONG_STEP and size > _SMALL_STEP else _LATER_GROWTH
    raise Breakdown("steps in pseudo-time did not come to rest")


def _mass(problem: NodalProblem, u: Array, directions: dict[int, float]) -> Array:
    """A control's equation points the way that it does at the start, and `directions` keeps that.

    A price, whose equation holds no derivative, must be quicker than a control that responds to its slope, or the two
    chase each other. If it did not lag at all, its slope would jump wherever a constraint comes to bind.
    """
    mass, slopes = problem.mass(u), problem.partials(problem.equations, u)
    controls = {k for k, leaf, _ in slopes if leaf.op == "jet" and leaf.args[1]}
    rows = problem.by_unknown(mass)
    for k, leaf, slope in slopes:
        if k not in problem.flows and leaf is jet(problem.names[k]):
            direction = directions.setdefault(k, 1.0 if np.median(slope) > 0 else -1.0)
            lag = _CONTROLS_LAG if k in controls else _PRICES_LAG
            rows[problem.names[k]][...] = -direction * lag * np.abs(slope)
    return mass


def _step(problem: NodalProblem, u: Array, shift: Array, rows: Array, signs: Array) -> Array | None:
    try:
        linear = problem.linearize(u, shift)
        step = -linear.solve(rows, rtol=1e-4, effort=problem.effort)
    except Breakdown:
        return None
    left = problem.residual(u + step) - shift * step
    if not np.isfinite(left).all() or np.any(problem.guarded(u + step) / signs < _KEPT_SHARE):
        return None
    misses = problem.by_unknown(np.abs(linear.inverse(left) / problem.scale(u)))
    return step if all(misses[flow.name].max() < _MOST_MISSED for flow in problem.flows.values()) else None
