"""Implicit steps in pseudo-time, which reach the solution from a crude guess or show that it runs away."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.problem import Breakdown, Problem
from chebeq._model.program import Array
from chebeq._solve.newton import FULL, Accuracy, Runaway, converged_newton, root_mean_square

_FIRST_STEP, _LEAST_STEP, _HORIZON = 1.0, 1e-9, 1e7  # in the model's unit of time
_ALGEBRAIC_TIME = 1.0  # over which the equations with no time in them are brought to hold
_INSTANT = 1e-12
_MOST_STEPS, _MOST_ALGEBRAIC_STEPS = 250, 40
_AIM = 0.4  # the size of Newton's correction to a step, beside the step, that the next step's length aims at
_MOST_GROWTH = 8.0
_NEGLIGIBLE = 1e-3  # a relative change that Newton's method can be trusted with
_EXACT = 1e-6  # a step whose correction is so small beside it has solved the equations, and needs no other to show it
_KEPT_SHARE = 0.05  # of a denominator, or of the base of a root, in one step
_LOG_LIMIT = 35.0  # a positive unknown has run away when its logarithm passes this
_EARLY_LOG_LIMIT = 300.0  # or this, before the start is forgotten. Twice as much would overflow


def pseudo_time(problem: Problem, u: Array, positive: frozenset[str], accuracy: Accuracy = FULL) -> Array:
    """March the time-dependent equations toward their rest point, in steps that grow until they are Newton's."""
    time, interval, u = 0.0, _FIRST_STEP, _with_algebra_solved(problem, u)
    for _ in range(_MOST_STEPS):
        problem.choose_rows(u)
        new, nonlinearity = _step(problem, u, interval, interval / (_ALGEBRAIC_TIME + interval))
        while new is None:
            if (interval := interval / 4) < _LEAST_STEP:
                raise Breakdown("steps in pseudo-time left the range where the equations have a value")
            new, nonlinearity = _step(problem, u, interval, interval / (_ALGEBRAIC_TIME + interval))
        change, u, time = new - u, new, time + interval
        if np.abs(change / problem.scale(u)).max() < _NEGLIGIBLE and interval > 100:
            if accuracy.floor >= _NEGLIGIBLE and interval > _HORIZON**0.5:
                problem.choose_rows(u)
                return u
            try:
                return converged_newton(problem, u, steps=10, accuracy=accuracy)
            except Breakdown:
                if time > _HORIZON:
                    raise
        check_bounded(problem.by_unknown(u), problem.by_unknown(change), time, positive)
        interval = min(interval * _lengthening(nonlinearity), 10 * _HORIZON)
    raise Breakdown("steps in pseudo-time did not come to rest")


def _with_algebra_solved(problem: Problem, u: Array) -> Array:
    """Let the controls respond to the guess before time starts, as far as that goes. They decide the upwind sides."""
    share = 1.0
    for _ in range(_MOST_ALGEBRAIC_STEPS):
        problem.choose_rows(u)
        new, nonlinearity = _step(problem, u, _INSTANT, share)
        if new is None:
            share /= 4
            continue
        change, u = np.abs((new - u) / problem.scale(u)).max(), new
        if share == 1 and (change < 30 * _NEGLIGIBLE or nonlinearity < _EXACT):
            break
        share = min(1.0, share * _lengthening(nonlinearity))
    return u


def _lengthening(nonlinearity: float) -> float:
    return min(max(_AIM / max(nonlinearity, 1e-9), 1.2), _MOST_GROWTH)


def _step(problem: Problem, u: Array, interval: float, share: float) -> tuple[Array | None, float]:
    """One linearly implicit step and how nonlinear it was, or None if it was too long.

    It removes this share of the residual of the equations that have no time in them.
    No denominator may change sign, which keeps the signs that the guess had, such as a value function's curvature.
    """
    rows, mass, scale, signs = problem.residual(u), problem.mass(u), problem.scale(u), problem.guarded(u)
    left = np.where(mass == 0, rows * (1 - share), 0)
    try:
        linear = problem.linearize(u, mass / interval)
        step = -linear.solve(rows - left, rtol=1e-3, effort=problem.effort)
    except Breakdown:
        return None, np.inf
    new = u + step
    mismatch = problem.residual(new) - left - mass / interval * step
    if not np.isfinite(mismatch).all() or (problem.guarded(new) / signs < _KEPT_SHARE).any():
        return None, np.inf
    correction = root_mean_square(linear.inverse(mismatch) / scale)
    nonlinearity = correction / max(root_mean_square(step / scale), _NEGLIGIBLE)
    return (new if nonlinearity < 1 else None), nonlinearity


def _middle(values: Array) -> float:
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def check_bounded(values: dict[str, Array], changes: dict[str, Array], time: float, positive: frozenset[str]) -> None:
    for name in values:
        level, pace = _middle(values[name]), _middle(changes[name])
        limit = _LOG_LIMIT if time > 100 else _EARLY_LOG_LIMIT
        overflows = name in positive and abs(level) > limit and abs(pace) > 0.05
        if level * pace > 0 and (overflows or (time > _HORIZON and abs(pace) > max(1, 0.2 * abs(level)))):
            raise Runaway(name, np.sign(pace))
