"""Where a switch flips along lines through a solution with two states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import coordinate
from chebeq._discrete.points import Points
from chebeq._discrete.regimes import margins
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval

_SAMPLES = 200
_SECTIONS, _ZOOMS = 24, 10  # these narrow a sample's width down to rounding
_CELLS = 2  # how far off a boundary may be that was read off between nodes


def crossing_places(
    system: System,
    row: int,
    which: int,
    count: int,
    domain: Sequence[Interval],
    solved: Approximant,
    given: int,
    s: Array,
) -> Array:
    """On each line, where a switch flips for that time. NaN if it does not flip `count` times there."""
    curves, places = solved.pieces[0].laid_out, np.full(len(s), np.nan)
    own = [k for k, switch in enumerate(curves.switches(system)) if switch is system.switches[row]] if curves else []
    rest = np.ones(len(s), bool)
    if curves and curves.guess and given == curves.base and not curves.fan and len(own) == count:
        y = coordinate(solved.axes[given].declared, s)
        rest = ~curves.follows(y)[own[which]]
        places[~rest] = curves.guess(y[~rest])[own[which]]
    if rest.any():
        places[rest] = _by_sections(system, row, which, count, domain[1 - given], solved, given, s[rest])
    return places


def _by_sections(
    system: System, row: int, which: int, count: int, ends: Interval, solved: Approximant, given: int, s: Array
) -> Array:
    def is_on(others: Array) -> Array:
        states = [np.repeat(s, others.shape[1]), others.ravel()][:: 1 - 2 * given]
        return _is_on(system, row, solved, Points.scattered(solved.axes, states)).reshape(others.shape)

    axis, lines = solved.axes[1 - given], np.arange(len(s))
    line = axis.state_at(axis.from_unit(axis.evenly(coordinate(axis.declared, ends), _SAMPLES + 4)[2:-2]))
    flips = np.diff(is_on(np.tile(line, (len(s), 1))), axis=1)
    if count == 1:  # next to a boundary that is read off between nodes, the sign may flicker
        lowest, highest = flips.argmax(axis=1), len(line) - 2 - flips[:, ::-1].argmax(axis=1)
        before, after = np.searchsorted(np.unique(solved.pieces[0].nodes().s[1 - given]), line[[lowest, highest]])
        flickers = (flips.sum(axis=1) % 2 == 1) & (after - before <= _CELLS)
        flips[flickers] = np.arange(len(line) - 1) == lowest[flickers, None]
    first = np.argmax(flips.cumsum(axis=1) > which, axis=1)
    low, high = line[first], line[first + 1]
    for _ in range(_ZOOMS):
        sections = np.linspace(low, high, _SECTIONS + 1, axis=1)
        first = np.diff(is_on(sections), axis=1).argmax(axis=1)
        low, high = sections[lines, first], sections[lines, first + 1]
    return np.where(flips.sum(axis=1) == count, high, np.nan)


def _is_on(system: System, row: int, solved: Approximant, points: Points) -> Array:
    """Beside a curve that is followed, the margin is zero but for its error, so the curve itself decides."""
    switch, curves = system.switches[row], solved.pieces[0].laid_out
    is_on = margins(system, lambda formulas: solved.evaluate(system.program(formulas), points))[row] > 0
    own = [k for k, other in enumerate(curves.switches(system)) if other is switch] if curves else []
    if not (curves and curves.guess and own):
        return is_on
    y = curves.lines_through(points)
    zones = (points.s[curves.across] > curves.guess(y)).sum(axis=0)
    pinned = np.array([switch.key in regime for regime in curves.regimes])[zones]
    return np.where(curves.follows(y)[own].all(axis=0), pinned, is_on)


def grid_slack(solved: Approximant, given: int, s: Array, places: Array) -> Array:
    """How far a boundary may be from these places where the grid does not follow it."""
    piece, states = solved.pieces[0], [s, np.nan_to_num(places)][:: 1 - 2 * given]
    nodes = np.unique(piece.nodes().s[1 - given])
    cells = np.interp(places, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes))
    if piece.curves is None:
        return _CELLS * cells
    lines = piece.curves.lines_through(Points.scattered(solved.axes, states))
    return np.where(piece.curves.follows(lines).all(axis=0), 0, _CELLS * cells)
