"""Convergence studies: how the error falls with the grid, and what the walls do."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from chebeq._api import Ranges, checked_grid, solve
from chebeq._discrete.axis import HARD, WALL
from chebeq._discrete.box import artificial_walls, move_walls, set_walls
from chebeq._discrete.layout import Grid, Layout
from chebeq._discrete.method import METHODS, Method, by_dimension
from chebeq._discrete.problem import Breakdown
from chebeq._errors import ChebeqError, ChebeqWarning, ConvergenceError, unknown_name
from chebeq._files.table import Table
from chebeq._model.model import Model
from chebeq._names import family_of
from chebeq._solution import result_of
from chebeq._solve.level import solve_level
from chebeq._solve.plan import solve_task
from chebeq._solve.quiet import quiet_numerics, without_warnings
from chebeq._solve.result import Result
from chebeq._solve.solvers import Start
from chebeq._solve.start import starting_box
from chebeq._solve.task import Task, show_grid
from chebeq._study import figures
from chebeq._study.report import Report, with_progress

_FEWEST_NODES = 8  # on each segment, where there are several
_MOST_WORK = 60_000  # nodes × unknowns^1.5 × the method's cost, where the default series of grids ends


def converge(
    model: Model,
    *,
    methods: Sequence[str] | None = None,
    grids: Sequence[Any] | None = None,
    outputs: Sequence[str] | None = None,
    domain: Ranges | None = None,
    region: Ranges | None = None,
    progress: bool = False,
) -> Report:
    """Measure each method's error against a reference of about ten digits, on a series of grids.

    The error is the largest in the region, relative above 1, over `outputs` (by default the unknowns). The tables are
    "grids", "rates", "coefficients" and, if there are walls, "walls". `methods` defaults to all that suit the model.
    """
    for name in methods or ():
        if name not in METHODS:
            raise unknown_name("method with a grid called", name, METHODS)
    reference = _best_effort(model, tol=1e-10, domain=domain, region=region)
    system = reference.system
    names = reference.chosen(outputs, dict.fromkeys(family_of(name) for name in system.equations))
    study = _Study(reference, names, [checked_grid(system, grid) for grid in grids or ()])
    chosen = [METHODS[name] for name in methods or METHODS if methods or METHODS[name].suits(system)]
    for method in chosen:
        study.check(method)
    steps = (row for method in chosen for row in study.series(method))
    columns = ("method", "grid", "nodes", "seconds", "error", "residual between nodes")
    table = Table(f"Error in {', '.join(names)}", columns, with_progress(steps, progress, "grids"))
    tables = {"grids": table, "rates": study.rates(table, chosen), "coefficients": _coefficients(reference)}
    if walls := list(with_progress(_moved_walls(model, reference, names), progress, "walls")):
        heads = ("distance", "domain", "difference", "error bar")
        tables["walls"] = Table("Reflecting walls at other distances from the region, seen at its centre", heads, walls)
    notes = [f"The reference has an error of at most {study.floor:.1e}.", *study.notes]
    return Report(tables, partial(figures.convergence_figure, tables, reference), notes)


def _best_effort(model: Model, **options: Any) -> Result:
    try:
        return result_of(solve(model, **options))
    except ConvergenceError as error:
        if error.solution is None:
            raise
        return result_of(error.solution)


def _best_effort_layout(task: Task) -> Layout:
    estimate = solve_task(task, None, None)[0].estimate
    return estimate.best.layout if estimate else Layout(starting_box(task), ())


class _Study:
    def __init__(self, reference: Result, names: Sequence[str], grids: Sequence[Grid]) -> None:
        system = reference.system
        formulas = [own for name in names for own in system.space.each(system.outputs[name])]
        self.task = replace(reference.task, system=system.with_claims(system.claims_in(formulas)))
        self.estimate, self.program, self.grids = reference.estimate_for(formulas), system.program(formulas), grids
        self.points = self.estimate.best.sample_grid(self.estimate.reached_region)
        self.true = self.estimate.best.evaluate(self.program, self.points)
        self.floor = float(self.estimate.spread(self.program).worst().max())
        self.notes: list[str] = []

    def check(self, method: Method) -> None:
        method.check(self.task.system)
        for grid in self.grids:
            replace(self.task, method=method).check_memory(grid)

    def _default_grids(self, method: Method) -> Iterator[Grid]:
        system, box = self.task.system, self.estimate.best.axes
        grid, growth = method.first_grid(system, box), method.growth if method.order else 1.3
        segments = len(self.estimate.best.layout.segments) if method.splits else 0
        grid = (_FEWEST_NODES,) if segments > 1 else grid
        most = min(by_dimension(method.most_nodes, len(box)), 5000)
        for count in range(12):
            if count > 2 and (
                prod(grid) * (segments or 1) * len(system.equations) ** 1.5 * method.cost > _MOST_WORK
                or max(grid) > most
            ):
                return
            yield grid
            grid = tuple(round((n - 1) * growth) + 1 for n in grid)

    def _layout(self, method: Method) -> Layout:
        """The reference's own, as far as the method can take it."""
        layout, task = self.estimate.best.layout, replace(self.task, method=method)
        if layout.zones and method.splits:
            return layout
        if layout.zones:  # a mesh may reach farther than one mapped axis can resolve, so this finds its own walls
            with quiet_numerics():
                layout = _best_effort_layout(
                    replace(task, tol=None, grid=(by_dimension(method.default_nodes or method.first_nodes, 1),))
                )
        box = tuple(replace(axis, cluster=(0.0, 0.0)) for axis in layout.box)
        return replace(layout, box=set_walls(box, artificial_walls(box), HARD) if method.wall == HARD else box)

    def series(self, method: Method) -> Iterator[tuple[Any, ...]]:
        """Each grid starts from the last, so the seconds add up. They leave out the error estimate."""
        task, system = replace(self.task, method=method), self.task.system
        layout = self._layout(method)
        level, seconds, first = None, 0.0, self.estimate.best if len(system.states) == 1 else None
        for grid in self.grids or self._default_grids(method):
            began = time.perf_counter()
            with quiet_numerics():
                try:
                    layout = method.adapted(layout, level.problem, grid) if level else replace(layout, grid=grid)
                    level = solve_level(task, layout, Start(level.solved if level else first, may_be_crude=True))
                except Breakdown as failure:
                    self.notes.append(f"{method.name} failed on {show_grid(grid)} nodes: {failure}.")
                    continue
                seconds += time.perf_counter() - began
                gaps = np.abs(level.solved.evaluate(self.program, self.points) - self.true) / np.maximum(
                    1, np.abs(self.true)
                )
                residuals = level.solved.evaluate(system.program(system.residuals()), self.points)
            error, residual = (
                np.nan_to_num(np.abs(part), nan=np.inf, posinf=np.inf).max() for part in (gaps, residuals)
            )
            yield method.name, show_grid(grid), prod(grid) * (len(layout.segments) or 1), seconds, error, residual
            if error < max(self.floor / 10, 1e-13) and not self.grids:
                return

    def rates(self, table: Table, methods: Sequence[Method]) -> Table:
        rows = []
        for method in methods:
            own = [
                row for row in table.rows if row["method"] == method.name and self.floor / 10 < row["error"] < np.inf
            ]
            own = own[-3:] if method.order else own
            if len(own) >= 2:
                n = np.array([row["nodes"] for row in own]) ** (1 / len(self.task.system.states))
                rate = -np.polyfit(np.log10(n - 1) if method.order else n, np.log10([row["error"] for row in own]), 1)[
                    0
                ]
                rows.append((method.name, "order" if method.order else "digits per node", rate, method.order))
        return Table("Fitted convergence", ("method", "measure", "fitted", "theory"), rows, digits=3)


