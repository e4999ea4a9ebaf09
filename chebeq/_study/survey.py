"""Where the mass of several states goes, from coarse cells.

With several states, the bound on their reach is loose wherever one drives another. Cells overstate the reach too, but
in another way, so each position is given the higher of the two costs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from chebeq._model.program import Array
from chebeq._model.system import Side
from chebeq._study.cells import Cells
from chebeq._study.reach import Box, Reach, Stretch

POINT = 1e-6  # a box that shrinks to this width of the ruler is at one point
_NO_MASS = 1e-16
_MOST_BOXES = 16
_WASTE = 1.3  # a box this much longer than the part that holds mass is worth another try


def surveyed(bound: Reach, cells_on: Callable[[Box], Cells], within: Box | None = None) -> tuple[Cells, Reach]:
    """Cells on a box that has shrunk until much of it holds mass, and the reach that they show."""
    box = within or bound.box(-np.log(_NO_MASS))
    for _ in range(_MOST_BOXES):
        cells = cells_on(box)
        box = tuple(_narrowed(box[k], faces, cells.marginal([k])) for k, faces in enumerate(cells.faces))
        if box == cells.box:
            break
    ways = []
    for k, (down, up) in enumerate(bound.ways):
        mass, faces = cells.marginal([k]), cells.faces[k]
        # The mass at an end of the box stands for all that would lie beyond it.
        below, above = (-np.log(np.maximum(np.cumsum(ordered), _NO_MASS**2)) for ordered in (mass, mass[::-1]))
        lower, upper = np.interp(down.z, faces[:-1], below), np.interp(up.z, faces[1:], above[::-1])
        ways.append((replace(down, cost=np.maximum(down.cost, lower)), replace(up, cost=np.maximum(up.cost, upper))))
    return cells, Reach(bound.rulers, ways)


def remote_ends(cells: Cells, least: float) -> dict[Side, float]:
    """The ends with more than this mass so far out that it would be evidence of an escape, and where that begins."""
    found = {}
    for k, (stretch, faces) in enumerate(zip(cells.box, cells.faces, strict=True)):
        mass, states = cells.marginal([k]), stretch.ruler.state(faces)
        for side in (side for side in (0, 1) if not stretch.is_edge(side)):
            inward = slice(None, None, 1 - 2 * side)
            span, outward = stretch.ruler.span, 2 * side - 1
            is_remote = [span.is_telling(side, s) and outward * (s - span.typical[side]) > 0 for s in states[inward]]
            if 0 < (count := sum(is_remote) - 1) < len(mass) and mass[inward][:count].sum() > least:
                found[k, side] = float(faces[inward][count])
    return found


def _narrowed(stretch: Stretch, faces: Array, mass: Array) -> Stretch:
    """The part that holds mass, with a cell to spare, if that is much less than the whole."""
    empty = [int(np.sum(np.cumsum(ordered) < _NO_MASS)) for ordered in (mass, mass[::-1])]
    lower, upper = float(faces[max(empty[0] - 1, 0)]), float(faces[-max(empty[1], 1)])
    is_wasteful = faces[-1] - faces[0] > max(POINT, _WASTE * (upper - lower))
    return replace(stretch, ends=(lower, upper)) if is_wasteful else stretch
