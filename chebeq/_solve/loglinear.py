"""The log-linear approximation: each unknown is affine in the states, in logs where it is positive."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from chebeq._discrete.approximant import Approximant, Piece
from chebeq._discrete.axis import NATURAL, WALL, Axis
from chebeq._discrete.box import Box
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.points import Points
from chebeq._errors import ConvergenceError, InputError
from chebeq._measure.estimate import Estimate
from chebeq._model.expression import Expr, jet
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import State
from chebeq._solve.steady_state import steady_state


def expand(system: System, reference: Estimate, around: Mapping[str, float] | None) -> tuple[Approximant, Array]:
    """Set the residuals and their gradients to zero at one point. Return the approximation and that point.

    With no point given, it is the approximation's own steady state. The global solution only tells where to start,
    and which states rest on an edge.
    """
    if system.free_edges:
        raise InputError("A log-linear expansion at one point cannot place a free edge. Use the default method.")
    states, unknowns, box = list(system.states), list(system.equations), reference.best.axes
    lower, upper = np.transpose(reference.domain)
    if around is None:
        point = np.clip(steady_state(system, reference.best, reference.region), lower, upper)
    else:
        point = np.array([around[name] for name in states], dtype=float)
    at = Points.scattered(box, list(point[:, None]))
    near = Points.scattered(box, list(np.clip(point, *np.transpose(reference.region))[:, None]))
    # A state whose drift is zero whatever its value stays where it is.
    restoring = system.program(drift.d(name) for drift, name in zip(system.drift, states, strict=True))
    free = (
        (around is None)
        & (lower < point)
        & (point < upper)
        & (np.abs(reference.best.evaluate(restoring, at)[:, 0]) > 1e-9)
    )

    residuals = system.residuals()
    conditions = [f.d(*by) for f in residuals for by in [(), *zip(states)]]
    program = system.program([*conditions, *(drift for drift, moves in zip(system.drift, free, strict=True) if moves)])

    def unpack(z: Array) -> tuple[Array, Array]:
        s = point.copy()
        s[free] = z[len(conditions) :]
        return z[: len(conditions)].reshape(len(unknowns), -1), s

    def equations(z: Array) -> Array:
        table, s = unpack(z)

        def value(leaf: Expr) -> float:
            if leaf.op == "state":
                return s[states.index(leaf.args[0])]
            name, by = leaf.args
            return 0.0 if len(by) > 1 else table[unknowns.index(name), states.index(by[0]) + 1 if by else 0]

        return np.array(program(value), dtype=float)

    jets = system.program(jet(name, *by) for name in unknowns for by in [(), *zip(states)])
    start = np.concatenate([reference.best.evaluate(jets, near)[:, 0], point[free]])
    found = scipy.optimize.root(equations, start, method="hybr", options={"xtol": 1e-15})
    if not np.abs(equations(found.x)).max() < 1e-11:
        place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(states, point, strict=True))
        raise ConvergenceError(
            f"{system.name} has no log-linear solution around {place} that could be found. "
            "Choose another expansion point with around=."
        )
    table, point = unpack(found.x)
    return _affine(dict(zip(unknowns, table, strict=True)), point, box), point


def _affine(table: Mapping[str, Array], point: Array, box: Box) -> Approximant:
    """An affine function is a Chebyshev series of degree one on plain linear axes."""
    axes = tuple(_plain(axis) for axis in box)
    centre, half = np.mean([a.bounds for a in box], axis=1), np.ptp([a.bounds for a in box], axis=1) / 2
    coefficients = {}
    for name, row in table.items():
        series = coefficients[name] = np.zeros((2,) * len(box))
        series.flat[0] = row[0] + row[1:] @ (centre - point)
        series[tuple(np.eye(len(box), dtype=int))] = row[1:] * half
    return Approximant((Piece(axes, Chebyshev(), coefficients),))


def _plain(axis: Axis) -> Axis:
    lower, upper = (end if end == NATURAL else WALL for end in axis.ends)
    return Axis(axis.name, State(*axis.bounds), axis.bounds, (lower, upper))
