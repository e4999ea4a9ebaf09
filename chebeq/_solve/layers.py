"""The error next to a reflecting wall whose boundary layer falls between two nodes."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import EDGE, WALL
from chebeq._discrete.edges import all_sides, prescribed
from chebeq._discrete.points import Points
from chebeq._model.calculus import partials
from chebeq._model.expression import ZERO, Expr, jet, jets_in
from chebeq._model.program import Array
from chebeq._model.system import System

_CELLS = 2  # how far from the wall the doubt reaches


def hidden_layer_error(system: System, solved: Approximant, formula: Expr, points: Points) -> Array:
    """Upwind differences step over such a layer on every grid alike, and only the slope left at the wall shows it.

    The true slope is anywhere between zero and that one, and the true curvature has no known bound.
    """
    error, box = np.zeros(points.shape), solved.axes
    for side in all_sides(box):
        (k, end), axis, piece = side, box[side[0]], solved.pieces[-side[1]]
        slopes = [leaf for leaf in jets_in([formula]) if axis.name in leaf.args[1]]
        if not slopes or piece.regime is not None or axis.ends[end] not in (EDGE, WALL) or system.variances[k] is ZERO:
            continue
        rim = piece.nodes().s[k].ravel()[-1 - _CELLS if end else _CELLS]
        near = points.s[k] > rim if end else points.s[k] < rim
        if not near.any():
            continue
        here = points.select(near)
        at_wall, at_rim = (
            Points.scattered(box, [np.full_like(s, place) if i == k else s for i, s in enumerate(here.s)])
            for place in (axis.bounds[end], rim)
        )
        reflecting = {name for name, own in zip(system.equations, system.differential, strict=True) if own}
        for leaf, weight in partials([formula], slopes)[0].items():
            name = leaf.args[0]
            if name in reflecting and name not in prescribed(system, box, side):
                program = system.program([jet(name, axis.name), system.variances[k]])
                (left, variance), (inside, _) = (np.abs(solved.evaluate(program, p)) for p in (at_wall, at_rim))
                hidden = (left > 0.3 * inside) & (left > 1e-9) & (variance > 0)
                doubt = np.maximum(left, inside) if leaf.args[1].count(axis.name) == len(leaf.args[1]) == 1 else np.inf
                size = np.abs(solved.evaluate(system.program([weight]), here)[0])
                error[near] += size * np.where(hidden & (size > 0), doubt, 0)
    return error
