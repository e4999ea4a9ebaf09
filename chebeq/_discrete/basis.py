"""What a family of basis functions on [−1, 1] provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from chebeq._discrete.points import Orders
from chebeq._model.program import Array


def transform(matrix: Array, values: Array, axis: int) -> Array:
    """Apply a matrix along one axis of an array."""
    if values.ndim == 2:  # the usual case, for which `dot` has the least overhead
        return values.dot(matrix.T) if axis else matrix.dot(values)
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if not after:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(*before, len(matrix))
    if len(after) == 1:
        return matrix @ values
    return (matrix @ values.reshape(*before, values.shape[axis], -1)).reshape(*before, len(matrix), *after)


class Basis(ABC):
    @abstractmethod
    def nodes(self, n: int) -> Array:
        """n increasing points from −1 to 1."""

    @abstractmethod
    def coefficients(self, values: Array) -> Array:
        """The tensor series through values at the nodes."""

    @abstractmethod
    def along(self, coefficients: Array, x: Array, axis: int, order: int) -> Array:
        """Sum a series, or a derivative of it, along one axis at the positions x."""

    @abstractmethod
    def scattered(self, coefficients: Array, x: Sequence[Array], orders: Orders) -> Array:
        """A derivative of a series at scattered points."""

    @abstractmethod
    def differentiation(self, n: int, order: int) -> Array:
        """The matrix that takes values at the nodes to a derivative there."""

    @abstractmethod
    def design(self, x: Array, n: int, order: int) -> Array:
        """A derivative of each of the n basis functions, with one row for each position."""

    @abstractmethod
    def inner_points(self, n: int) -> Array:
        """n increasing points strictly inside (−1, 1) that determine a series."""

    @abstractmethod
    def root_integrals(self, x: Array, n: int, edge: int) -> Array:
        """∫ B(t) |t − edge|/2 dt from the edge at −1 or 1 to each position, for each of the n basis functions B."""

    def degree_with(self, n: int) -> int:
        """The degree of the polynomials that n coefficients make."""
        return n - 1
