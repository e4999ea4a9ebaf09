"""The error next to a reflecting wall whose boundary layer falls between two nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, WALL
from chebeq._discrete.differences import FlatAtWalls, UpwindDifferences
from chebeq._discrete.edges import all_sides, prescribed
from chebeq._discrete.points import Points
from chebeq._model.expression import ZERO, Expr, jet
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._solve.level import Level
from chebeq._solve.newton import converged_newton
from chebeq._solve.task import Task

_CELLS = 2  # how far from the wall the doubt reaches


def flat_at_walls(task: Task, level: Level) -> tuple[Approximant, ...]:
    """A finite-difference solution after a Newton step toward a zero slope at the walls, as it is inside a layer."""
    problem = level.problem
    if not isinstance(problem, UpwindDifferences):
        return ()
    if not any(problem.steps_over(k, side).any() for k in problem.flows for side in all_sides(problem.box)):
        return ()
    flat = FlatAtWalls(task.system, problem.box, problem.grid, problem.basis, problem.ends)
    u = converged_newton(problem, level.u) if task.method.extrapolates else level.u
    flat.choose_rows(u)
    moved = flat.approximant(level.u - flat.linearize(u).solve(flat.residual(u), rtol=1e-6))
    return (replace(moved, boundaries=level.solved.boundaries),)


def in_hidden_layer(system: System, solved: Approximant, formula: Expr, points: Points) -> Array:
    """Where the formula holds a second derivative inside such a layer, which then has no known bound.

    Only the slope that is left at the wall shows the layer.
    """
    hidden, box = np.zeros(points.shape, bool), solved.axes
    if not any(len(by) > 1 for _, by in formula.jets):
        return hidden
    differential = {name for name, own in zip(system.equations, system.differential, strict=True) if own}
    for side in all_sides(box):
        (k, end), axis = side, box[side[0]]
        curved = {name for name, by in formula.jets if by.count(axis.name) > 1} & differential
        if axis.ends[end] not in (EDGE, WALL) or not (curved := curved - set(prescribed(system, box, side))):
            continue
        rim = solved.pieces[-end].nodes().s[k].ravel()[-1 - _CELLS if end else _CELLS]
        near = points.s[k] > rim if end else points.s[k] < rim
        program = system.program(
            [sum(system.space.each(system.variances[k]), ZERO), *(jet(name, axis.name) for name in sorted(curved))]
        )
        here = points.select(near).s
        moved = ([*here[:k], np.full(near.sum(), place), *here[k + 1 :]] for place in (axis.bounds[end], rim))
        at_wall, at_rim = (np.abs(solved.evaluate(program, Points.scattered(box, s))) for s in moved)
        hidden[near] |= (at_wall[0] > 0) & np.any(at_wall[1:] > np.maximum(0.5 * at_rim[1:], 1e-9), axis=0)
    return hidden
