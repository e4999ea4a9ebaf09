"""Checking where values are taken from, and the rates of jumps and switches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from chebeq._discrete.axis import EDGE, HARD, NATURAL, SOFT, WALL
from chebeq._discrete.box import full_domain
from chebeq._discrete.edges import prescribed
from chebeq._discrete.points import Points, along
from chebeq._errors import ConvergenceError, InputError
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import partials_elsewhere
from chebeq._model.expression import Expr, walk
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import SIDES
from chebeq._solve.task import Task

_SAMPLES = 4000  # in all
_SLIVER = 1e-9  # of the region's width, by which rounding may carry a point beyond an edge


def check_motion(task: Task, estimate: Estimate | None = None) -> None:
    """Raise if a rate or a jump is wrong. What holds unknowns waits until there is a solution.

    Toward an infinite end only the region counts, since affine models let a rate turn negative far out in a tail.
    """
    system = task.system
    faults = {text: test for text, test in system.faults.items() if bool(test.jets) == bool(estimate)}
    if not faults:
        return
    whole = np.array(list(full_domain(system, task.domain).values()))
    is_bounded = np.isfinite(whole) & [
        [(k, side) not in system.free_edges for side in (0, 1)] for k in range(len(whole))
    ]
    region = np.where(
        is_bounded, estimate.domain if estimate else whole, estimate.reached_region if estimate else task.region
    )
    lines = [
        along(k, np.linspace(low, high, round(_SAMPLES ** (1 / len(region)))), len(region))
        for k, (low, high) in enumerate(region)
    ]
    states = dict(zip(system.states, lines, strict=True))
    for text, test in faults.items():
        for phase, own in enumerate(system.space.each(test)):
            program = system.program([own])
            if estimate:
                holds = estimate.best.evaluate(program, Points.scattered(estimate.best.axes, lines))[0]
            else:
                holds = program(lambda leaf: states[leaf.args[0]])[0]
            holds, *grid = np.broadcast_arrays(holds > 0, *lines)
            if holds.any():
                point = dict(zip(states, (s.flat[holds.argmax()] for s in grid), strict=True))
                place = ", ".join(f"{name} = {s:.6g}" for name, s in (point | system.space.values_in(phase)).items())
                raise InputError(f"{text}." if own.op == "constant" else f"{text} at {place}.")


def check_landings(task: Task, estimate: Estimate) -> None:
    """Raise if an equation takes a value from outside the state space, or from where no bar covers it."""
    system, solved = task.system, estimate.best
    if system.is_local:
        return
    for box in (estimate.reached_region, estimate.domain):
        grid = solved.sample_grid(box)
        points = Points.scattered(solved.axes, [np.broadcast_to(s, grid.shape).ravel() for s in grid.s])
        found = [
            (f"The equation for {name}", f, points)
            for name, f in zip(system.equations, system.residuals(), strict=True)
        ]
        for what, formula, places in [*found, *_on_edges(system, estimate, points)]:
            # A mesh measures what is taken from beyond its ends, and a grid only what lies between its two boxes.
            if (
                uncovered(system, estimate, formula, places, what).any()
                and box is estimate.reached_region
                and not solved.layout.zones
            ):
                raise ConvergenceError(
                    f"{what} takes a value from beyond the artificial ends, so its error is not known. Widen the "
                    "typical range, or the region, until it holds the points that the equations refer to."
                )


def _on_edges(system: System, estimate: Estimate, points: Points) -> Iterator[tuple[str, Expr, Points]]:
    axes = estimate.best.axes
    for k, side in {**system.conditions, **system.free_edges}:
        formulas = {f"condition for {name}": f for name, f in prescribed(system, axes, (k, side)).items()}
        formulas |= {"free condition": system.free_edges[k, side].condition} if (k, side) in system.free_edges else {}
        face = Points.scattered(axes, [s * 0 + axes[k].bounds[side] if j == k else s for j, s in enumerate(points.s)])
        for what, formula in formulas.items():
            yield f"The {what} at the {SIDES[side]} edge of {axes[k].name}", formula, face


def uncovered(system: System, estimate: Estimate, formula: Expr, points: Points, what: str) -> Array:
    """The points at which a formula takes a value from beyond an artificial end. Beyond an edge, it raises."""
    solved, found = (estimate.reference or estimate).best, np.zeros(points.shape, bool)
    for _, term, slope in partials_elsewhere((formula,)):
        slopes, *targets = solved.evaluate(system.program([slope, *term.args[1:]]), points)
        for k, (axis, s) in enumerate(zip(solved.axes, targets, strict=False)):
            sliver = _SLIVER * np.ptp(estimate.region[k]) if term.args[1 + k].op != "state" else np.inf
            for side, kind in enumerate(axis.ends):
                # A jump stops at a user's wall, but a fixed point beyond one has no value.
                is_limit = kind in (EDGE, NATURAL) or (kind == WALL and not _moves(term.args[1 + k : 2 + k]))
                edge = axis.bounds[side] if is_limit else (axis.declared.lower, axis.declared.upper)[side]
                if (outside := (slopes != 0) & ((2 * side - 1) * (s - edge) > sliver)).any():
                    point = points.describe(list(system.states), outside.argmax())
                    raise InputError(
                        f"{what} needs {term.args[0].args[0]} at {axis.name} = {s[outside.argmax()]:.6g}, beyond the "
                        f"{SIDES[side]} edge at {edge:.6g}, when {point}. "
                        "Keep that jump or point inside the state space, as with np.clip, or widen the state's range."
                    )
                if kind in (SOFT, HARD):
                    found |= (slopes != 0) & ((2 * side - 1) * (s - estimate.domain[k][side]) > sliver)
    return found


def places_of(system: System, estimate: Estimate, formula: Expr, points: Points) -> Array:
    """By state, all the values that a formula draws on from these points."""
    solved, found = (estimate.reference or estimate).best, [np.array(points.s)]
    for _, term, slope in partials_elsewhere((formula,)):
        slopes, *targets = solved.evaluate(system.program([slope, *term.args[1:]]), points)
        found += [np.array(targets)[:, slopes != 0]] if targets else []
    return np.hstack(found)


def _moves(targets: Sequence[Expr]) -> bool:
    return any(term.op in ("state", "jet") for term in walk(targets))
