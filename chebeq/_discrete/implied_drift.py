"""Which way an algebraic unknown's slope looks across a patchwork's joins, if that slope enters an algebraic equation.

The unknown then obeys u = drift × u′ + ..., and depends on the side that this implied drift points to.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chebeq._discrete.nodal import Terms
from chebeq._discrete.piecewise import Piecewise
from chebeq._discrete.points import along
from chebeq._discrete.stacks import solve_each
from chebeq._model.program import Array

# Both are in widths of a segment's last cell, and so say how much a jump across the join would count for.
_FAINT = 0.1  # below which the implied drift may as well be overruled
_FAINT_IF_ROUGH = 3.0  # where only a series' own first terms could stand in, or the other side rings from a kink


def with_implied(
    drifts: Array, terms: Terms, algebraic: Sequence[int], line: Piecewise, axis: int, kinked: Array
) -> Array | None:
    """The algebraic unknowns' drifts, given those of the states. None if no slope of theirs implies another."""
    level, slope = (0,) * kinked.ndim, tuple(int(k == axis) for k in range(kinked.ndim))
    if not any((row, k, slope) in terms for row in algebraic for k in algebraic):
        return None
    ends, zero = (*[slice(None)] * axis, line.outward != 0), np.zeros(kinked.shape)
    blocks = [[[terms.get((i, j, own), zero)[ends] for j in algebraic] for i in algebraic] for own in (level, slope)]
    levels, slopes = np.moveaxis(np.array(blocks), (1, 2), (-2, -1))
    implied = np.einsum("...kk->k...", -solve_each(np.nan_to_num(levels), np.nan_to_num(slopes)))
    faces_kink = kinked.take(line.twins, axis) & ~kinked
    is_rough = faces_kink | along(axis, line.facing == 0, kinked.ndim)
    least = np.where(is_rough, _FAINT_IF_ROUGH, _FAINT) * along(axis, line.widths, kinked.ndim)
    found = drifts[algebraic] * ~faces_kink
    found[:, *ends] = np.where(np.abs(implied) > least[ends], implied, found[:, *ends])
    return found
