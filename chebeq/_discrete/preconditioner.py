"""A sparse stand-in for the collocation Jacobian: the same terms under three-point differences on the same nodes."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from chebeq._discrete.bands import Bands, assemble
from chebeq._discrete.nodal import Terms
from chebeq._discrete.points import along
from chebeq._model.program import Array

Stencil = dict[int, Array | float]  # offset → weight at each node


def _stencil(x: Array, order: int, lean: Array | float) -> Stencil:
    """`x` broadcasts along its axis. `lean` runs from −1 (backward) through 0 (central) to 1 (forward)."""
    if order == 0:
        return {0: 1.0}
    gaps = np.diff(x.ravel())
    back, ahead = np.append(0, 1 / gaps).reshape(x.shape), np.append(1 / gaps, 0).reshape(x.shape)
    if order == 2:
        curvature = 2 * back * ahead / (back + ahead)
        left, right = curvature * back, curvature * ahead
    else:
        forward = np.where(back == 0, 1, np.where(ahead == 0, 0, (1 + lean) / 2))
        left, right = -(1 - forward) * back, forward * ahead
    return {-1: left, 0: -left - right, 1: right}


def _lean(terms: Terms, x: Array, axis: int, unknown: int, sign: float) -> Array:
    """A share of the upwinding that would make the equation monotone. More than this slows GMRES."""
    drift, diffusion = (
        sign * terms.get((unknown, unknown, tuple(order * (k == axis) for k in range(x.ndim))), np.zeros(x.shape))
        for order in (1, 2)
    )
    spacing = np.gradient(x, axis=axis)
    return 0.4 * np.sign(drift) * np.clip(1 - 2 * diffusion / (np.abs(drift) * spacing + 1e-200), 0, 1)


def three_point_matrix(terms: Terms, nodes: Sequence[Array], signs: Mapping[int, float]) -> sparse.csc_array:
    """`signs` orients each differential unknown's equation so that its diffusion is positive."""
    grid, x = tuple(map(len, nodes)), [along(k, line, len(nodes)) for k, line in enumerate(nodes)]
    leans = {k: [_lean(terms, line, axis, k, sign) for axis, line in enumerate(x)] for k, sign in signs.items()}
    bands: Bands = {}
    for (row, column, orders), coefficient in terms.items():
        lean = leans.get(row, leans.get(column)) if sum(orders) == 1 else None
        if sum(map(bool, orders)) > 1:
            continue  # cross derivatives double the fill, and the diagonal terms dominate them
        stencils = [_stencil(x[k], order, lean[k] if lean else 0.0).items() for k, order in enumerate(orders)]
        for parts in product(*stencils):
            key = (row, column, tuple(offset for offset, _ in parts))
            bands[key] = bands.get(key, 0) + coefficient * prod(weight for _, weight in parts)
    return assemble(bands, grid, 1 + max(row for row, _, _ in terms))
