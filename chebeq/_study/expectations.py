"""Conditional expectations by the Feynman-Kac equation, and the yields and impulse responses built on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from chebeq._discrete.points import Points
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._files.table import Table
from chebeq._model.expression import ONE, Expr
from chebeq._model.phases import in_phase
from chebeq._model.program import Array
from chebeq._names import known_name
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_point, with_chains
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._study import figures
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.feynman_kac import expected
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


def expectation(
    solution: Solution, name: str, horizons: ArrayLike, *, at: Mapping[str, ArrayLike] | None = None
) -> Bounded:
    """E[an output or state after each horizon | the states now]. The shape is the horizons', then the states'.

    `at` defaults to the steady state, or to the region's centre for a state whose own lies outside the region.
    """
    result = result_of(solution)
    times, dynamics = checked_times(horizons, "The horizons"), Dynamics.of(result, [result.system.names()[name]])
    states = dynamics.checked(at or result.centre())
    with quiet_numerics():
        return _shaped(expected(dynamics, times, states), times, states)


def _shaped(measured: Measured, times: Array, states: Mapping[str, Array]) -> Bounded:
    value, error = (part.reshape(times.shape + next(iter(states.values())).shape) for part in measured)
    return bounded((value, error))


def yields(solution: Solution, maturities: ArrayLike, *, at: Mapping[str, ArrayLike] | None = None) -> Bounded:
    """Continuously compounded yields of zero-coupon bonds, under the model's discount factor."""
    result = result_of(solution)
    dynamics, times = Dynamics.of(result, [ONE], risk_neutral=True), checked_times(maturities, "The maturities")
    states, spans = dynamics.checked(at or result.centre()), times.reshape(-1, 1)

    def curve(prices: Array, errors: Array) -> Measured:
        if not np.all(prices > errors):
            raise ConvergenceError(
                f"Bond prices at {times.max():g} years are too small to resolve. Try shorter maturities."
            )
        years = np.where(spans > 0, spans, np.inf)
        return -np.log(prices[0]) / years, -np.log1p(-errors[0] / prices[0]) / years

    with quiet_numerics():
        value, error = expected(dynamics, times, states, curve)
        if not times.all():  # the shortest yield is the short rate
            rate, rate_error = expected(Dynamics.of(result, [dynamics.system.discount()._rate]), np.zeros(1), states)
            value, error = np.where(spans > 0, value, rate[0]), np.where(spans > 0, error, rate_error[0])
    return _shaped((value, error), times, states)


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
    state = known_name("state", state, [*system.states, *system.chains])
    if state in system.chains:
        raise InputError(f"{state} is a chain, so compare expectation at two of its values instead.")
    point = checked_point(with_chains(system, result.domain), at or result.centre())
    index = list(system.states).index(state)
    if size is None:
        size = float(np.sqrt(_at_point(result, [system.variances[index]], point)[0]))
        if size == 0:
            raise InputError(f"No shock moves {state} at this point, so give the jump as size=.")
    jump = size * np.eye(len(point))[index]
    names = result.chosen(outputs, system.featured or result.outputs, with_states=True)
    formulas = [system.names()[name] for name in names]
    dynamics = Dynamics.of(result, formulas)
    states = dynamics.checked({name: [s, s + j] for (name, s), j in zip(point.items(), jump, strict=True)})
    with quiet_numerics():
        response, error = expected(dynamics, times, states, lambda v, e: (v[..., 1] - v[..., 0], e.sum(axis=-1)))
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
    points = Points.scattered(solved.axes, [np.array([point[name]]) for name in result.system.states])
    if result.system.chains:
        formulas = [in_phase(formula, int(result.system.space.phase_at(point))) for formula in formulas]
    return solved.evaluate(result.system.program(formulas), points)[:, 0]


def _linear_response(result: Result, formulas: Sequence[Expr], jump: Array, times: Array) -> tuple[Any, list[str]]:
    """The outputs' gradients times the linearized drift's exponential, which is the same from every state."""
    system = result.system
    if system.chains or system.looks_elsewhere or Dynamics.of(result).is_mixed:
        return [[None] * len(times)] * len(formulas), ["There is no log-linear solution with chains, jumps or scalars."]
    try:
        linear = loglinear_of(result)
        slopes = [f.d(name) for f in (*system.drift, *formulas) for name in system.states]
        gradients = _at_point(linear, slopes, linear.task.expansion or {}).reshape(-1, len(jump))
    except (NoSolutionError, ConvergenceError) as error:
        return [[None] * len(times)] * len(formulas), [str(error)]
    return np.transpose([gradients[len(jump) :] @ expm(t * gradients[: len(jump)]) @ jump for t in times]), []
