"""What the log-linear approximation gets wrong."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from chebeq._api import solve
from chebeq._discrete.method import METHODS
from chebeq._errors import ChebeqError, ConvergenceError, NoSolutionError
from chebeq._files.table import Table
from chebeq._measure.estimate import Estimate
from chebeq._model.expression import Expr
from chebeq._model.model import Model
from chebeq._model.system import System
from chebeq._model.variables import Interval
from chebeq._show.printout import show_point
from chebeq._solution import Solution, result_of
from chebeq._solve.loglinear import expand
from chebeq._solve.output import checked_point
from chebeq._solve.quiet import quiet_numerics
from chebeq._solve.result import Result
from chebeq._solve.support import check_supported
from chebeq._study import figures
from chebeq._study.report import Report
from chebeq._study.stationary import rival_of, stationary


@dataclass(eq=False)
class _Expanded(Result):
    """A log-linear solution whose claims and wider boxes are those of a global one, so that none is solved twice."""

    exact: Result = field(kw_only=True)

    @classmethod
    def of(cls, exact: Result, around: Mapping[str, float]) -> _Expanded:
        estimate, point = _expansion(exact.system, exact.estimate, around)
        return cls(replace(exact.task, expansion=point), estimate, exact.seconds, exact.publish, exact=exact)

    def estimate_for(self, formulas: Iterable[Expr]) -> Estimate:
        formulas = list(formulas)
        if (claims := self.system.claims_in(formulas)) and claims not in self.priced:
            system, reference = self.system.with_claims(claims), self.exact.estimate_for(formulas)
            self.priced[claims] = _expansion(system, reference, self.task.expansion or {})[0]
        return super().estimate_for(formulas)

    def widened(self, ranges: Mapping[str, Interval]) -> Result:
        return self.of(self.exact.widened(ranges), self.task.expansion or {})


@quiet_numerics()
def _expansion(system: System, reference: Estimate, around: Mapping[str, float]) -> tuple[Estimate, dict[str, float]]:
    best, point = expand(system, reference, around or None)
    estimate = Estimate(best, reference.region, 1.0, reference=reference)
    return estimate, dict(zip(system.states, map(float, point), strict=True))


def loglinear_of(result: Result, around: Mapping[str, float] | None = None) -> Result:
    """The log-linear solution of the same problem."""
    expansion = checked_point(result.domain, around) if around else {}
    check_supported(replace(result.task, expansion=expansion))
    if result.method == "chebyshev" and result.task.grid is None:
        return _Expanded.of(result, expansion)
    task = replace(result.task, method=METHODS["chebyshev"], tol=1e-6, grid=None, solver="auto", expansion=expansion)
    return result.extended(task)


def compare_loglinear(
    model: Model, *, outputs: Sequence[str] | None = None, around: Mapping[str, float] | None = None, **options: Any
) -> Report:
    """The log-linear solution beside the global one: stationary moments, and errors over the state space.

    The tables are "moments", if there is a stationary distribution, and "errors". `options` go to `solve`.
    Where the log-linear solution does not exist, its columns are blank and a note says why. If it may exist but
    could not be found, `passed` is False as well.
    """
    exact = result_of(solve(model, **options))
    system = exact.system
    names = exact.chosen(outputs, system.featured or exact.outputs)
    with_moments = exact.chosen(outputs, system.moments or names)
    linear, failures = _attempt(exact, around, [*names, *with_moments])
    notes = [f"The expansion is around {show_point(linear.task.expansion or {})}."] if linear else []
    notes += [*dict.fromkeys(map(str, failures.values())), *exact.missing(outputs)]
    if levels := [name for name, equation in system.equations.items() if not equation.positive]:
        notes.append(f"Unknowns that are not declared positive ({', '.join(levels)}) are expanded in levels.")
    tables = {}
    try:
        tables["moments"] = _moments(exact, linear, with_moments, failures)
    except ChebeqError as error:
        notes.append(f"There is no table of moments. {error}")
    tables["errors"] = _errors(exact, linear, names, failures)
    drawn = [name for name in names if name not in failures]
    draw = (
        partial(figures.loglinear_figure, exact, linear, drawn)
        if linear and drawn
        else partial(figures.global_figure, exact, names)
    )
    return Report(tables, draw, notes, not any(isinstance(error, ConvergenceError) for error in failures.values()))


def _attempt(
    exact: Result, around: Mapping[str, float] | None, names: Sequence[str]
) -> tuple[Result | None, dict[str, ChebeqError]]:
    """The log-linear solution if there is one, and why any of these outputs have none. A claim may fail by itself."""
    try:
        linear = loglinear_of(exact, around)
    except (NoSolutionError, ConvergenceError) as error:
        return None, dict.fromkeys(names, error)
    failures: dict[str, ChebeqError] = {}
    for name in names:
        try:
            linear.output(name)
        except (NoSolutionError, ConvergenceError) as error:
            failures[name] = error
    return linear, failures


def _percent(approximate: float, true: float, doubt: float = 1e-12) -> float | None:
    return 100 * (approximate - true) / abs(true) if abs(true) > doubt else None


def _errors(exact: Result, linear: Result | None, names: Sequence[str], failures: Container[str]) -> Table:
    centre, grid = exact.centre(), exact.region_grid(201 if len(exact.system.states) == 1 else 21)
    rows: list[tuple[Any, ...]] = []
    for name in names:
        true = exact.output(name)(**centre)
        if linear is None or name in failures:
            rows.append((name, true, None, None, None))
            continue
        approximate = linear.output(name)(**centre)
        worst = np.abs(linear.output(name)(**grid) - exact.output(name)(**grid)).max()
        rows.append((name, true, approximate, _percent(approximate, true), worst))
    columns = ("output", "global", "log-linear", "error, %", "largest error in the region")
    return Table(f"Values at {show_point(centre)}", columns, rows)


def _moments(exact: Result, linear: Result | None, names: Sequence[str], failures: Container[str]) -> Table:
    """Each solution's moments are under its own stationary distribution."""
    true_law = stationary(Solution(exact))
    linear_law = rival_of(true_law, linear) if linear else None
    rows: list[tuple[Any, ...]] = []
    for name, moment in product(names, ("mean", "std")):
        true = getattr(true_law, moment)(name)
        if name in failures:
            rows.append((name, moment, *true, None, None))
            continue
        approximate = getattr(linear_law, moment)(name).value
        rows.append((name, moment, *true, approximate, _percent(approximate, *true)))
    return Table("Stationary moments", ("output", "moment", "global", "error bar", "log-linear", "error, %"), rows)
