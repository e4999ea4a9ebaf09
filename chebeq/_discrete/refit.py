"""Carrying a change in a solution over to a finer mesh, whose segments each lie within one of its own."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.designs import from_values
from chebeq._model.program import Array


class Refit:
    """It goes by positions, so it serves as long as the two meshes only stretch together. They may have no roots."""

    def __init__(self, coarse: Approximant, fine: Approximant) -> None:
        basis, [n], [m], count = fine.basis, coarse.grid, fine.grid, len(fine.mesh)
        self._owners = coarse.mesh.owners((fine.mesh.breaks[:-1] + fine.mesh.breaks[1:]) / 2)
        s = fine.mesh.on_each(basis.inner_points(m))
        values = basis.design(coarse.mesh.positions(self._owners.repeat(m), s), n, 0).reshape(count, m, n)
        self._matrices = np.ascontiguousarray((from_values(basis, m) @ values).swapaxes(1, 2))
        self._shape = len(coarse.mesh), len(coarse.unknowns), n

    def __call__(self, vector: Array) -> Array:
        """A vector holds the coefficients, by segment and unknown, and then the places that move."""
        count, unknowns, n = self._shape
        series, places = vector[: count * unknowns * n].reshape(self._shape), vector[count * unknowns * n :]
        return np.concatenate([(series[self._owners] @ self._matrices).ravel(), places])
