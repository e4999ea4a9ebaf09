"""Gauss and Gauss-Lobatto rules on [−1, 1], with the polynomials through their nodes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy
from numpy.polynomial import legendre

from chebeq._model.program import Array

_LAST_TERMS = 3  # more than two, since symmetry can make every other coefficient zero


@dataclass(frozen=True, eq=False)
class Rule:
    """Values at the nodes run along an array's last axis."""

    nodes: Array
    weights: Array

    @cached_property
    def _to_series(self) -> Array:
        return np.linalg.inv(legendre.legvander(self.nodes, len(self.nodes) - 1))

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The matrices of the first two derivatives. Their rows sum to zero, so that a constant has no drift."""
        count = len(self.nodes)
        gaps = self.nodes[:, None] - self.nodes + np.eye(count)
        products = gaps.prod(axis=1)
        matrices = [np.eye(count)]
        for order in (1, 2):
            matrix = order / gaps * (products[:, None] / products * np.diag(matrices[-1])[:, None] - matrices[-1])
            np.fill_diagonal(matrix, 0)
            matrices.append(matrix - np.diag(matrix.sum(axis=1)))
        return matrices[1], matrices[2]

    @cached_property
    def running_integral(self) -> Array:
        """The matrix that integrates from −1 to each node."""
        return self.integration(self.nodes)

    def interpolation(self, x: Array, slope: bool = False) -> Array:
        """One row for each x, which gives the polynomial's value there, or its slope."""
        rows = legendre.legvander(x, len(self.nodes) - 1) @ self._to_series
        return rows @ self.derivatives[0] if slope else rows

    def integration(self, x: Array) -> Array:
        """One row for each x, which gives the polynomial's integral from −1 to there."""
        return legendre.legvander(x, len(self.nodes)) @ self._to_integral

    @cached_property
    def _to_integral(self) -> Array:
        return legendre.legint(self._to_series, lbnd=-1)

    def roughness(self, values: Array) -> Array:
        """The size of the last coefficients, which is about how far the polynomial is from the function."""
        return np.abs(values @ self._to_series[-_LAST_TERMS:].T).sum(axis=-1)

    def on_pieces(self, lower: Array, upper: Array) -> Array:
        """The nodes of each piece, one piece a row."""
        return lower[:, None] + (upper - lower)[:, None] * (1 + self.nodes) / 2


@cache
def gauss(count: int) -> Rule:
    return Rule(*legendre.leggauss(count))


@cache
def lobatto(count: int) -> Rule:
    nodes = np.concatenate([[-1], scipy.special.roots_jacobi(count - 2, 1, 1)[0], [1]])
    return Rule(nodes, 2 / (count * (count - 1) * scipy.special.eval_legendre(count - 1, nodes) ** 2))


def locate(cuts: Array, z: Array) -> tuple[Array, Array]:
    """The piece that holds each z, and the position in [−1, 1] on it."""
    piece = np.clip(np.searchsorted(cuts, z) - 1, 0, len(cuts) - 2)
    return piece, np.clip(2 * (z - cuts[piece]) / np.diff(cuts)[piece] - 1, -1, 1)
