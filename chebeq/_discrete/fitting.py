"""Fitting series on a mesh to another solution or to the model's guess, as a start for Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
import scipy

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.basis import Basis
from chebeq._discrete.box import artificial_walls
from chebeq._discrete.mesh import Mesh, Sites
from chebeq._discrete.points import Points
from chebeq._model.expression import jet
from chebeq._model.program import Array
from chebeq._model.system import System

_BLUR, _ROOT_BLUR = 3.0, 12  # in cells
_NEARLY = 0.25
Source = Callable[[Array, int], Array]  # (states, 0 or 1) → each unknown's values or slopes there


def fitted(system: System, mesh: Mesh, basis: Basis, n: int, source: Source) -> Array:
    """Coefficients by segment and unknown.

    An unknown with a differential equation is fitted by its slope, which its values lose on a short segment.
    """

    def at(x: Array, order: int, by_slope: bool) -> tuple[Array, Array]:
        sites = Sites(basis, n, np.repeat(np.arange(len(mesh)), len(x)), np.tile(x, len(mesh)))
        s = mesh.states(sites.segments, sites.x)
        values = source(s, order).reshape(-1, len(mesh), len(x)).transpose(1, 2, 0)
        return sites.rows(mesh, s, order, by_slope).reshape(len(mesh), len(x), n), values

    series, differential = np.empty((len(mesh), n, len(system.equations))), np.array(system.differential)
    if differential.any():
        middle, slopes = at(np.zeros(1), 0, True), at(basis.inner_points(n - 1), 1, True)
        rows, values = (np.concatenate(parts, axis=1) for parts in zip(middle, slopes, strict=True))
        series[:, :, differential] = np.linalg.solve(rows, values[:, :, differential])
    if not differential.all():
        rows, values = at(basis.inner_points(n), 0, False)
        series[:, :, ~differential] = np.linalg.solve(rows, values[:, :, ~differential])
    return series.swapaxes(1, 2)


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
                rise = slope * offset * logs * scipy.special.exprel(powers * logs)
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
