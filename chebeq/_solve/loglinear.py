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
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._measure.estimate import Estimate
from chebeq._model.expression import jet, state
from chebeq._model.program import Array, Inputs
from chebeq._model.system import System
from chebeq._model.variables import State
from chebeq._solve.homotopy import Fate, follow
from chebeq._solve.steady_state import steady_state

_SOLVED = 1e-11  # the largest residual of a root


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

    conditions, widths = _Conditions(system, point, free), np.ptp(reference.region, axis=1)
    table = reference.best.evaluate(system.program(conditions.jets), near).reshape(len(unknowns), -1)
    # A large change in an unknown's coefficients is one that moves it by its own size over the region.
    spans = np.append(1, widths)
    sizes = np.maximum(np.abs(table * spans).max(axis=1, keepdims=True), 1)
    root = _root(conditions, np.append(table, point[free]), np.append(sizes / spans, widths[free]))
    table, point[free] = root[: table.size].reshape(table.shape), root[table.size :]
    return _affine(dict(zip(unknowns, table, strict=True)), point, box), point


class _Conditions:
    """Each residual and its gradient, and the drifts of the states that are `free` to find their rest.

    They are functions of z, which has each unknown's level and slopes, and then those states.
    """

    def __init__(self, system: System, point: Array, free: Array) -> None:
        self.system, self.point, orders = system, point, [(), *zip(system.states)]
        self.jets = [jet(name, *by) for name in system.equations for by in orders]
        moving = np.flatnonzero(free)
        formulas = [*(f.d(*by) for f in system.residuals() for by in orders), *(system.drift[k] for k in moving)]
        self._pointwise, self._states = system.pointwise(formulas, by_states=True), list(map(state, system.states))
        self._columns = {leaf: k for k, leaf in enumerate([*self.jets, *(self._states[k] for k in moving)])}

    def _inputs(self, z: Array) -> Inputs:
        known = dict(zip(self._states, self.point, strict=True)) | dict(zip(self._columns, z, strict=True))
        return lambda leaf: known.get(leaf, 0.0)  # an affine function has no higher derivatives

    def values(self, z: Array) -> Array:
        return np.array(self._pointwise.values(self._inputs(z)), dtype=float)

    def linearized(self, z: Array) -> tuple[Array, Array]:
        jacobian = np.zeros((len(z), len(z)))
        for row, leaf, slope in self._pointwise.partials(self._inputs(z)):
            if leaf in self._columns:
                jacobian[row, self._columns[leaf]] = slope
        return self.values(z), jacobian

    def is_stable(self, z: Array) -> bool:
        """Whether the slopes are present values, so that a change in them dies out as the horizon recedes.

        The other root of a Riccati equation is not: under it, a state's effects grow faster than they are discounted.
        """
        slopes = [k for k, leaf in enumerate(self.jets) if leaf.args[1]]
        masses = self.system.program(e.mass for e in self.system.equations.values())(self._inputs(z))
        mass = np.diag(np.repeat(np.array(masses, dtype=float), len(self.point)))
        rates = scipy.linalg.eigvals(self.linearized(z)[1][np.ix_(slopes, slopes)], mass)
        return bool(np.all(rates[np.isfinite(rates)].real < 0))


def _root(conditions: _Conditions, start: Array, units: Array) -> Array:
    """The root that belongs to the global solution, whose levels and slopes are the start.

    They miss the conditions by just the terms in the global solution's curvature, so the path takes those out.
    """
    path = follow(conditions.linearized, start, units)
    if path.fate is Fate.ARRIVES:
        return path.roots[0]
    # No path can be followed across a kink, or where the conditions leave a coefficient open.
    found = scipy.optimize.root(conditions.values, start, method="hybr", options={"xtol": 1e-15}).x
    others = [found] * bool(np.abs(conditions.values(found)).max() < _SOLVED)
    for root in (*others, *path.roots):
        if path.fate is Fate.LOST or conditions.is_stable(root):
            return root
    system = conditions.system
    subject = f"The claim {' and '.join(system.priced)} of {system.name}" if system.priced else system.name
    place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(system.states, conditions.point, strict=True))
    if path.fate is Fate.LOST:
        raise ConvergenceError(
            f"{subject} has no log-linear solution around {place} that could be found, but one may exist. "
            "Choose another expansion point with around=."
        )
    what = "meet a second root and vanish" if path.fate is Fate.FOLDS else "become infinite"
    raise NoSolutionError(
        f"{subject} has no log-linear solution around {place}, although it has a global one. As the global "
        f"solution's curvature is taken out of the equations, the coefficients {what} after "
        f"{np.floor(100 * path.reached):.0f}% of the way, so the solution that would approximate it does not exist."
    )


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
