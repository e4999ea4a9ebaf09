"""The discretizations as the refinement loop sees them: how to build each, and how to choose its grids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import TypeVar

import numpy as np

from chebeq._discrete.approximant import Approximant, Piece
from chebeq._discrete.axis import FAR, HARD, SOFT
from chebeq._discrete.basis import Basis
from chebeq._discrete.box import Box
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.collocation import Collocation
from chebeq._discrete.curved import Curved
from chebeq._discrete.differences import UpwindDifferences
from chebeq._discrete.layout import Grid, Layout
from chebeq._discrete.line import Line
from chebeq._discrete.patchwork import Patchwork
from chebeq._discrete.points import Points
from chebeq._discrete.problem import Problem
from chebeq._discrete.spline import Spline
from chebeq._errors import InputError
from chebeq._model.system import Side, System
from chebeq._model.variables import Interval

_LAYERS_ACROSS = 20  # nodes crowd toward a wall once its layer is thinner than this share of the axis
_NODES_A_FOLD = 14  # the nodes that it takes to resolve one unit of crowding
_LEADING = 1e-2  # the usual size of a series' first terms after the constant
_TAIL_MARGIN = 2000  # about how much wider an error bar is than the last coefficients, since outputs hold derivatives
_FASTEST_GROWTH = 2.2
Number = TypeVar("Number", int, float)


def by_dimension(choices: tuple[Number, Number, Number], states: int) -> Number:
    """The choice for one, two, or three and more states."""
    return choices[min(states, 3) - 1]


class Method:
    """Tuples give a value for one, two, and three or more states."""

    name: str
    basis: Basis
    order: float | None = None  # of the unknowns' error in the node spacing, or None if convergence is geometric
    default_tol = 1e-8
    default_nodes: tuple[int, int, int] | None = None  # the grid to use when the user gives neither it nor `tol`
    first_nodes = (16, 8, 6)
    most_nodes = (1024, 600, 120)  # along one axis, when `tol` picks the grid
    growth = 1.5
    safety = 4.0  # the least factor on the difference from a coarser grid
    cost = 1.0  # of a node, relative to collocation
    wall = SOFT
    splits = True  # whether it cuts one state into segments, and at free boundaries
    is_upwind = False
    extrapolates = False

    @property
    def carry(self) -> float:
        """The share of one grid's error that theory leaves on the next, or 0 if convergence is geometric."""
        return self.growth**-self.order if self.order else 0.0

    def check(self, system: System) -> None:
        """Refuse what this method cannot solve with a true error bar."""
        if (system.constraints or system.free_edges) and len(system.states) > 1:
            raise InputError(
                f"{system.name} has a constraint or a free edge and {len(system.states)} states, so its free boundary "
                f"is a curve, which method={self.name!r} cannot follow. Use the default method, or method='fd'."
            )

    def suits(self, system: System) -> bool:
        try:
            self.check(system)
        except InputError:
            return False
        return True

    def discretize(self, system: System, layout: Layout) -> Problem:
        if layout.zones:
            return Line(system, layout, self.basis)
        if layout.is_patched:
            return (Curved if layout.curves else Patchwork)(system, layout, self.basis)
        return Collocation(system, layout.box, layout.grid, self.basis)

    def first_grid(self, system: System, box: Box) -> Grid:
        nodes = by_dimension(self.first_nodes, len(box))
        return tuple(math.ceil(1.5 * nodes) if FAR in map(abs, axis.y_bounds) else nodes for axis in box)

    def finer(self, solved: Approximant, region: Sequence[Interval], goal: float) -> Grid:
        """The next grid. It must cut the error in every direction, for the error bar to hold."""
        return tuple(round((n - 1) * self.growth) + 1 for n in solved.grid)

    def coarser(self, grid: Grid) -> Grid:
        return tuple(max(math.ceil((n - 1) / self.growth) + 1, min(n - 1, 4), 3) for n in grid)

    def adapted(self, layout: Layout, solved: Problem, grid: Grid) -> Layout:
        """The layout with the next grid."""
        return replace(layout, box=self.adapt(layout.box, solved.layers(), grid), grid=grid)

    def adapt(self, box: Box, layers: dict[Side, float], grid: Grid) -> Box:
        """Crowd the next grid's nodes toward walls whose boundary layers were too thin for the last."""
        axes = []
        for k, (axis, n) in enumerate(zip(box, grid, strict=True)):
            length = min(axis.y_bounds[1] - axis.y_bounds[0], 100)
            thinness = [layers.get((k, side), 0) * length / _LAYERS_ACROSS for side in (0, 1)]
            lower, upper = (min(0.5 * math.log(max(t, 1)), n / _NODES_A_FOLD, 6) for t in thinness)
            axes.append(replace(axis, cluster=(lower, upper)))
        return tuple(axes)

    def memory(self, system: System, grid: Grid) -> float:
        """The bytes that a solve needs, roughly."""
        unknowns, nodes = len(system.equations), float(math.prod(grid)) * self.cost
        dense = 0 if self.is_upwind else 10 * sum(n * n for n in grid) * (unknowns**2 if len(grid) == 1 else 1)
        factorized = len(grid) if self.is_upwind or system.switches else min(len(grid), 2)  # axes in one LU
        fill = {1: 10, 2: 8 * math.log2(nodes)}.get(factorized, 30 * nodes ** (1 - 2 / len(grid)))
        samples = 2 ** len(grid) * (4 * len(system.outputs) + 50) / self.cost
        return 8 * (dense + nodes * (200 * unknowns + unknowns**2 * fill + samples))


