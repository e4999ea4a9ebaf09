"""Which segments of a patchwork are too long, as their series show, and where to split them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chebeq._discrete.axis import Axis
from chebeq._discrete.curved import Curved
from chebeq._discrete.falloff import Falloff
from chebeq._discrete.patchwork import Patchwork
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import along
from chebeq._measure.reading import fewer
from chebeq._measure.spread import gap, size_of
from chebeq._model.expression import state
from chebeq._model.program import Array
from chebeq._model.switches import inequalities_in
from chebeq._solve.level import Level
from chebeq._solve.task import Task

GRADING = 0.2  # the share of a segment that is cut off next to a singular point
_REACHING = 0.3  # the share of a segment's last terms that is taken to reach the region, before any falloff
_MOST_POLLUTION = 30.0  # the error over the last terms, as measured beside a curve that crosses the diffusion
_ROUGHEST = 3e-2  # even the most remote patches must be right to this, or Newton's method may fail there
_NOISE = 1e-13  # terms this small are rounding
_SLOW_FALL = 0.4  # terms that shrink by less than this apiece point to a singularity nearby
_MUCH_LONGER = 4.0  # than its neighbour, for a segment to be blamed for the neighbour's trouble
_TWO_LAYERS = 300.0  # an excess that one cut toward a singular point will not cure
_ON_EDGE = 1e-9  # of the region. A patch just outside it has nodes this close, and may give the values on its edge
_SHORTEST = 1e-9  # in the position. Slopes on a shorter segment would be mostly rounding


def excess(task: Task, level: Level, falloff: Falloff, k: int, allowed: float) -> tuple[Array, Array]:
    """For each segment of an axis, what its last terms cost over what they may, and toward which end they lean."""
    problem, u, n = level.problem, level.u, level.grid[k]
    assert isinstance(problem, Patchwork)
    # Beside a curve, short segments magnify errors, so a detour is not worth splitting for.
    line, weights = problem.lines[k], np.exp(-(falloff.total if isinstance(problem, Curved) else falloff.shallowest))
    if isinstance(problem, Curved) and k == problem.curves.base:
        weights = weights * _pollution(problem, u)
    series = line.split(line.series((problem.fields(u) / problem.fields(problem.scale(u))).swapaxes(k + 1, -1)))
    terms = np.maximum(np.abs(series[..., fewer(n) :]).max(axis=-1) - _NOISE, 0)
    reaching = _REACHING * line.split(weights.swapaxes(k, -1)).max(axis=-1) / allowed
    values = list(problem.flows) or slice(None)
    # Controls count too, where they cannot jump, since they show a steep front long before the values do.
    is_smooth = ~line.split(problem.kinked(u).swapaxes(k, -1)).any(axis=-1)
    roughness = np.maximum(terms[values], terms.max(axis=0) * is_smooth) / _ROUGHEST
    cost = np.maximum(_across_lines(problem, terms[values] * reaching, k), roughness).reshape(-1, len(line))
    loss = line.split(_losses(task, problem, u, k).swapaxes(k, -1)).max(axis=-1).reshape(-1, len(line))
    worst = series[values].reshape(-1, len(line), n)[cost.argmax(axis=0), np.arange(len(line))]
    return np.maximum(cost.max(axis=0), loss.max(axis=0) / allowed), _leanings(worst)


def _pollution(problem: Curved, u: Array) -> Array:
    """The factor on an error where the states diffuse along one direction only, and that is askew to the grid."""
    terms, skew = problem.terms_of(problem.equations, u), np.zeros(problem.grid)
    for k in problem.flows:
        first, second, cross = (terms.get((k, k, orders), 0 * skew) for orders in ((2, 0), (0, 2), (1, 1)))
        skew = np.fmax(skew, cross**2 / (4 * first * second))
    return 1 / np.clip(1 - skew, 1 / _MOST_POLLUTION, 1)


def _losses(task: Task, problem: Patchwork, u: Array, k: int) -> Array:
    """At each node in or next to the region, how far the outputs move when the series lose their last terms."""
    line, n = problem.lines[k], problem.lines[k].n
    cut = u.copy()
    fields = problem.fields(cut).swapaxes(k + 1, -1)
    fields -= line.last_terms(fields, n - fewer(n))
    if isinstance(problem, Curved) and k == problem.curves.base:
        problem.places(cut)[...] -= line.last_terms(problem.places(cut), n - fewer(n))
    outputs, states = task.system.ready_program.formulas, [state(axis.name) for axis in problem.box]
    tests = task.system.remembered("tests in outputs", lambda: inequalities_in(outputs))
    (values, held, places), (others, still_held, _) = (
        np.split(problem.evaluate_apart([*outputs, *tests, *states], own), [len(outputs), -len(states)])
        for own in (u, cut)
    )
    ranges = zip(places, task.region, strict=True)
    inside = [np.maximum(low - s, s - high) <= _ON_EDGE * (high - low) for s, (low, high) in ranges]
    loss = np.nan_to_num(gap(values, others) / size_of(values), posinf=0).max(axis=0)
    # An output that jumps at a node may do so under any change, however long the series are.
    return loss * np.all([*inside, *(held == still_held)], axis=0)


def split(axis: Axis, line: Piecewise, excesses: Array, leanings: Array, threshold: float) -> Axis:
    """The axis with more breaks, for the sake of the segments whose excess is above the threshold."""
    marked = np.flatnonzero(excesses > threshold).tolist()
    cuts = np.array([x for j in marked for x in _cuts(line, j, int(leanings[j]), excesses[j])])
    return replace(axis, breaks=tuple(sorted({*axis.breaks, *map(float, axis.from_unit(cuts))})))


def _across_lines(problem: Patchwork, costs: Array, k: int) -> Array:
    """Diffusion evens out an error on a few lines that lie close together, so each counts by its patch's width."""
    for j, (axis, line) in enumerate(zip(problem.box, problem.lines, strict=True)):
        if j != k and all(flow.diffusion[j].any() for flow in problem.flows.values()):
            gaps = np.gradient(line.split(problem.points.y[j].ravel()), axis=1).ravel()
            shares = np.minimum(gaps * line.n / axis.typical[1], 1)
            costs = costs * along(j, shares, len(problem.box)).swapaxes(k, -1)
    return costs


