"""The residual between the nodes, which shows a feature that every grid has stepped over."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import coordinate
from chebeq._discrete.points import Points, along
from chebeq._measure.estimate import Estimate
from chebeq._model.calculus import partials
from chebeq._model.expression import jet
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval

_SAMPLES = (4096, 160, 32, 12)  # along each state, with one, two, three and more of them
_COARSE = 8  # the equations' coefficients are taken at every so many of those
_MOST_OF_THE_DOMAIN = 0.75
_POSITIONS = np.linspace(-1, 1, 64)[1:-1]  # on each segment
_ALLOWANCE = 100.0  # how many times what the error bar explains a residual may be
_DEEPEST = 20.0  # in a log or logit coordinate, beyond which states round to the edge


def unexplained(system: System, estimate: Estimate, tol: float) -> Points | None:
    """The points where an equation is off by far more than errors as large as the bar, or as `tol`, could make it."""
    solved, count = estimate.best, _SAMPLES[min(len(system.states), len(_SAMPLES)) - 1]
    on_segments = [piece.states(_POSITIONS) for piece in solved.meshed]
    inner, outer = (_lines(solved, box, count, on_segments) for box in (estimate.reached_region, estimate.domain))
    if len(inner) == 1:
        [part], [whole] = inner, outer  # the region's points are at least as close together as the domain's
        return _on_grid(
            system, estimate, tol, [np.concatenate([whole[whole < part[0]], part, whole[whole > part[-1]]])]
        )
    # The region needs a grid of its own unless it takes up most of the domain.
    share = min(np.mean((whole >= part[0]) & (whole <= part[-1])) for part, whole in zip(inner, outer, strict=True))
    grids = [outer] if share > _MOST_OF_THE_DOMAIN else [inner, [line[1::2] for line in outer]]
    return next(filter(None, (_on_grid(system, estimate, tol, lines) for lines in grids)), None)


def _on_grid(system: System, estimate: Estimate, tol: float, lines: list[Array]) -> Points | None:
    solved, levels = estimate.best, system.program(map(jet, system.equations))
    points = Points.grid(solved.axes, lines)
    residuals = np.abs(solved.evaluate(system.program(system.residuals()), points))
    stride = _COARSE // (2 if len(lines) == 1 else 1)
    coarse = Points.grid(solved.axes, [line[stride // 2 :: stride] for line in lines])
    stiffness, worst = _stiffness(system, solved, coarse), np.where(residuals < np.inf, residuals, 0)
    sizes = np.maximum(1, np.abs(solved.evaluate(levels, coarse)))
    for k, m in enumerate(coarse.shape, 1):
        worst = np.maximum.reduceat(worst, stride * np.arange(m), axis=k)

    def allowed(errors: Array) -> Array:
        return _ALLOWANCE * np.einsum("ij...,j...->i...", stiffness, errors)

    if not np.any(worst > allowed(tol * sizes)):
        return None
    flat = Points.scattered(solved.axes, [np.broadcast_to(s, coarse.shape).ravel() for s in coarse.s])
    most = allowed(np.maximum(tol * sizes, estimate.bound(levels, flat).reshape(sizes.shape)))
    nearest = (np.minimum(np.arange(n) // stride, m - 1) for n, m in zip(points.shape, coarse.shape, strict=True))
    bad = np.any(np.isfinite(residuals) & (residuals > most[np.ix_(np.arange(len(most)), *nearest)]), axis=0)
    return Points.scattered(solved.axes, [np.broadcast_to(s, bad.shape)[bad] for s in points.s]) if bad.any() else None


def _lines(solved: Approximant, box: Sequence[Interval], count: int, on_segments: list[Array]) -> list[Array]:
    lines = []
    for axis, ends in zip(solved.axes, box, strict=True):
        y = coordinate(axis.declared, ends)
        if solved.layout.zones:
            low, high = y if axis.declared.coordinate == "linear" else np.clip(y, -_DEEPEST, _DEEPEST)
            evenly = np.linspace(low, high, count)
            line = np.concatenate([*(coordinate(axis.declared, s) for s in on_segments), evenly[1:-1]])
            line.sort(kind="stable")  # which merges sorted runs at little cost
        else:
            line = axis.from_unit(axis.evenly(y, count + 2)[1:-1])
        kept = (line > y[0]) & (line < y[1]) & ((np.abs(line) < _DEEPEST) | (axis.declared.coordinate == "linear"))
        lines.append(line[kept] if kept.sum() >= _COARSE else np.linspace(y[0], y[1], _COARSE + 2)[1:-1])
    return lines


def _stiffness(system: System, solved: Approximant, points: Points) -> Array:
    """By equation and unknown, the residual that an error of 1 makes if it comes and goes between two nodes."""
    names, gaps = list(system.equations), {}
    for k, (axis, s) in enumerate(zip(solved.axes, points.s, strict=True)):
        nodes = np.unique(np.concatenate([piece.nodes().s[k].ravel() for piece in solved.pieces]))
        cell = np.clip(np.searchsorted(nodes, s.ravel()) - 1, 0, len(nodes) - 2)
        gaps[axis.name] = along(k, np.diff(nodes)[cell], len(solved.axes))
    # A constraint's residual may be either of its parts, within a cell of where it starts to bind.
    parts = [
        (row, f) for row, e in enumerate(system.equations.values()) for f in (e.residual, e.slack) if f is not None
    ]
    slopes = system.remembered("slopes of parts", lambda: partials([f for _, f in parts]))
    terms = [(row, leaf, slope) for (row, _), own in zip(parts, slopes, strict=True) for leaf, slope in own.items()]
    stiffness = np.zeros((len(names), len(names), *points.shape))
    for (row, leaf, _), values in zip(
        terms, solved.evaluate(system.program(f for *_, f in terms), points), strict=True
    ):
        name, by = leaf.args
        stiffness[row, names.index(name)] += np.fmin(np.abs(values), np.inf) / prod(gaps[s] for s in by)
    return stiffness
