"""Shock elasticities, after Borovička, Hansen and Scheinkman (2014).

Let M grow with loadings α on the shocks, and let φ(t, x) be E[M(t)/M(0)] from the states x, whose loadings are σ. The
elasticity of φ to the shocks of the next instant is α + σ' ∇ log φ. For the exposure M is the cash flow. The price is
the exposure less the elasticity of the cash flow's present value, for which M is the discounted cash flow.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chebeq._errors import ConvergenceError, InputError
from chebeq._files.table import Table
from chebeq._model.expression import ONE, ZERO, Expr
from chebeq._model.pricing import CashFlow
from chebeq._model.program import Array
from chebeq._model.system import System, stated_by, steady
from chebeq._names import known_name
from chebeq._show.printout import show_point
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_point, with_chains
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._study import figures
from chebeq._study.dynamics import Dynamics, Measured
from chebeq._study.expectations import checked_times
from chebeq._study.feynman_kac import expected
from chebeq._study.report import Report

_COLUMNS = ("shock", "horizon", "exposure", "exposure error", "price", "price error")


def shock_elasticities(
    solution: Solution,
    cash_flow: str | Callable[[Any], tuple[Any, ...]],
    horizons: ArrayLike,
    *,
    at: Mapping[str, float] | None = None,
) -> Report:
    """Borovička and Hansen's shock-exposure and shock-price elasticities, for each Brownian shock and horizon.

    The exposure is how much the log of the expected cash flow at the horizon rises with a unit shock now. The price
    is how much the log of the expected return on that one payment rises, per unit of added exposure to the shock.
    `cash_flow` is the name of one of the model's claims, or a function as `Solution.price` takes it.
    """
    result = result_of(solution)
    system, times = result.system, checked_times(horizons, "The horizons").ravel()
    flow = _cash_flow(system, cash_flow)
    shocks = max(map(len, (*system.loadings, flow.loadings, system.prices_of_risk)))
    if not shocks:
        raise InputError(f"Neither {system.name} nor this cash flow has a Brownian shock, so there is no elasticity.")
    growing = Dynamics.of(result, [ONE], cash_flow=flow)
    point = checked_point(with_chains(system, result.domain), at or result.centre())
    states = growing.checked(point)
    notes = ["Jumps and switches count in the expectations, but only Brownian shocks have rows."] * bool(system.events)

    def now(loadings: Sequence[Expr]) -> Measured:
        return _now(result, [*loadings, *[ZERO] * (shocks - len(loadings))], states)

    with quiet_numerics():
        risks = {name: now(row) for name, row in zip(system.states, system.loadings, strict=True)}
        own, own_error = now(flow.loadings)
        later, later_error = _through_states(growing, risks, times, states)
        columns = [own + later, own_error + later_error]
        if system.rate is None:
            columns += [np.full(later.shape, None)] * 2
            notes.append(f"{system.name} states no discount factor, so there are no prices.")
        else:
            discounted = Dynamics.of(result, [ONE], risk_neutral=True, cash_flow=flow)
            price, price_error = now(system.prices_of_risk)
            value, value_error = _through_states(discounted, risks, times, states)
            columns += [price + later - value, price_error + later_error + value_error]
    rows = [(k + 1, t, *(column[k, j] for column in columns)) for k in range(shocks) for j, t in enumerate(times)]
    whose = f" of {cash_flow}" if isinstance(cash_flow, str) else ""
    table = Table(f"Shock elasticities{whose} at {show_point(point)}", _COLUMNS, rows)
    return Report({"elasticities": table}, partial(figures.elasticity_figure, table), notes)


def _cash_flow(system: System, given: Any) -> CashFlow:
    how = "a function of the states and outputs that returns (growth, [loading on each shock])"
    if callable(given):
        return CashFlow.of(system.motion, "the cash flow", *stated_by(system, given)).mapped(steady)
    if not isinstance(given, str):
        raise InputError(f"The cash flow must be a claim's name, or {how}, not {given!r}.")
    if not system.cash_flows:
        why = "was saved without its claims' cash flows" if system.claims else "has no named claim"
        raise InputError(f"{system.name} {why}. Give the cash flow as {how}.")
    return system.cash_flows[known_name("claim", given, system.cash_flows)]


def _now(result: Result, formulas: Sequence[Expr], states: Mapping[str, Array]) -> Measured:
    """The formulas at the starting point, as a column."""
    value, error = expected(Dynamics.of(result, formulas), np.zeros(1), states)
    error[error < np.finfo(float).tiny] = 0  # a loading of zero has no rounding to show
    return value[..., 0], error[..., 0]


def _through_states(
    dynamics: Dynamics, risks: Mapping[str, Measured], times: Array, states: Mapping[str, Array]
) -> Measured:
    """σ' ∇ log φ, by shock and horizon. `risks` has each state's loadings."""
    value, error = np.zeros((2, len(next(iter(risks.values()))[0]), len(times)))
    moved = [name for name in dynamics.states if dynamics.has_shocks(name)]
    if not moved:
        return value, error

    def log_slopes(values: Array, errors: Array) -> Measured:
        if not np.all(resolved := values[0] > errors[0]):
            first = times[~resolved[:, 0]].min()
            raise ConvergenceError(
                f"The expected cash flow or its price cannot be resolved at the horizon {first:g}, "
                "and may be infinite. Try shorter horizons."
            )
        slopes = values[1:] / values[0]
        return slopes[..., 0], ((errors[1:] + np.abs(slopes) * errors[0]) / (values[0] - errors[0]))[..., 0]

    for name, slope, slope_error in zip(moved, *expected(dynamics, times, states, log_slopes, by=moved), strict=True):
        risk, risk_error = risks[name]
        value += risk * slope
        error += np.abs(risk) * slope_error + risk_error * (np.abs(slope) + slope_error)
    return value, error
