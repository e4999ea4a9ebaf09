"""Collocation: the equations hold at the nodes, with derivatives from the basis."""

from __future__ import annotations

from functools import reduce

import numpy as np

from chebeq._discrete.bands import block_sweep
from chebeq._discrete.basis import transform
from chebeq._discrete.nodal import NodalProblem, Terms
from chebeq._discrete.points import Orders
from chebeq._discrete.preconditioner import three_point_matrix
from chebeq._discrete.problem import Linear
from chebeq._model.program import Array

DENSE_LIMIT = 300  # the number of values up to which a dense LU is faster than GMRES


class Collocation(NodalProblem):
    def derivative(self, values: Array, unknown: int, orders: Orders) -> Array:
        if not any(orders):
            return values
        values = values - values.flat[values.size // 2]  # a constant adds nothing but rounding
        for axis, order in enumerate(orders):
            if order:
                values = transform(self.basis.differentiation(self.grid[axis], order), values, axis)
        return values

    def dense(self, terms: Terms, rows: int) -> Array:
        nodes = int(np.prod(self.grid))
        matrix = np.zeros((rows, nodes, len(self.names), nodes))
        for orders in {key[2] for key in terms}:
            factors = (self.basis.differentiation(n, order) for n, order in zip(self.grid, orders, strict=True))
            operator = reduce(np.kron, factors)
            for (row, column, own), coefficient in terms.items():
                if own == orders:
                    matrix[row, :, column] += coefficient.reshape(-1, 1) * operator
        return matrix.reshape(rows * nodes, -1)

    def jacobian(self, u: Array) -> Array:
        return self.dense(self.terms(u), len(self.names))

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        if len(self.grid) == 1 or u.size <= DENSE_LIMIT:
            return super().linearize(u, shift)
        terms = self.terms(u)
        if shift is not None:
            for k, diagonal in enumerate(shift.reshape(self.shape)):
                key = (k, k, (0,) * len(self.grid))
                terms[key] = terms.get(key, 0) - diagonal

        def apply(vector: Array) -> Array:
            values, result = vector.reshape(self.shape), np.zeros(self.shape)
            derivatives = {key: self.derivative(values[key[0]], *key) for key in needed}
            for (row, column, orders), coefficient in terms.items():
                result[row] += coefficient * derivatives[column, orders]
            return result.ravel()

        needed = {key[1:] for key in terms}
        signs = {k: flow.sign for k, flow in self.flows.items()}
        if reuse:
            return Linear(reuse.inverse, apply)
        return Linear(block_sweep(three_point_matrix(terms, self.x, signs), u.size // len(self.names), signs), apply)