def _leanings(series: Array) -> Array:
    """Slowly falling terms of one sign come from trouble at the upper end (1), and alternating ones from the lower."""
    n = series.shape[1]
    last = series[:, n // 2 - 1 : -1]
    pattern = np.sign(last[:, 1:] * last[:, :-1]).mean(axis=1)
    is_slow = np.abs(last[:, -1]) > _SLOW_FALL ** (last.shape[1] - 1) * np.abs(last[:, 0])
    return np.where((np.abs(pattern) == 1) & is_slow, pattern, 0)


def _cuts(line: Piecewise, j: int, leaning: int, excess: float) -> list[float]:
    """Where to split for a segment's sake. Trouble at a join may come from a much longer segment beyond it."""
    lower, upper = line.breaks[j : j + 2]
    if upper - lower < _SHORTEST:
        return []
    if not leaning:
        parts = np.clip(np.ceil(excess ** (1 / fewer(line.n))), 2, 3)
        return list(np.linspace(lower, upper, 1 + int(parts))[1:-1])
    edge, other = (upper, lower) if leaning > 0 else (lower, upper)
    if 0 <= j + leaning < len(line) and line.halves[j + leaning] > _MUCH_LONGER * line.halves[j]:
        return [edge + 2 * leaning * GRADING * float(line.halves[j + leaning, 0])]
    return list(edge + (other - edge) * GRADING ** np.arange(1, 2 + (excess > _TWO_LAYERS)))
