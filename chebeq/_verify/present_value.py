"""Checking that the root of a pricing equation is a present value.

Such an equation is flow + L p = 0. Its root is the discounted sum of the flow only if L discounts in the long run,
which is when −L w = 1 has a positive solution. Otherwise the sum is infinite, and the root means nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chebeq._discrete.approximant import Approximant, once_per_grid
from chebeq._discrete.points import Points
from chebeq._errors import NoSolutionError
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import all_partials
from chebeq._model.expression import ZERO, Expr, elsewhere_in, jet, jets_in, renamed, substitute
from chebeq._model.program import Array
from chebeq._model.system import Equation, System
from chebeq._model.variables import Interval
from chebeq._solve.level import Level, solve_level
from chebeq._solve.newton import Accuracy
from chebeq._solve.solvers import Start
from chebeq._solve.task import Task

_AFFINE = 1e-9  # relative to the terms, the bend that rounding explains
_UNIT = "@unit"  # ends the name of the value of a flow of 1


def has_own_edges(system: System, name: str) -> bool:
    return any(name in edge for edge in system.conditions.values())


def along_ray(system: System, name: str) -> list[Expr]:
    """An equation's rate of change with its unknown at 1, 2 and 3 times its value. For a price, these are in line."""

    def scaled() -> list[Expr]:
        equation = system.equations[name]
        rate = equation.residual / equation.mass
        own = [leaf for leaf in (*jets_in([rate]), *elsewhere_in([rate])) if _jet_of(leaf).args[0] == name]
        return [substitute([rate], {leaf: times * leaf for leaf in own})[0] for times in (1, 2, 3)]

    return system.remembered(("along a ray", name), scaled)


def _jet_of(term: Expr) -> Expr:
    """The jet that a term is, whether it is taken here or elsewhere."""
    return jet(term.args[0].args[0], *term.args[0].args[1]) if term.op == "at" else term


def is_in_line(values: Array, scale: Array | float) -> bool:
    return bool(np.all(np.abs(values[0] - 2 * values[1] + values[2]) <= _AFFINE * (np.abs(values).sum(axis=0) + scale)))


def check_present_values(task: Task, level: Level, estimate: Estimate) -> None:
    """An unknown that is solved for in logs is its own positive solution, and one with prescribed edges is no sum."""
    system, solved = task.system, estimate.best
    names = [
        name
        for name, equation in system.equations.items()
        if equation.mass is not ZERO and not equation.positive and not has_own_edges(system, name)
    ]
    if not names:
        return
    points = _sample(solved, estimate.domain)

    def values(formulas: list[Expr]) -> Array:
        return solved.evaluate(system.program(formulas), points)

    def on_level(i: str, j: str) -> Expr:
        own = all_partials(system.equations[i].residual).items()
        return sum((slope for leaf, slope in own if _jet_of(leaf) is jet(j)), ZERO) / system.equations[i].mass

    rates = system.remembered("rates on levels", lambda: {(i, j): on_level(i, j) for i in names for j in names})
    found = dict(zip(rates, values(list(rates.values())), strict=True))
    # Prices that switch into each other, as between regimes, are finite or infinite together.
    links = {i: [j for j in names if j != i and np.all(found[i, j] >= 0)] for i in names}
    if all(sum((found[i, j] for j in links[i]), found[i, i]).max() < 0 for i in names):
        return
    if system.scalars:  # with no discounting at all, a scalar such as a long-run average takes its place
        totals = {i: np.abs(sum(found[i, j] for j in names)).max() for i in names}
        names = [i for i in names if totals[i] > _AFFINE * max(np.abs(found[i, i]).max(), _AFFINE)]
    prices = [name for name in names if is_in_line(values(along_ray(system, name)), np.abs(values([jet(name)])))]
    slopes, units = {name: all_partials(system.equations[name].residual) for name in prices}, {}
    for name in prices:
        linked = {jet(j) for j in links[name] if j in prices}
        kept = [leaf for leaf in slopes[name] if _jet_of(leaf).args[0] == name or _jet_of(leaf) in linked]
        mass = system.equations[name].mass
        linear = sum(slopes[name][leaf] * renamed(leaf, _UNIT) for leaf in kept)
        units[name + _UNIT] = Equation(mass + linear, mass, ZERO)
    if not units:
        return
    extended = replace(task, system=replace(system, equations=system.equations | units), solver="auto")
    unit_values = solve_level(extended, level.layout, Start(solved, accuracy=Accuracy(1e-6))).solved
    in_region = solved.sample_grid(estimate.reached_region)
    for name, w in zip(prices, unit_values.evaluate(system.program(map(jet, units)), in_region), strict=True):
        if w.min() < 0:
            advice = system.equations[name].runaway or "Raise the discount rate, or check the signs in its equation."
            raise NoSolutionError(
                f"{system.name} has no finite solution at these parameters: growth outweighs discounting in the "
                f"equation for {name}, whose root is therefore no present value. {advice}"
            )


@once_per_grid
def _sample(solved: Approximant, domain: Sequence[Interval]) -> Points:
    """A coarse grid over the domain, clear of its edges."""
    lines = [line.ravel()[1:-1] for line in solved.sample_grid(domain).y]
    return Points.grid(solved.axes, [line[:: 1 if len(lines) == 1 else 4] for line in lines])