def _coefficients(reference: Result) -> Table:
    rows = []
    for unknown in reference.system.equations:
        for k, state in enumerate(reference.domain):
            sizes = figures.coefficient_sizes(reference, unknown, k)
            tail = np.maximum.accumulate(sizes[::-1])[::-1]
            rows.append((unknown, state, len(sizes), *tail[[1, len(sizes) // 4, len(sizes) // 2, -2]]))
    columns = ("unknown", "state", "terms", "from the first", "from a quarter", "from half", "the last two")
    return Table("Largest Chebyshev coefficient of the reference", columns, rows, digits=2)


def _moved_walls(model: Model, reference: Result, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    box, centre = reference.estimate.best.axes, reference.centre()
    box = starting_box(reference.task) if reference.estimate.best.layout.zones else box
    given = [(k, side) for k, axis in enumerate(box) for side in (0, 1) if axis.ends[side] == WALL]
    walls = given or artificial_walls(box)
    box = tuple(
        replace(a, declared=replace(a.declared, typical=r)) for a, r in zip(box, reference.region.values(), strict=True)
    )
    for factor in ((0.5, 0.75, 1.5, 2.0) if given else (0.05, 0.15, 0.3, 0.5)) if walls else ():
        moved = move_walls(box, walls, factor)
        domain = {a.name: np.clip(a.bounds, a.declared.lower, a.declared.upper).tolist() for a in moved}
        for k, side in artificial_walls(box) if given else ():
            domain[box[k].name][side] = (box[k].declared.lower, box[k].declared.upper)[side]
        try:
            with without_warnings(ChebeqWarning):
                boxed = _best_effort(
                    model,
                    tol=1e-6,
                    domain=domain,
                    region={k: (s, np.nextafter(s, np.inf) + 1e-9) for k, s in centre.items()},
                )
            sizes = {name: max(1, abs(reference.output(name)(**centre))) for name in names}
            change = max(
                abs(boxed.output(name)(**centre) - reference.output(name)(**centre)) / sizes[name] for name in names
            )
            error = max(
                (boxed.output(name).error(**centre) + reference.output(name).error(**centre)) / sizes[name]
                for name in names
            )
        except ChebeqError:
            change = error = None
        yield (
            factor,
            ", ".join(f"{name} [{low:.3g}, {high:.3g}]" for name, (low, high) in domain.items()),
            change,
            error,
        )
