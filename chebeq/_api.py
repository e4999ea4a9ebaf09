"""The entry point, which checks its arguments."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Mapping, Sequence
from typing import Any

from chebeq._discrete.box import checked_ranges, choose_region, full_domain
from chebeq._discrete.layout import Grid
from chebeq._discrete.method import METHODS, by_dimension
from chebeq._errors import InputError, unknown_name
from chebeq._model.model import Model, snapshot
from chebeq._model.system import System
from chebeq._model.trace import trace
from chebeq._names import by_known_name
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_point
from chebeq._solve.result import Result, run
from chebeq._solve.solvers import SOLVERS
from chebeq._solve.task import MAX_MEMORY, Task

Ranges = Mapping[str, Sequence[float]]
METHOD_NAMES = (*METHODS, "loglinear")


def solve(
    model: Model,
    *,
    tol: float | None = None,
    grid: int | Sequence[int] | Mapping[str, int] | None = None,
    domain: Ranges | None = None,
    region: Ranges | None = None,
    method: str = "chebyshev",
    solver: str = "auto",
    start: Solution | None = None,
    around: Mapping[str, float] | None = None,
    time_step: float | None = None,
    max_memory: float = MAX_MEMORY,
    verbose: bool = False,
    max_work: float = 1.0,
) -> Solution:
    """Solve a model. Raises `ConvergenceError`, carrying the best solution found, if it misses `tol`.

    tol: bounds every output's error on the region, relative above 1 and absolute below. It is 1e-8 by default.
    grid: the number of nodes along each state, in place of the grid that `tol` would pick.
    domain: {state: (lower, upper)}, a box with reflecting walls. Without it, the model's true state space is solved.
    region: {state: (lower, upper)}, where `tol` is met. By default it is each state's typical range.
    method: "chebyshev", "fd", "fd-richardson", "spline", "fem" or "loglinear".
    solver: "auto", "newton", "continuation", "pseudo-time", "lines", "explicit", or a `scipy.optimize.root` method.
    start: a solution of the same model, at these or nearby parameters, to start from.
    around: the expansion point for "loglinear". By default it is the steady state.
    time_step: for solver="explicit", the factor on the residual in each step. By default a stable one is chosen.
    max_memory: the bytes that a grid may need.
    verbose: print each box and grid as it is tried.
    max_work: how long to keep trying, as a multiple of the default limit, which takes up to about a minute.
    """
    began = time.perf_counter()
    task = make_task(
        model, tol=tol, grid=grid, domain=domain, region=region, method=method, solver=solver, around=around,
        time_step=time_step, max_memory=max_memory, verbose=verbose, max_work=max_work,
    )  # fmt: skip
    return Solution(run(task, Solution, _checked_start(task, start), began))


def solve_quietly(model: Model, start: Solution | None = None, **options: Any) -> Solution:
    """`solve`, with the warnings about the solution left in its notes. Filtering them would not be safe in threads."""
    began, task = time.perf_counter(), make_task(model, **options)
    return Solution(run(task, Solution, _checked_start(task, start), began, warn=False))


def _checked_start(task: Task, start: Solution | None) -> Result | None:
    if start is not None and (not isinstance(start, Solution) or list(start.domain) != list(task.system.states)):
        raise InputError(f"start must be a solution with the states {', '.join(task.system.states)}.")
    return None if start is None else result_of(start)


def make_task(
    model: Model,
    *,
    tol: Any = None,
    grid: Any = None,
    domain: Ranges | None = None,
    region: Ranges | None = None,
    method: str = "chebyshev",
    solver: str = "auto",
    around: Mapping[str, float] | None = None,
    time_step: Any = None,
    max_memory: Any = MAX_MEMORY,
    verbose: bool = False,
    max_work: Any = 1.0,
) -> Task:
    model = snapshot(model) if isinstance(model, Model) else model
    system = trace(model)
    if method not in METHOD_NAMES:
        raise unknown_name("method", method, METHOD_NAMES)
    if solver not in SOLVERS:
        raise unknown_name("solver", solver, SOLVERS)
    if around is not None and method != "loglinear":
        raise InputError("around= is the expansion point of method='loglinear'. Choose that method, or leave it out.")
    if time_step is not None and (solver != "explicit" or not _is_finite(time_step) or time_step == 0):
        raise InputError("time_step= takes a nonzero number, and only with solver='explicit'.")
    for name, value in {"tol": 1 if tol is None else tol, "max_memory": max_memory, "max_work": max_work}.items():
        if not (_is_finite(value) and value > 0):
            raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    chosen = METHODS.get(method, METHODS["chebyshev"])  # a log-linear solution gets its error from a global one
    chosen.check(system)
    box = checked_ranges(system, domain, "domain")
    model.check_domain(full_domain(system, box))
    if tol is None and grid is None:
        grid = chosen.default_nodes and by_dimension(chosen.default_nodes, len(system.states))
        tol = None if grid else 1e-6 if method == "loglinear" else chosen.default_tol
    task = Task(
        system=system,
        method=chosen,
        region=tuple(choose_region(system, box, checked_ranges(system, region, "region"))),
        tol=tol and float(tol),
        grid=None if grid is None else checked_grid(system, grid),
        domain=box,
        solver=solver,
        max_memory=max_memory,
        max_work=max_work,
        verbose=verbose,
        time_step=time_step,
        expansion=(checked_point(full_domain(system, box), around) if around else {})
        if method == "loglinear"
        else None,
        model=model,
    )
    task.check_memory(task.grid or (by_dimension(chosen.first_nodes, len(system.states)),) * len(system.states))
    return task


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def checked_grid(system: System, grid: Any) -> Grid:
    names = list(system.states)
    if isinstance(grid, Mapping):
        counts = list(map(by_known_name("state", grid, names).get, names))
    else:
        counts = list(grid) if hasattr(grid, "__iter__") else [grid] * len(names)
    if len(counts) != len(names) or not all(isinstance(n, numbers.Integral) and 4 <= int(n) < 1e12 for n in counts):
        raise InputError(
            f"grid must give a whole number of nodes, at least 4, for each of {', '.join(names)}, not {grid!r}."
        )
    return tuple(int(n) for n in counts if n is not None)
