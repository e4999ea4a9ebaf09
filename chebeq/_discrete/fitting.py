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
Source = Callable[[Array], Array]  # states → the values and the slopes there, each by unknown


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

    differential = np.array(system.differential)
    by_value = () if differential.all() else basis.inner_points(n)
    s = mesh.inner_states(k, np.concatenate([[0.0], basis.inner_points(n - 1), by_value]))
    values, slopes = source(s.ravel()).reshape(2, -1, *s.shape).swapaxes(1, 2)
    series = np.empty((len(k), len(differential), n))
    if not differential.all():
        series[:, ~differential] = values[:, ~differential, n:] @ from_values(basis, n).T
    if differential.any():
        slopes = slopes[:, differential, 1:n]
        given = np.concatenate([values[:, differential, :1], slopes / mesh.slopes(k, s[:, 1:n], 1)[0][:, None]], axis=2)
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
    program = system.program([*levels, *(level.d(name) for level in levels)])

    def inside(s: Array) -> Array:
        if previous is None:
            values = np.array([value + np.zeros_like(s) for value in program(lambda _: s)])
        else:
            values = previous.evaluate(program, Points.scattered(previous.axes, [s]))
        return values.reshape(2, len(levels), len(s))

    def source(s: Array) -> Array:
        if previous is None or not previous.ends or not (walls := artificial_walls(previous.axes)):
            return inside(s)
        bounds = previous.axes[0].bounds
        everywhere = inside(np.concatenate([bounds[:1], s, bounds[1:]]))
        values = everywhere[:, :, 1:-1]
        for _, side in walls:
            end, bound = previous.ends[side], np.array([bounds[side]])
            if (beyond := (2 * side - 1) * (s - bound) > 0).any():
                (level, slope), offset = everywhere[:, :, -side, None], bound - end.anchor
                powers = np.array([[end.powers.get(unknown, 0.0)] for unknown in system.equations])
                # What is nearly a pure power stays one, since a small constant would soon outweigh it.
                elasticity = slope * offset / level
                powers = np.where(np.abs(elasticity - powers) < _NEARLY * np.abs(powers), elasticity, powers)
                logs = np.log(np.maximum((s[beyond] - end.anchor) / offset, 1e-60))
                rise = slope * offset * logs * exprel(powers * logs)
                values[:, :, beyond] = level + rise, slope * np.exp((powers - 1) * logs)
        return values

    return source


def sharpened(source: Source, nodes: Array, places: Array, roots: Array) -> Source:
    """A solution on a grid blurs its kinks. Next to each inner place, go by what it shows a few nodes away.

    On an edge with a square root, go from what its first cell shows to that, as the root of the distance.
    """
    cells = np.interp(places, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))
    kinks, edges, probes = [], [], list[float]()
    for k, direction in product(range(1, len(places) - 1), (-1, 1)):
        width = direction * min(_BLUR * cells[k], abs(places[k + direction] - places[k]) / 4)
        kinks.append((places[k], width))
        probes += places[k] + width, places[k] + 2 * width
    for side in np.flatnonzero(roots):
        width = nodes[-side + (1 - 2 * side) * _ROOT_BLUR] - places[-side]
        edges.append((places[-side], width))
        probes += (nodes[-side] + nodes[1 - 3 * side]) / 2, places[-side] + width

    def sharp(s: Array) -> Array:
        values = source(np.append(s, probes))
        values, probed = values[:, :, : len(s)], iter(values[:, :, len(s) :, None].transpose(2, 0, 1, 3))
        for place, width in kinks:
            first, second, share = next(probed), next(probed), (s - place) / width
            near = (share > 0) & (share < 1)
            values[:, :, near] = first + (first - second) * (1 - share[near])
        for place, width in edges:
            first, last, share = next(probed), next(probed), (s - place) / width
            values[:, :, share < 1] = first + (last - first) * np.sqrt(np.abs(share[share < 1]))
        return values

    return sharp