class ChebyshevMethod(Method):
    name, basis = "chebyshev", Chebyshev()

    def check(self, system: System) -> None:
        if system.free_edges and len(system.states) > 1:
            raise InputError(
                f"{system.name} has a free edge and {len(system.states)} states, and only one state can have one. "
                "State the stopping rule as a Constraint, whose boundary is then solved for."
            )

    def finer(self, solved: Approximant, region: Sequence[Interval], goal: float) -> Grid:
        """Grow each direction as far as the decay of its coefficients says is needed, within limits.

        The next error bar is about this grid's true error. So a direction that is already resolved grows just enough
        to show that.
        """
        tails = np.max([_tails(piece, region) for piece in solved.pieces], axis=0)
        # In digits below the series' leading terms, which grow in proportion to the nodes.
        have = np.maximum(np.log10(_LEADING / np.maximum(tails, 1e-300)), 0.5)
        need = min(np.log10(_LEADING * _TAIL_MARGIN / max(goal, 1e-12)), _FASTEST_GROWTH * have.min())
        growths = np.where(have > need + 2, 1.1, np.clip(need / have, 1.25, _FASTEST_GROWTH))
        return tuple(max(n + 2, round(n * g)) for n, g in zip(solved.grid, growths, strict=True))


def _tails(piece: Piece, region: Sequence[Interval]) -> list[float]:
    """For each axis, the relative size of the last few coefficients, where the other states are in the region."""
    ends = Points.scattered(piece.axes, list(np.array(region))).y
    x = [axis.evenly(y, 7) for axis, y in zip(piece.axes, ends, strict=True)]
    tails = [0.0] * len(x)
    for series, (k, n) in product(piece.coefficients.values(), enumerate(piece.shape)):
        last = series.take(range(n - max(2, n // 10), n), axis=k) / max(1, abs(series.flat[0]))
        for other in set(range(len(x))) - {k}:
            last = piece.basis.along(last, x[other], other, 0)
        tails[k] = max(tails[k], float(np.abs(last).max()))
    return tails


class SplineMethod(Method):
    name, basis, order, default_tol = "spline", Spline(degree=5, grading=0.85), 4, 1e-5
    first_nodes = (20, 12, 7)


class DifferenceMethod(Method):
    name, basis, order, default_tol = "fd", Spline(degree=3), 1.0, 1e-3
    default_nodes, first_nodes, most_nodes = (2001, 101, 25), (201, 13, 7), (300_000, 1000, 80)
    growth, safety, wall, splits = 2.0, 3.0, HARD, False
    is_upwind = True

    def check(self, system: System) -> None:
        if system.free_edges:
            raise InputError(
                f"method={self.name!r} cannot move a free edge. Use method='spline' for a second opinion, or restate "
                "the stopping rule as a Constraint on a fixed domain."
            )

    def discretize(self, system: System, layout: Layout) -> Problem:
        return UpwindDifferences(system, layout.box, layout.grid, self.basis, layout.ends)

    def adapt(self, box: Box, layers: dict[Side, float], grid: Grid) -> Box:
        return box


class RichardsonMethod(DifferenceMethod):
    """Upwind differences on two grids, combined to cancel the first-order error."""

    name, order, default_tol, extrapolates, safety = "fd-richardson", 2.0, 1e-5, True, 4.0


class ElementMethod(Method):
    name, basis, order, default_tol = "fem", Spline(degree=5, grading=0.85), 4, 1e-5
    default_nodes, first_nodes, most_nodes = (129, 33, 0), (17, 9, 0), (4000, 200, 0)
    cost, splits = 8.0, False

    def check(self, system: System) -> None:
        if system.constraints or system.free_edges or len(system.states) > 2:
            raise InputError(
                f"method='fem' is for smooth models with one or two states, but {system.name} has a constraint, a "
                "free edge or more states. Use method='spline' or 'fd' for a second opinion."
            )
        if not system.is_local:
            raise InputError(
                f"method='fem' takes no jumps, scalars or values at other points, and {system.name} has some. Use "
                "method='spline' or 'fd' for a second opinion."
            )

    def discretize(self, system: System, layout: Layout) -> Problem:
        from chebeq._discrete.elements import Galerkin  # scikit-fem loads only when it is used

        return Galerkin(system, layout, self.basis)


METHODS: dict[str, Method] = {
    method.name: method
    for method in (ChebyshevMethod(), DifferenceMethod(), RichardsonMethod(), SplineMethod(), ElementMethod())
}
