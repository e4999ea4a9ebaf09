"""Reading off where the switches of a model with several states flip, from a rough solution."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from chebeq._discrete.axis import HARD, Axis, coordinate, from_coordinate
from chebeq._discrete.curves import Curves
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.fan import Fan
from chebeq._discrete.method import by_dimension
from chebeq._discrete.nodal import NodalProblem
from chebeq._discrete.points import Points, along
from chebeq._discrete.regimes import Partition, margins, partition_from
from chebeq._model.expression import state, walk
from chebeq._model.program import Array, Program
from chebeq._model.switches import Regime, inequalities_in
from chebeq._model.variables import Interval
from chebeq._solve.find_fan import fan_for, on_fan

_STEEPEST = 3.5  # in cells for each line. A steeper curve is no graph to speak of
_FEWEST_LINES = 4
_NEXT_TO_EDGE = 5  # lines, of which a wall's layer may upset the last few
_CLEARLY_MORE = 2.0  # of the flips must be explained across the second state, for the first not to be chosen
_SMOOTHING_DEGREE = 5
_FIRST_REACH = 0.85  # of the way across a fan. A survey places a curve too poorly to leave it less room
_PROBES = (0, 200, 30)  # along each state
_SAMPLES, _BISECTIONS = 2001, 60  # for a straight kink


def is_kinked(problem: NodalProblem, u: Array, falloff: Falloff, depth: float) -> bool:
    """Whether a switch flips anywhere that matters, if only between the nodes."""
    system, solved, lines = problem.system, problem.approximant(u), []
    for axis, y, depths in zip(problem.box, problem.points.y, falloff.depths, strict=True):
        x = np.linspace(-1, 1, by_dimension(_PROBES, len(problem.box)) + 2)[1:-1]
        lines.append(axis.from_unit(x[np.interp(x, axis.unit(y.ravel()), depths) <= max(depth, depths.min())]))
    points = Points.grid(problem.box, lines)
    signs = np.sign(margins(system, lambda formulas: solved.evaluate(system.program(formulas), points)))
    by_switch = dict(zip(system.switches, signs, strict=True))
    regime = frozenset(switch.key for switch, own in by_switch.items() if np.any(own > 0))
    return any(
        by_switch[switch].min(initial=0) < 0 < by_switch[switch].max(initial=0)
        for switch in system.active_switches(regime)
    )


def straight_kinks(problem: NodalProblem, k: int) -> list[float]:
    """The coordinates at which a formula in this state alone flips, in the equations or at an edge."""
    system, axis = problem.system, problem.box[k]
    formulas = [*system.residuals(), *(f for edge in system.conditions.values() for f in edge.values())]
    tests = [
        test
        for test in inequalities_in(formulas)
        if not test.jets and {term for term in walk([test]) if term.op == "state"} == {state(axis.name)}
    ]
    return sorted({place for test in tests for place in _flips(system.program([test]), axis)})


def _flips(test: Program, axis: Axis) -> list[float]:
    def holds(y: Array) -> Array:
        return test(lambda _: from_coordinate(axis.declared, y))[0]

    y = axis.from_unit(np.linspace(-1, 1, _SAMPLES)[1:-1])
    flips = np.flatnonzero(np.diff(holds(y)))
    low, high = y[flips], y[flips + 1]
    for _ in range(_BISECTIONS if flips.size else 0):
        middle = (low + high) / 2
        is_before = holds(middle) == holds(low)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return list(map(float, high))


@dataclass(frozen=True)
class _Graph:
    """One curve on a run of neighbouring lines."""

    lines: Array
    places: Array  # in the coordinate
    cells: Array  # and in nodes


def find_curves(
    problem: NodalProblem, u: Array, falloff: Falloff, depth: float, region: Sequence[Interval]
) -> tuple[list[Curves], list[Curves]]:
    """The curves as graphs over either of two states, the better first: those that cross the region, and the rest."""
    if (signs := _signs(problem, u, falloff.nearby > depth)) is None:
        return [], []
    found = [(k, *_graphs(problem, _partitions(problem, signs, k), k)) for k in (0, 1)]
    lengths = np.array([_lengths(problem, region, across, graphs) for across, _, graphs in found]).T
    first, second = lengths[0] if lengths[0].any() else lengths[1]
    loose = [sum(_loose_ends(problem, region, across, graph) for graph in graphs) for across, _, graphs in found]
    # A cut across a state with two finite edges leaves the box as it is, where artificial ends would have to give way.
    is_bounded = np.isfinite([axis.declared.upper - axis.declared.lower for axis in problem.box])
    is_easier = is_bounded & ~is_bounded[::-1]
    whole, broken = list[Curves](), list[Curves]()
    for across, regimes, graphs in found[::-1] if second > _CLEARLY_MORE * first else found:
        if graphs:
            is_long = (1 + _CLEARLY_MORE) * lengths[0][across] >= lengths[0].sum()
            is_whole = not loose[across] and (is_long or is_easier[across])
            (whole if is_whole else broken).append(_curves(problem, across, regimes, graphs, signs))
    whole.sort(key=lambda curves: not is_easier[curves.across])
    whole.sort(key=lambda curves: bool(np.isfinite(curves.followed).any()))  # one with no tip is better still
    for across in np.flatnonzero(is_easier).tolist():
        if fanned := _fanned(problem, _signs_up_to_edges(problem, u, falloff, depth, across), across):
            whole = [fanned, *(own for own in whole if own.across != across)]
    return whole, broken


def _fanned(problem: NodalProblem, signs: Array, across: int) -> Curves | None:
    """A curve that meets an edge flatly is a poor graph over either state, but a good one over lines that lean."""
    base = 1 - across
    if set(problem.box[base].ends) != {HARD} or straight_kinks(problem, base):
        return None
    over_across, over_base = (_graphs(problem, _partitions(problem, signs, k), k)[1] for k in (base, across))
    if not over_across:
        return None
    flat, *steep = (max(own, key=lambda graph: len(graph.lines)) for own in (over_across, over_base) if own)
    if steep and len(steep[0].lines) >= signs.any(axis=(0, 1 + across)).sum() - 1:  # it crosses every line as it is
        return None
    lower, upper = flat.lines[0] < _NEXT_TO_EDGE, flat.lines[-1] >= problem.grid[across] - _NEXT_TO_EDGE
    if lower == upper:
        return None
    s = [from_coordinate(problem.box[across].declared, graph.places) for graph in steep]
    y = [problem.points.y[base].ravel()[graph.lines] for graph in steep]
    s, y = [*s, problem.points.s[across].ravel()[flat.lines]], [*y, flat.places]
    if (fan := fan_for(problem, (across, int(upper)), np.concatenate(s), np.concatenate(y))) is None:
        return None
    signs = on_fan(problem, signs, across, fan)
    regimes, graphs = _graphs(problem, _partitions(problem, signs, across), across)
    return _curves(problem, across, regimes, graphs, signs, fan) if graphs else None


def refitted(curves: Curves, problem: NodalProblem, u: Array, falloff: Falloff, depth: float) -> Curves:
    """The same curves, from a survey with more nodes across them."""
    across = curves.across
    signs = (
        on_fan(problem, _signs_up_to_edges(problem, u, falloff, depth, across), across, curves.fan)
        if curves.fan
        else _signs(problem, u, falloff.nearby > depth)
    )
    assert signs is not None
    y = problem.points.y[curves.base].ravel()
    partitions = _partitions(problem, signs, across)
    followed = [own if any(on) else None for own, on in zip(partitions, curves.follows(y).T, strict=True)]
    regimes, graphs = _graphs(problem, followed, across)
    if len(graphs) != len(curves.breaks) or tuple(regimes) != curves.regimes:
        return curves
    return _curves(problem, across, regimes, graphs, signs, curves.fan)


def _signs_up_to_edges(problem: NodalProblem, u: Array, falloff: Falloff, depth: float, across: int) -> Array:
    """A curve is followed toward its edge however deep that lies, so only the depth along the base counts."""
    signs = _signs(problem, u, np.broadcast_to(along(1 - across, falloff.depths[1 - across] > depth, 2), problem.grid))
    assert signs is not None
    return signs


def _signs(problem: NodalProblem, u: Array, is_remote: Array) -> Array | None:
    """The switches' margins where they matter, if any flips along a curve in two states."""
    system = problem.system
    moving = [bool(s.margin.jets) or sum(t.op == "state" for t in walk([s.margin])) > 1 for s in system.switches]
    if len(problem.box) != 2 or not any(moving):
        return None
    signs = margins(system, partial(problem.evaluate, u=u))
    signs[:, is_remote] = 0
    signs[:, [0, -1]] = signs[:, :, [0, -1]] = 0  # the end nodes may hold boundary rows in place of the equations
    signs[~np.array(moving)] = signs.any(axis=0)  # straight kinks are breaks
    return signs


