"""Conditional expectations by the Feynman-Kac equation, and the yields and impulse responses built on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.points import Points
from chebeq._errors import ConvergenceError, InputError, unknown_name
from chebeq._files.table import Table
from chebeq._model.expression import ONE, Expr, jet
from chebeq._model.program import Array, Program
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_point, checked_states
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._study import figures
from chebeq._study.dynamics import Dynamics
from chebeq._study.generator import Generator
from chebeq._study.loglinear import loglinear_of
from chebeq._study.report import Bounded, Report, bounded


def checked_times(times: ArrayLike, what: str) -> Array:
    try:
        values = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not values.size or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{what} must be finite numbers, zero or more, in the model's unit of time, not {times!r}.")
    return values


def _expected(
    dynamics: Dynamics,
    formulas: Sequence[Expr],
    horizons: Array,
    states: list[Array],
    solved: Approximant,
    coarseness: int,
) -> Array:
    """Indexed by formula, then as the horizons, then as the states."""
    points = Points.scattered(dynamics.layout(solved).axes, [s.ravel() for s in states])
    times, series = horizons.ravel(), Program([jet("h")])
    values = np.repeat(dynamics.values(formulas, solved, points)[:, None], len(times), axis=1)
    if times.any():
        # Ends that are never reached make long horizons converge slowly, so they stay only for states next to them.
        pairs = zip(points.axes, points.y, strict=True)
        interior = all(axis.declared.coordinate == "linear" or np.abs(y).max() < 12 for axis, y in pairs)
        generator = Generator(dynamics, solved, coarseness, truncated=interior)
        paths = generator.evolve([generator.values(f) for f in formulas], times[times > 0], coarseness)
        values[:, times > 0] = [[generator.function(h).evaluate(series, points)[0] for h in path] for path in paths]
    if not np.isfinite(values).all():
        raise ConvergenceError(f"The expectation overflows by the horizon {times.max():g}. Try a shorter one.")
    return values.reshape(len(formulas), *horizons.shape, *states[0].shape)


def expectation(
    solution: Solution, name: str, horizons: ArrayLike, *, at: Mapping[str, ArrayLike] | None = None
) -> Bounded:
    """E[an output or state after each horizon | the states now]. The shape is the horizons', then the states'.

    `at` defaults to the steady state, or to the region's centre for a state whose own lies outside the region.
    """
    result = result_of(solution)
    times, formula = checked_times(horizons, "The horizons"), Dynamics.of(result).system.names()[name]
    dynamics, states = Dynamics.of(result, [formula]), checked_states(result.domain, at or result.centre())
    with quiet_numerics():
        return bounded(
            dynamics.estimate.measure(lambda *level: _expected(dynamics, [formula], times, states, *level)[0])
        )


def yields(solution: Solution, maturities: ArrayLike, *, at: Mapping[str, ArrayLike] | None = None) -> Bounded:
    """Continuously compounded yields of zero-coupon bonds, under the model's discount factor."""
    result = result_of(solution)
    dynamics, times = Dynamics.of(result, risk_neutral=True), checked_times(maturities, "The maturities")
    states, rate = checked_states(result.domain, at or result.centre()), dynamics.system.discount()._rate
    spans = times.reshape(times.shape + (1,) * states[0].ndim)

    def curve(solved: Approximant, coarseness: int) -> Array:
        prices = _expected(dynamics, [ONE], times, states, solved, coarseness)[0]
        if not np.all(prices > 0):
            raise ConvergenceError(
                f"Bond prices at {times.max():g} years are too small to resolve. Try shorter maturities."
            )
        return np.where(
            spans > 0, -np.log(prices) / spans, _expected(dynamics, [rate], 0 * times, states, solved, 0)[0]
        )

    with quiet_numerics():
        return bounded(dynamics.estimate.measure(curve))


def impulse_response(
    solution: Solution,
    state: str,
    horizons: ArrayLike,
    *,
    size: float | None = None,
    outputs: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
) -> Report:
    """How the outputs' expected paths change when one state jumps, beside the log-linear solution's answer.

    `size` is the jump, by default the standard deviation of one unit of time's shocks. Other states stay put.
    """
    result = result_of(solution)
    system, times = Dynamics.of(result).system, checked_times(horizons, "The horizons").ravel()
    if state not in system.states:
        raise unknown_name("state", state, system.states)
    point, index = checked_point(result.domain, at or result.centre()), list(system.states).index(state)
    if size is None:
        size = float(np.sqrt(_at_point(result, [system.variances[index]], point)[0]))
        if size == 0:
            raise InputError(f"No shock moves {state} at this point, so give the jump as size=.")
    jump = size * np.eye(len(point))[index]
    states = checked_states(result.domain, {name: [s, s + j] for (name, s), j in zip(point.items(), jump, strict=True)})
    names = result.chosen(outputs, system.featured or result.outputs, with_states=True)
    formulas = [system.names()[name] for name in names]
    dynamics = Dynamics.of(result, formulas)
    with quiet_numerics():
        response, error = dynamics.estimate.measure(
            lambda *level: np.diff(_expected(dynamics, formulas, times, states, *level))[..., 0]
        )
    linear, notes = _linear_response(result, formulas, jump, times)
    rows = [
        (name, t, response[i, j], error[i, j], linear[i][j])
        for i, name in enumerate(names)
        for j, t in enumerate(times)
    ]
    table = Table(
        f"Response to a jump of {size:.4g} in {state}", ("output", "horizon", "response", "error", "log-linear"), rows
    )
    return Report({"responses": table}, partial(figures.response_figure, table, system), notes)


def _at_point(result: Result, formulas: Sequence[Expr], point: Mapping[str, float]) -> Array:
    solved = result.estimate_for(formulas).best
    points = Points.scattered(solved.axes, [np.array([s]) for s in point.values()])
    return solved.evaluate(result.system.program(formulas), points)[:, 0]


def _linear_response(result: Result, formulas: Sequence[Expr], jump: Array, times: Array) -> tuple[Any, list[str]]:
    """The outputs' gradients times the linearized drift's exponential, which is the same from every state."""
    system = result.system
    try:
        linear = loglinear_of(result)
        slopes = [f.d(name) for f in (*system.drift, *formulas) for name in system.states]
        gradients = _at_point(linear, slopes, linear.task.expansion or {}).reshape(-1, len(jump))
    except ConvergenceError as error:
        return [[None] * len(times)] * len(formulas), [str(error)]
    return np.transpose([gradients[len(jump) :] @ expm(t * gradients[: len(jump)]) @ jump for t in times]), []
