"""What the log-linear approximation gets wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from chebeq._api import solve
from chebeq._discrete.method import METHODS
from chebeq._errors import ChebeqError
from chebeq._files.table import Table
from chebeq._model.model import Model
from chebeq._show.printout import show_point
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_point
from chebeq._solve.result import Result
from chebeq._study import figures
from chebeq._study.report import Report
from chebeq._study.stationary import stationary


def loglinear_of(result: Result, around: Mapping[str, float] | None = None) -> Result:
    """The log-linear solution of the same problem."""
    expansion = checked_point(result.domain, around) if around else {}
    task = replace(result.task, method=METHODS["chebyshev"], tol=1e-6, grid=None, solver="auto", expansion=expansion)
    return result.extended(task)


def compare_loglinear(
    model: Model, *, outputs: Sequence[str] | None = None, around: Mapping[str, float] | None = None, **options: Any
) -> Report:
    """The log-linear solution beside the global one: stationary moments, and errors over the state space.

    The tables are "moments", if there is a stationary distribution, and "errors". `options` go to `solve`.
    """
    exact = result_of(solve(model, **options))
    linear, system = loglinear_of(exact, around), exact.system
    names = exact.chosen(outputs, system.featured or exact.outputs)
    notes = [f"The expansion is around {show_point(linear.task.expansion or {})}.", *exact.missing(outputs)]
    if levels := [name for name, equation in system.equations.items() if not equation.positive]:
        notes.append(f"Unknowns that are not declared positive ({', '.join(levels)}) are expanded in levels.")
    tables = {}
    try:
        tables["moments"] = _moments(exact, linear, exact.chosen(outputs, system.moments or names))
    except ChebeqError as error:
        notes.append(f"There is no table of moments. {error}")
    centre, grid, rows = exact.centre(), exact.region_grid(201 if len(system.states) == 1 else 21), []
    for name in names:
        true, approximate = exact.output(name)(**centre), linear.output(name)(**centre)
        worst = np.abs(linear.output(name)(**grid) - exact.output(name)(**grid)).max()
        rows.append((name, true, approximate, _percent(approximate, true), worst))
    columns = ("output", "global", "log-linear", "error, %", "largest error in the region")
    tables["errors"] = Table(f"Values at {show_point(centre)}", columns, rows)
    return Report(tables, partial(figures.loglinear_figure, exact, linear, names), notes)


def _percent(approximate: float, true: float, doubt: float = 1e-12) -> float | None:
    return 100 * (approximate - true) / abs(true) if abs(true) > doubt else None


def _moments(exact: Result, linear: Result, names: Sequence[str]) -> Table:
    """Each solution's moments are under its own stationary distribution."""
    true_law, linear_law, rows = stationary(Solution(exact)), stationary(Solution(linear)), []
    for name in names:
        for moment in ("mean", "std"):
            true, approximate = (getattr(law, moment)(name) for law in (true_law, linear_law))
            rows.append((name, moment, *true, approximate.value, _percent(approximate.value, *true)))
    return Table("Stationary moments", ("output", "moment", "global", "error bar", "log-linear", "error, %"), rows)