def kink_depth(problem: NodalProblem, u: Array, falloff: Falloff) -> float:
    """The least depth of a node at which a switch has just flipped."""
    signs = np.sign(margins(problem.system, partial(problem.evaluate, u=u))).reshape(-1, *problem.grid)
    depth = np.inf
    for k in range(len(problem.grid)):
        own, depths = signs.swapaxes(k + 1, -1), falloff.total.swapaxes(k, -1)
        flips = np.any(own[..., 1:] * own[..., :-1] < 0, axis=0)
        depth = np.minimum(depths[..., 1:], depths[..., :-1])[flips].min(initial=depth)
    return float(depth)


def _loose_ends(problem: NodalProblem, region: Sequence[Interval], across: int, graph: _Graph) -> int:
    """How many of a graph's ends are in the region, and not heading for a finite edge."""
    declared, (low, high) = problem.box[across].declared, region[1 - across]
    base, rises = problem.points.s[1 - across].ravel()[graph.lines], graph.cells[[0, -1]] > graph.cells[[2, -3]]
    heads_for_edge = np.isfinite(np.where(rises, declared.upper, declared.lower))
    return int(np.sum((low < base[[0, -1]]) & (base[[0, -1]] < high) & ~heads_for_edge))


def _lengths(problem: NodalProblem, region: Sequence[Interval], across: int, graphs: Sequence[_Graph]) -> Array:
    """Of the curves, in cells: inside the region, and in all."""
    lengths, base = np.zeros(2), 1 - across
    for graph in graphs:
        s = {
            across: from_coordinate(problem.box[across].declared, graph.places),
            base: problem.points.s[base].ravel()[graph.lines],
        }
        inside = np.all([(low <= s[k]) & (s[k] <= high) for k, (low, high) in enumerate(region)], axis=0)
        steps = np.hypot(np.diff(graph.cells), 1)
        lengths += steps[inside[1:] | inside[:-1]].sum(), steps.sum()
    return lengths


