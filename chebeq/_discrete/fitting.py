"""Fitting series on a mesh to another solution or to the model's guess, as a start for Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.basis import Basis
from chebeq._discrete.box import artificial_walls
from chebeq._discrete.chebyshev import Chebyshev
from chebeq._discrete.designs import from_slopes, from_values
from chebeq._discrete.mesh import ROOT, Mesh
from chebeq._discrete.points import Points
from chebeq._discrete.powers import exprel
from chebeq._model.expression import jet
from chebeq._model.program import Array
from chebeq._model.system import System

_BLUR, _ROOT_BLUR = 3.0, 12  # in cells
_NEARLY = 0.25
Source = Callable[[Array, int], Array]  # (states, 0 or 1) → each unknown's values or slopes there


def kept_series(
    names: list[str], mesh: Mesh, basis: Basis, n: int, previous: Approximant | None
) -> tuple[Array, Array]:
    """The coefficients that a previous solution has on the very same segments, and which segments it lacks."""
    series, is_missing = np.zeros((len(mesh), len(names), n)), np.ones(len(mesh), bool)
    if previous is None or previous.basis != basis or previous.unknowns != names:
        return series, is_missing
    if isinstance(basis, Chebyshev) or previous.grid == (n,):  # a Chebyshev series may be cut short or padded
        terms, wanted = min(n, previous.grid[0]), {key: k for k, key in enumerate(mesh.keys)}
        for piece in previous.meshed:
            if pairs := [(wanted[key], k) for k, key in enumerate(piece.mesh.keys) if key in wanted]:
                new, old = np.array(pairs).T
                is_missing[new] = False
                for k, name in enumerate(names):
                    series[new, k, :terms] = piece.coefficients[name][old, :terms]
    return series, is_missing


def fitted(system: System, mesh: Mesh, basis: Basis, n: int, source: Source, which: Array | None = None) -> Array:
    """Coefficients by segment and unknown, on all segments or on the marked ones.

    An unknown with a differential equation is fitted by its slope, which its values lose on a short segment.
    """
    k = (np.arange(len(mesh)) if which is None else which.nonzero()[0])[:, None]

    def at(x: Array, order: int) -> tuple[Array, Array]:
        s = mesh.states(k, x)
        return s, source(s.ravel(), order).reshape(-1, *s.shape).swapaxes(0, 1)

    differential = np.array(system.differential)
    values = at(np.zeros(1) if differential.all() else np.append(basis.inner_points(n), 0), 0)[1]
    series = np.empty((len(k), len(differential), n))
    if not differential.all():
        series[:, ~differential] = values[:, ~differential, :n] @ from_values(basis, n).T
    if differential.any():
        s, slopes = at(basis.inner_points(n - 1), 1)
        middle, slopes = values[:, differential, -1:], slopes[:, differential]
        given = np.concatenate([middle, slopes / mesh.slopes(k, s, 1)[0][:, None]], axis=2)
        series[:, differential] = given @ from_slopes(basis, n, 0).T
        for row, segment in enumerate(k[:, 0]) if mesh.has_roots else ():
            if mesh.powers[segment] == ROOT:
                given[row, :, 1:] = slopes[row] * (mesh.breaks[segment + 1] - mesh.breaks[segment])
                series[row, differential] = given[row] @ from_slopes(basis, n, mesh.anchor_side(segment)).T
    return series


def starting_source(system: System, previous: Approximant | None) -> Source:
    """The previous solution, continued beyond its artificial ends, with the model's guess for whatever it lacks."""
    [name], known = system.states, previous.unknowns if previous else []
    levels = [jet(unknown) if unknown in known else equation.guess for unknown, equation in system.equations.items()]
    programs = system.program(levels), system.program(level.d(name) for level in levels)

    def inside(s: Array, order: int) -> Array:
        if previous is None:
            return np.array([value + np.zeros_like(s) for value in programs[order](lambda _: s)])
        return previous.evaluate(programs[order], Points.scattered(previous.axes, [s]))

    def source(s: Array, order: int) -> Array:
        values = inside(s, order)
        for _, side in artificial_walls(previous.axes) if previous and previous.ends else ():
            assert previous is not None
            end, bound = previous.ends[side], np.array([previous.axes[0].bounds[side]])
            if (beyond := (2 * side - 1) * (s - bound) > 0).any():
                level, slope, offset = inside(bound, 0), inside(bound, 1), bound - end.anchor
                powers = np.array([[end.powers.get(unknown, 0.0)] for unknown in system.equations])
                # What is nearly a pure power stays one, since a small constant would soon outweigh it.
                elasticity = slope * offset / level
                powers = np.where(np.abs(elasticity - powers) < _NEARLY * np.abs(powers), elasticity, powers)
                logs = np.log(np.maximum((s[beyond] - end.anchor) / offset, 1e-60))
                rise = slope * offset * logs * exprel(powers * logs)
                values[:, beyond] = slope * np.exp((powers - 1) * logs) if order else level + rise
        return values

    return source


def sharpened(source: Source, nodes: Array, places: Array, roots: Array) -> Source:
    """A solution on a grid blurs its kinks. Next to each inner place, go by what it shows a few nodes away.

    On an edge with a square root, go from what its first cell shows to that, as the root of the distance.
    """
    cells = np.interp(places, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))

    def sharp(s: Array, order: int) -> Array:
        values = source(s, order)
        for k, direction in product(range(1, len(places) - 1), (-1, 1)):
            width = direction * min(_BLUR * cells[k], abs(places[k + direction] - places[k]) / 4)
            if (near := ((share := (s - places[k]) / width) > 0) & (share < 1)).any():
                first, second = source(places[k] + width * np.array([1.0, 2.0]), order).T[:, :, None]
                values[:, near] = first + (first - second) * (1 - share[near])
        for side in np.flatnonzero(roots):
            width = nodes[-side + (1 - 2 * side) * _ROOT_BLUR] - places[-side]
            if (near := (share := (s - places[-side]) / width) < 1).any():
                ends = np.array([(nodes[-side] + nodes[1 - 3 * side]) / 2, places[-side] + width])
                first, last = source(ends, order).T[:, :, None]
                values[:, near] = first + (last - first) * np.sqrt(np.abs(share[near]))
        return values

    return sharp
