"""The residual between the nodes, which shows a feature that every grid has stepped over."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np

from chebeq._discrete.approximant import Approximant, once_per_grid
from chebeq._discrete.axis import coordinate
from chebeq._discrete.points import Points, along
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import quick_partials
from chebeq._model.expression import Expr, jet
from chebeq._model.program import Array, Program
from chebeq._model.system import System
from chebeq._model.variables import Interval

_SAMPLES = (4096, 160, 32, 12)  # along each state, with one, two, three and more of them
_COARSE = 8  # the equations' coefficients are taken at every so many of those
_MOST_OF_THE_DOMAIN = 0.75  # a region with this share of each state's points needs no grid of its own
_POSITIONS = np.linspace(-1, 1, 64)[1:-1]  # on each segment
_ALLOWANCE = 100.0  # how many times what the error bar explains a residual may be
_DEEPEST = 20.0  # in a log or logit coordinate, beyond which states round to the edge
_Evaluate = Callable[[Program], Array]
_Slopes = list[tuple[int, Expr, Expr]]  # (equation, jet, the derivative by that)


class _Net:
    """A fine grid for the residuals, cut into blocks, with one point of a coarse grid in each."""

    def __init__(self, solved: Approximant, lines: list[Array]) -> None:
        self._stride = stride = _COARSE // (2 if len(lines) == 1 else 1)
        self.fine = Points.grid(solved.axes, lines)
        self._picked = slice(stride // 2, None, stride)
        self.coarse = Points.grid(solved.axes, [line[self._picked] for line in lines])
        self.gaps: dict[str, Array] = {}  # by state, between the two nodes around each coarse point
        self._cells: dict[tuple[str, ...], Any] = {}
        self.least_stiffness: tuple[Any, float] | None = None  # by the slopes that hold no unknown, with those
        for k, (axis, s, nodes) in enumerate(zip(solved.axes, self.coarse.s, _nodes(solved), strict=True)):
            cell = nodes[1:-1].searchsorted(s.ravel())
            self.gaps[axis.name] = along(k, nodes[cell + 1] - nodes[cell], len(lines))

    def cell(self, by: tuple[str, ...]) -> Any:
        """The product of the gaps along these states."""
        if by not in self._cells:
            self._cells[by] = prod(self.gaps[s] for s in by)
        return self._cells[by]

    def evaluators(self, solved: Approximant) -> tuple[_Evaluate, _Evaluate]:
        """On the fine grid and on the coarse one."""
        if not solved.meshed:
            return partial(solved.evaluate, points=self.fine), partial(solved.evaluate, points=self.coarse)
        on_parts = solved.on_parts(self.fine.s[0])
        return lambda program: on_parts(program, slice(None)), lambda program: on_parts(program, self._picked)

    def largest_by_block(self, values: Array) -> Array:
        """NaN counts for nothing."""
        for k, m in reversed(list(enumerate(self.coarse.shape, 1))):
            values = np.fmax.reduceat(values, self._stride * np.arange(m), axis=k)
        return values

    def on_fine(self, by_block: Array) -> Array:
        sizes = zip(self.fine.shape, self.coarse.shape, strict=True)
        blocks = (np.minimum(np.arange(n) // self._stride, m - 1) for n, m in sizes)
        return by_block[np.ix_(np.arange(len(by_block)), *blocks)]


def _nodes(solved: Approximant) -> list[Array]:
    """Along each state, in order. Segments repeat the node that they share, but no point falls between the two."""
    if solved.meshed:
        return [solved.mesh.on_each(solved.basis.nodes(solved.grid[0]))]
    by_state = zip(*(piece.nodes().s for piece in solved.pieces), strict=True)
    return [np.unique(np.concatenate(lines, axis=None)) for lines in by_state]


def unexplained(system: System, estimate: Estimate, tol: float) -> Points | None:
    """The points where an equation is off by far more than errors as large as the bar, or as `tol`, could make it."""
    nets = _nets(estimate.best, estimate.reached_region, estimate.domain)
    return next(filter(None, (_on_net(system, estimate, tol, net) for net in nets)), None)


@once_per_grid
def _nets(solved: Approximant, region: Sequence[Interval], domain: Sequence[Interval]) -> list[_Net]:
    count = _SAMPLES[min(len(region), len(_SAMPLES)) - 1]
    on_segments = [solved.mesh.on_each(_POSITIONS)] if solved.meshed else []
    inner = _lines(solved, region, count, on_segments)
    if region == domain:
        return [_Net(solved, inner)]
    outer = _lines(solved, domain, count, on_segments)
    if len(inner) == 1:
        [part], [whole] = inner, outer  # the region's points are at least as close together as the domain's
        return [_Net(solved, [np.concatenate([whole[whole < part[0]], part, whole[whole > part[-1]]])])]
    share = min(np.mean((whole >= part[0]) & (whole <= part[-1])) for part, whole in zip(inner, outer, strict=True))
    grids = [outer] if share > _MOST_OF_THE_DOMAIN else [inner, [line[1::2] for line in outer]]
    return [_Net(solved, lines) for lines in grids]


def _on_net(system: System, estimate: Estimate, tol: float, net: _Net) -> Points | None:
    solved, coarse = estimate.best, net.coarse
    on_fine, on_coarse = net.evaluators(solved)
    residuals = on_fine(system.program(system.residuals()))
    worst = np.abs(residuals, out=residuals).max()
    if any(worst <= _ALLOWANCE * tol * least for least in _least_stiffness(system, on_coarse, net)):
        return None
    sizes, stiffness = _sizes_and_stiffness(system, on_coarse, net)

    def allowed(errors: Array) -> Array:
        return _ALLOWANCE * np.einsum("ij...,j...->i...", stiffness, errors)

    least = allowed(tol * sizes)
    if worst <= least.min() or not (net.largest_by_block(residuals) > least).any():
        return None
    flat = Points.scattered(solved.axes, [np.broadcast_to(s, coarse.shape).ravel() for s in coarse.s])
    bars = estimate.bound(system.program(map(jet, system.equations)), flat).reshape(sizes.shape)
    bad = np.any(np.isfinite(residuals) & (residuals > net.on_fine(allowed(np.maximum(tol * sizes, bars)))), axis=0)
    missed = Points.scattered(solved.axes, [np.broadcast_to(s, bad.shape)[bad] for s in net.fine.s])
    for blur in estimate.comparisons.blurs:  # the bar allows for these strips already
        missed = missed.select(blur.distances(solved, missed) > 1)
    return missed if missed.s[0].size else None


def _lines(solved: Approximant, box: Sequence[Interval], count: int, on_segments: list[Array]) -> list[Array]:
    lines = []
    for axis, ends in zip(solved.axes, box, strict=True):
        y = coordinate(axis.declared, ends)
        low, high = y if axis.declared.coordinate == "linear" else np.clip(y, -_DEEPEST, _DEEPEST)
        if solved.layout.zones:
            evenly = np.linspace(low, high, count)
            line = np.concatenate([*(coordinate(axis.declared, s) for s in on_segments), evenly[1:-1]])
            line.sort(kind="stable")  # which merges sorted runs at little cost
        else:
            line = axis.from_unit(axis.evenly(y, count + 2)[1:-1])
        kept = line[line.searchsorted(low, "right") : line.searchsorted(high)]
        lines.append(kept if len(kept) >= _COARSE else np.linspace(y[0], y[1], _COARSE + 2)[1:-1])
    return lines


def _sizes_and_stiffness(system: System, on_coarse: _Evaluate, net: _Net) -> tuple[Array, Array]:
    """On the coarse grid, what each unknown's errors count against, and how they show.

    The second is by equation and unknown: the residual that an error of 1 makes if it comes and goes between two nodes.
    """
    names, terms = list(system.equations), system.remembered("slopes of parts", lambda: _slopes(system))
    program = system.program([*map(jet, names), *(slope for *_, slope in terms)])
    values = np.fmin(np.abs(on_coarse(program)), np.inf)
    stiffness = np.zeros((len(names), len(names), *net.coarse.shape))
    for (row, leaf, _), slope in zip(terms, values[len(names) :], strict=True):
        name, by = leaf.args
        stiffness[row, names.index(name)] += slope / net.cell(by)
    return np.maximum(1, values[: len(names)]), stiffness


def _least_stiffness(system: System, on_coarse: _Evaluate, net: _Net) -> Iterator[float]:
    """Bounds from below for every equation and point, from some of the slopes. The cheaper one comes first."""

    def least(terms: _Slopes, slopes: Iterable[Any]) -> float:
        rows = [np.float64(0)] * len(system.equations)
        for (row, leaf, _), slope in zip(terms, slopes, strict=True):
            rows[row] = rows[row] + abs(slope) / net.cell(leaf.args[1])
        return float(reduce(np.minimum, rows).min())

    known = system.remembered("known slopes", lambda: [term for term in _slopes(system) if not term[2].jets])
    if len({row for row, _, _ in known}) == len(system.equations):
        program = system.program(slope for *_, slope in known)
        key, latest = (program, [(row, leaf.args) for row, leaf, _ in known]), net.least_stiffness
        if latest is None or latest[0] != key:
            states = dict(zip(system.states, net.coarse.s, strict=True))
            latest = net.least_stiffness = key, least(known, program(lambda leaf: states[leaf.args[0]]))
        yield latest[1]
    leading = system.remembered("leading slopes", lambda: _leading(system))
    yield least(leading, on_coarse(system.program(slope for *_, slope in leading)))


def _leading(system: System) -> _Slopes:
    """Each equation's slopes by the highest derivatives of its own unknown, which mostly outweigh the rest."""
    names, terms = list(system.equations), _slopes(system)
    own = [term for term in terms if term[1].args[0] == names[term[0]] and len(set(term[1].args[1])) < 2]
    orders = {row: len(leaf.args[1]) for row, leaf, _ in sorted(own, key=lambda term: len(term[1].args[1]))}
    return [(row, leaf, slope) for row, leaf, slope in own if len(leaf.args[1]) == orders[row]]


def _slopes(system: System) -> _Slopes:
    """By row and jet. A constraint's residual may be either of its parts, within a cell of where it starts to bind."""
    parts = [
        (row, f) for row, e in enumerate(system.equations.values()) for f in (e.residual, e.slack) if f is not None
    ]
    slopes = quick_partials([f for _, f in parts])
    return [(row, leaf, slope) for (row, _), own in zip(parts, slopes, strict=True) for leaf, slope in own.items()]