def _partitions(problem: NodalProblem, signs: Array, across: int) -> list[Partition | None]:
    y = problem.points.y[across].ravel()
    lines = np.moveaxis(signs, 2 - across, 0)
    return [
        partition_from(problem.system, y, own, apart=1).without_slivers(y) if own.any(axis=1).all() else None
        for own in lines
    ]


def _graphs(
    problem: NodalProblem, partitions: Sequence[Partition | None], across: int
) -> tuple[list[Regime], list[_Graph]]:
    """The longest sequence of regimes that several lines share, and the curves between them."""
    counts = Counter(own.regimes for own in partitions if own)
    regimes = max(counts, key=lambda own: (counts[own] >= _FEWEST_LINES, len(own), counts[own]), default=())
    y = problem.points.y[across].ravel()
    graphs = list[_Graph]()
    for k, pair in enumerate(pairwise(regimes)):
        places = np.full(len(partitions), np.nan)
        for line, own in enumerate(partitions):
            pairs = list(pairwise(own.regimes)) if own else []
            if own and pair in pairs:
                places[line] = own.places[k if own.regimes == regimes else pairs.index(pair)]
        cells = np.interp(places, y, np.linspace(0, len(partitions) - 1, len(y)))  # as if they were square
        is_gentle = np.abs(np.diff(cells)) <= _STEEPEST
        runs = [list(run) for gentle, run in groupby(range(len(is_gentle)), is_gentle.__getitem__) if gentle]
        run = max(runs, key=len, default=[])
        if len(run) + 1 < _FEWEST_LINES or not problem.system.flipping(*pair):
            return list(regimes[: k + 1]), graphs
        graphs.append(_Graph(lines := np.array([*run, run[-1] + 1]), places[lines], cells[lines]))
    return list(regimes), graphs


def _short_of_edge(axis: Axis, fan: Fan, graph: _Graph) -> _Graph:
    reach = np.abs(from_coordinate(axis.declared, graph.places) - fan.origin)
    kept = reach < _FIRST_REACH * (axis.declared.upper - axis.declared.lower)
    return _Graph(graph.lines[kept], graph.places[kept], graph.cells[kept]) if kept.sum() > 2 else graph


def _curves(
    problem: NodalProblem,
    across: int,
    regimes: Sequence[Regime],
    graphs: Sequence[_Graph],
    signs: Array,
    fan: Fan | None = None,
) -> Curves:
    """A curve that crosses the outermost line that was read goes on to the end, unless it is about to leave."""
    axis, base = problem.box[across], problem.points.y[1 - across].ravel()
    goes_on = all(set(own.ends) == {HARD} and own.declared.coordinate != "logit" for own in problem.box)
    fits, followed, breaks = [], list[Interval](), []
    read = np.flatnonzero(signs.any(axis=(0, 1 + across)))
    for graph in (_short_of_edge(axis, fan, own) if fan else own for own in graphs):
        y = base[graph.lines]
        fits.append(
            np.polynomial.Polynomial.fit(
                y, graph.places, min(_SMOOTHING_DEGREE, len(y) // 3, 1 + int(np.abs(np.diff(graph.cells)).sum()) // 3)
            )
        )
        ahead = fits[-1](y[[0, -1]]) + np.diff(graph.places)[[0, -1]] / np.diff(y)[[0, -1]] * (
            base[[0, -1]] - y[[0, -1]]
        )
        is_clear = goes_on | ((axis.y_bounds[0] < ahead) & (ahead < axis.y_bounds[1]))
        is_endless = is_clear & (graph.lines[[0, -1]] == read[[0, -1]])
        if fan:  # its lines leave the survey's box, so they are not read as far as the curve goes
            is_endless = np.array([y[0] < fan.pivot, y[0] > fan.pivot])
        followed.append((-np.inf if is_endless[0] else y[0], np.inf if is_endless[1] else y[-1]))
        breaks.append(float(coordinate(axis.declared, np.median(from_coordinate(axis.declared, graph.places)))))

    def guess(y: Array) -> Array:
        """Where the survey was not read, a curve keeps its slope if both states go on for ever, and else its place."""
        places = []
        for fit in fits:
            inside = np.clip(y, *fit.domain)
            places.append(fit(inside) + fit.deriv()(inside) * (y - inside) * goes_on)
        return from_coordinate(axis.declared, places)

    return Curves(across, tuple(breaks), tuple(regimes), tuple(followed), guess, fan)
