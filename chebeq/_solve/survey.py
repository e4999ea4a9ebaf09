"""The survey of a one-state model: a rough solution by upwind differences, and what it shows of the model's structure.

Upwind steps in pseudo-time converge from crude guesses, and to the economically right root. The nodes stop short of
singular edges, and crowd toward them as the logarithm of the distance.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, HARD, NATURAL, SOFT, WALL, Axis
from chebeq._discrete.box import Box, closed_at, logarithmic
from chebeq._discrete.differences import RIM, UpwindDifferences
from chebeq._discrete.edges import missing_condition, prescribed
from chebeq._discrete.even_cubic import EvenCubic
from chebeq._discrete.layout import End
from chebeq._discrete.powers import Tail
from chebeq._discrete.problem import Breakdown
from chebeq._discrete.regimes import Partition, margins, partition_from
from chebeq._model.expression import jet
from chebeq._model.program import Array
from chebeq._model.structure import is_scale_free, staying_condition
from chebeq._model.system import System
from chebeq._solve.at_guess import at_guess
from chebeq._solve.newton import Accuracy, Runaway, converged_newton
from chebeq._solve.singular import check_regular
from chebeq._solve.solvers import rough_root
from chebeq._solve.task import Task

NODES = 257
_NODES_FOR_EXPLICIT_STEPS = 33  # whose stable length falls with the square of the spacing
_CROWDING = 1.8  # toward a regular edge, where the spacing is then a tenth of the middle's
_RELEASED = Accuracy(1e-8)  # once the scalars are let go. It is enough to settle the switches
_DEPTH = 8.0  # how far below the typical range the nodes go toward a singular edge, in the log of the distance
_BUFFER = 0.5  # how far beyond what must be covered an artificial end stands, in the log of the distance
_DYING = 1e-3  # motion dies out toward an edge if it falls to this share over six orders of the distance
_JUMP = 0.7  # a drift that keeps this share of its size over four nodes toward its sign change jumps there
_STOPPED = 0.3  # a drift on an edge that is this small beside the one six nodes in is zero but for the grid
# An unknown that levels off as a lower power of the distance counts as having no limit: if controls hang on its
# slope, if not, and if the model says that the edge is natural.
_SMOOTH_DECAY, _LEAST_DECAY, _LEAST_DECLARED_DECAY = 0.9, 0.1, 0.002


@dataclass(frozen=True, eq=False)
class Survey:
    solved: Approximant  # it has the ends
    axis: Axis  # as the model declares it, with what holds at each end, and as far as the survey went
    partition: Partition
    s: Array
    layers: Array  # at those states, the width of the thinnest layer that could lie above, and below
    failure: Breakdown | None = None  # why this is only the guess, if it is


class _Rough(UpwindDifferences):
    """Differences that keep measuring how the unknowns go toward the artificial ends."""

    _settled_at = b""  # the vector at which the last choice changed nothing

    def choose_rows(self, u: Array) -> bool:
        if u.tobytes() == self._settled_at:
            return False
        before, self.ends = self.ends, tuple(self.measured_end(side, u) for side in (0, 1))
        if self.flows and all(_alike(old.powers, new.powers) for old, new in zip(before, self.ends, strict=True)):
            self.ends = before
        if not self.flows:  # the slopes at the ends need their ghosts before the equations have a value there
            self.place_ghosts()
        has_changed = super().choose_rows(u)
        self._settled_at = b"" if has_changed else u.tobytes()
        return has_changed

    def _upwind(self, k: int, axis: int, drift: Array) -> Array:
        """Lean only as far as keeps the scheme monotone, so that a drift near zero cannot flip it to and fro."""
        forward = super()._upwind(k, axis, drift)
        slack = self.system.equations[self.names[k]].slack
        # A limit on the slope needs one side for good, or the slack would change with the branch that it chooses.
        if k not in self.flows or (slack is not None and (self.names[k], (self.box[0].name,)) in slack.jets):
            return forward
        diffusion = self.flows[k].diffusion[0] * self.chain.expand((self.box[0].name,))[0][1] ** 2
        central = np.minimum(1, diffusion * (self.grid[0] - 1) / np.abs(drift))
        return np.where(diffusion > 0, forward + central * (0.5 - forward), forward)


def _alike(old: Any, new: Any) -> bool:
    return old.keys() == new.keys() and all(
        abs(new[name] - power) < 0.02 * (1 + abs(power)) for name, power in old.items()
    )


def survey(task: Task, box: Box, near: Approximant | None, nodes: int = NODES) -> Survey:
    """`box` has its artificial ends at the least that the solution must cover."""
    [axis], system = box, task.system
    ends = first_ends(system, axis)
    rough = _survey_axis(system, axis, ends)
    if task.solver == "explicit":
        rough, nodes = replace(rough, cluster=(0.0, 0.0)), _NODES_FOR_EXPLICIT_STEPS

    def build(system: System) -> _Rough:
        return _Rough(system, (rough,), (nodes,), EvenCubic(), ends)

    problem = build(system)
    u, failure = problem.start(near), None
    problem.choose_rows(u)
    problem.check_start(u)
    try:
        u = (_with_scalars if system.scalars else rough_root)(task, build, problem, u)
    except Breakdown as error:
        failure = error
    problem.choose_rows(u)
    if failure is None or not any(f.jets for f in (*system.drift, *system.variances)):
        problem.check_edges(u)
    if not isinstance(failure, Runaway) and not any(end.singular for end in ends):
        plain = UpwindDifferences(system, (replace(rough, cluster=(0.0, 0.0)),), (33,), problem.basis, problem.ends)
        plain.choose_rows(v := plain.start(problem.approximant(u)))
        check_regular(plain, v)
    kinds = [_kind(problem, u, axis, side) for side in (0, 1)]
    laid_out = replace(axis, bounds=rough.bounds, ends=(kinds[0], kinds[1]))
    for side in (side for side in (0, 1) if ends[side].singular and kinds[side] != SOFT):
        laid_out = closed_at(laid_out, side, kinds[side])
    held = [_held(problem, side) for side in (0, 1)]
    found = tuple(replace(end, held=own) for end, own in zip(problem.ends, held, strict=True))
    return Survey(
        solved=replace(problem.approximant(u), ends=found),
        axis=laid_out,
        partition=partition_of(problem, u).without_slivers(problem.points.s[0]).with_places(_watersheds(problem)),
        s=problem.points.s[0],
        layers=_layers(problem),
        failure=failure,
    )


def _with_scalars(task: Task, build: Callable[[System], _Rough], problem: _Rough, u: Array) -> Array:
    """The functions come first, with the scalars held at their guesses. A crude guess says nothing about a scalar."""
    system = task.system
    fixed = {
        name: replace(e, residual=jet(name) - e.guess) for name, e in system.equations.items() if name in system.scalars
    }
    held = build(replace(system, equations=system.equations | fixed))
    try:
        held.choose_rows(u)
        start = rough_root(replace(task, system=held.system, model=None), build, held, u)
        check_regular(held, start)
    except Breakdown:  # there may be no solution at any other value of a scalar, as with a long-run average
        return rough_root(task, build, problem, u)
    problem.ends = held.ends
    with suppress(Breakdown):  # from so good a start, steps in time would only unsettle the switches
        return converged_newton(problem, start, accuracy=_RELEASED, undamped=bool(system.switches))
    try:
        problem.ends = held.ends
        problem.choose_rows(start)
        return rough_root(task, build, problem, start)
    except Breakdown:
        if not system.free_edges:  # which are held too, so that the scalars may have no root until they move
            raise
        return start


def first_ends(system: System, axis: Axis) -> tuple[End, End]:
    """What the formulas and the guess show of the ends."""
    declared, (low, high) = axis.declared, axis.declared.typical or axis.bounds
    ends, looked = [], cache(partial(_at_edges, system, axis))
    for side, edge in enumerate((declared.lower, declared.upper)):
        if np.isinf(edge):
            # Far out, what grows like a power of the distance from the other edge does so from any nearby point.
            other = (declared.upper, declared.lower)[side]
            is_near = declared.coordinate != "linear" or abs(other - (low + high) / 2) < 5 * (high - low)
            ends.append(End(other if is_near else (low + high) / 2))
        elif axis.ends[side] == WALL or (0, side) in system.free_edges:
            ends.append(End(edge))
        elif declared.is_singular(side):
            ends.append(End(edge, singular=True))
        else:
            undefined, dies_out = looked()[side]
            ends.append(End(edge, singular=undefined or dies_out, undefined=undefined and axis.ends[side] == EDGE))
    return ends[0], ends[1]


def _at_edges(system: System, axis: Axis) -> list[tuple[bool, bool]]:
    """For each side, whether the equations have no value on a finite edge, and whether all motion dies out toward it.

    Motion that dies out only because of the guess does not count, so a multiple of the guess is tried too.
    """
    middle = sum(axis.declared.typical or axis.bounds) / 2
    s = np.array([edge + share * (middle - edge) for edge in axis.bounds for share in (0, 1e-9, 1e-3) * 2])
    sizes, paces = at_guess(system, {axis.name: s}, np.array([1, 1, 1, 1.1, 1.1, 1.1] * 2))
    finite, pace = np.isfinite(sizes.max(axis=0)).reshape(2, 2, 3), paces.reshape(2, 2, 3)
    is_dying = pace[:, :, 1] < _DYING * pace[:, :, 2]
    return [
        (bool(own[0, 2] and not own[0, 0]), bool(np.all(dying))) for own, dying in zip(finite, is_dying, strict=True)
    ]


def _survey_axis(system: System, axis: Axis, ends: tuple[End, End]) -> Axis:
    bounds, kinds = list(axis.bounds), list(axis.ends)
    low, high = axis.declared.typical or axis.bounds
    for side, end in enumerate(ends):
        if end.singular:
            typical = abs((low, high)[side] - end.anchor) or (high - low) / 100
            distance = min(typical * np.exp(-_DEPTH), abs(bounds[side] - end.anchor) * np.exp(-_BUFFER) or np.inf)
            bounds[side] = end.anchor + (1 - 2 * side) * max(distance, 1e-11 * abs(end.anchor))
            # Near an edge that it never reaches, a value held at the last node would only distort the controls.
            given = prescribed(system, (axis,), (0, side))
            is_idle = (
                all(is_scale_free(system, name) for name in given) and _at_edges(system, axis)[side][1]
                if given
                else True
            )
            kinds[side] = HARD if is_idle else NATURAL
        elif kinds[side] in (SOFT, HARD):
            bounds[side], kinds[side] = end.anchor + (bounds[side] - end.anchor) * np.exp(_BUFFER), HARD
    crowding = [_CROWDING * (kind != HARD and not end.singular) for kind, end in zip(kinds, ends, strict=True)]
    shortened = replace(axis, bounds=(float(bounds[0]), float(bounds[1])), ends=(kinds[0], kinds[1]))
    return replace(logarithmic(shortened, [end.singular for end in ends]), cluster=(crowding[0], crowding[1]))


def _kind(problem: _Rough, u: Array, axis: Axis, side: int) -> str:
    """A singular edge is a wall if the state gets there all the same, and is cut off if an unknown has no limit."""
    system, end = problem.system, problem.ends[side]
    if not end.singular:
        return SOFT if axis.ends[side] == HARD else axis.ends[side]
    tails = [problem.tail(side, k, u) for k in range(len(problem.names))]
    given = prescribed(system, (axis,), (0, side))
    reached = [name for name, tail in zip(problem.names, tails, strict=True) if tail.is_reached()]
    if axis.ends[side] == NATURAL and (missing := [name for name in reached if name not in given]):
        raise missing_condition(missing[0], axis, side)
    if reached:
        return EDGE
    is_needed = problem.box[0].ends[side] == NATURAL or (given and any(tail.is_attainable for tail in tails))
    return NATURAL if is_needed or can_close(system, axis, side, tails) else SOFT


def can_close(system: System, axis: Axis, side: int, tails: list[Tail]) -> bool:
    """Whether the series can run all the way to a singular edge, given how the unknowns go toward it."""
    declared = axis.declared
    if declared.is_open(side) and not any(tail.is_attainable for tail in tails):
        return False
    # A polynomial cannot keep the signs that controls need where the truth is a fractional power.
    least = [_SMOOTH_DECAY if is_scale_free(system, name) else _LEAST_DECAY for name in system.equations]
    if declared.edges[side] == "natural":
        least = [_LEAST_DECLARED_DECAY] * len(least)
    return all(tail.power is None or tail.power > own for tail, own in zip(tails, least, strict=True))


def partition_of(problem: UpwindDifferences, u: Array) -> Partition:
    """The end nodes may hold boundary rows in place of the equations, and an artificial end distorts some more."""
    system, [axis], [n] = problem.system, problem.box, problem.grid
    if not system.switches:
        return Partition((), (frozenset(),))
    first, last = (max(1, round(RIM * n / 2) * (kind == HARD)) for kind in axis.ends)
    s = problem.points.s[0]
    # Far tails round to the edge.
    telling = first + np.flatnonzero(np.diff(s)[first - 1 : n - last - 1] > 1e-13 * np.abs(s[first : n - last]))
    telling = telling[np.abs(problem.points.y[0][telling]) < (np.inf if axis.declared.coordinate == "linear" else 100)]
    return partition_from(system, s[telling], margins(system, lambda f: problem.evaluate(f, u))[:, telling], apart=1)


def _watersheds(problem: _Rough) -> list[float]:
    """Skiba points, where a controlled drift jumps from down to up with nothing diffusing, and the value has a kink."""
    places, s = list[float](), problem.points.s[0]
    for flow in problem.flows.values():
        if (
            not flow.diffusion[0].any()
            and staying_condition(problem.system, flow.name, problem.box[0].name) is not None
        ):
            b = flow.drift[0]
            for i in 6 + np.flatnonzero((b[6:-7] < 0) & (b[7:-6] >= 0)):
                if max(b[i - 2] / b[i - 6], b[i + 3] / b[i + 7]) > _JUMP:
                    places.append(float(s[i] + s[i + 1]) / 2)
    return places


def _held(problem: _Rough, side: int) -> frozenset[str]:
    """The unknowns whose condition on this edge stops a controlled drift that heads for it, with nothing diffusing."""
    inward, held = 1 - 2 * side, set[str]()
    for k, own, _, _ in problem.conditions:
        flow = problem.flows[k]
        if own == (0, side) and not flow.diffuses(own).any():
            at_edge, nearby = -inward * flow.drift[0][[-side, -side + 6 * inward]]
            is_controlled = staying_condition(problem.system, flow.name, problem.box[0].name) is not None
            held |= {flow.name} if is_controlled and abs(at_edge) < _STOPPED * nearby else set()
    return frozenset(held)


def _layers(problem: _Rough) -> Array:
    """The inverse of the fastest rate at which a u″ + b u′ + c u = 0 lets a disturbance die out, up and down."""
    widths = np.full((2, *problem.grid), np.inf)
    for flow in problem.flows.values():
        a, b, c = flow.diffusion[0], flow.drift[0], flow.level
        root = np.sqrt(b * b + 4 * a * np.maximum(-c, 0))
        widths = np.fmin(widths, np.where(a > 0, 2 * a / (root + np.array([b, -b])), np.inf))
    return widths
