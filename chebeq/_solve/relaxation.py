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
_ADJUSTMENT_TIME = 1.0  # of the controls
_GROWTH, _LATER_GROWTH, _RETREAT = 1.8, 6.0, 3.0
_KEPT_SHARE = 0.3  # of a denominator, or of the base of a root, in one step
_SMALL_STEP, _AT_REST = 5e-2, 3e-3
_MOST_STEPS = 50


def relaxed(problem: NodalProblem, u: Array, positive: frozenset[str]) -> Array:
    """A rough root. The rows stay as they are once the steps are long, since a choice may flip for ever."""
    time, interval, directions = 0.0, _FIRST_STEP, dict[int, float]()
    problem.choose_rows(u)
    for _ in range(_MOST_STEPS):
        if interval < _ENDLESS:
            problem.choose_rows(u)
        mass, rows, signs = _mass(problem, u, directions), problem.residual(u), problem.guarded(u)
        while (step := _step(problem, u, mass / interval, rows, signs)) is None:
            if (interval := min(interval / _RETREAT, _ENDLESS / 100)) < _LEAST_STEP:
                raise Breakdown("steps in pseudo-time left the range where the equations have a value")
        u, time = u + step, time + interval
        check_bounded(problem.by_unknown(u), problem.by_unknown(step), time, positive)
        if (size := np.abs(step / problem.scale(u)).max()) < _AT_REST and interval > _ENDLESS / 10:
            return u
        interval *= _GROWTH if interval < _LONG_STEP and size > _SMALL_STEP else _LATER_GROWTH
    raise Breakdown("steps in pseudo-time did not come to rest")


def _mass(problem: NodalProblem, u: Array, directions: dict[int, float]) -> Array:
    """A control's equation points the way that it does at the start, and `directions` keeps that."""
    mass = problem.mass(u)
    rows = problem.by_unknown(mass)
    for k, leaf, slope in problem.partials(problem.equations, u):
        if k not in problem.flows and leaf is jet(problem.names[k]):
            direction = directions.setdefault(k, 1.0 if np.median(slope) > 0 else -1.0)
            rows[problem.names[k]][...] = -direction * _ADJUSTMENT_TIME * np.abs(slope)
    return mass


def _step(problem: NodalProblem, u: Array, shift: Array, rows: Array, signs: Array) -> Array | None:
    try:
        step = -problem.linearize(u, shift).solve(rows, rtol=1e-4, effort=problem.effort)
    except Breakdown:
        return None
    is_valid = np.isfinite(problem.residual(u + step)).all() and not np.any(
        problem.guarded(u + step) / signs < _KEPT_SHARE
    )
    return step if is_valid else None
