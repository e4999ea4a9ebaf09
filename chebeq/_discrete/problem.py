"""What the solvers need from a discretization."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from chebeq._discrete.approximant import Approximant
from chebeq._model.program import Array
from chebeq._model.system import Side

Operator = Callable[[Array], Array]


class Breakdown(Exception):
    """A discrete solve failed. The solver tries other ways before the user hears of it."""


class Exhausted(Exception):
    """A solve has used up the work that it may do."""


@dataclass
class Effort:
    """Counts work in values × iterations, so that a hopeless solve ends soon, and at the same point on any machine."""

    spent: float = 0.0  # on attempts that failed, and on the running one
    total: float = 0.0

    def spend(self, values: int, iterations: int) -> None:
        self.spent += (values + 500) * iterations
        self.total += (values + 500) * iterations
        if self.spent > 2e7 + 2000 * values or self.total > 6e7 + 2000 * values:
            raise Exhausted


def factorize(matrix: Any) -> Operator:
    """The inverse of a dense or sparse matrix, with its rows scaled first."""
    size = np.asarray(abs(matrix).sum(axis=1)).ravel()
    if not np.isfinite(size).all():
        raise Breakdown("the Jacobian is not finite")
    if not size.all():
        raise Breakdown("the Jacobian is singular")
    if sparse.issparse(matrix):
        scaled = matrix.tocsc(copy=True)
        scaled.data /= size[scaled.indices]
        try:
            factors = splu(scaled, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, relax=8, panel_size=4)
        except RuntimeError:
            raise Breakdown("the Jacobian is singular") from None
        return lambda rhs: factors.solve(rhs / size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        lu = linalg.lu_factor(matrix / size[:, None], overwrite_a=True, check_finite=False)
    if not np.diag(lu[0]).all():
        raise Breakdown("the Jacobian is singular")
    return lambda rhs: linalg.lu_solve(lu, rhs / size, check_finite=False)


@dataclass(frozen=True)
class Linear:
    """A Jacobian, ready to solve. `inverse` is exact if there is no `apply`, and otherwise preconditions it."""

    inverse: Operator
    apply: Operator | None = None

    def solve(self, rhs: Array, rtol: float = 1e-12, atol: float = 0.0, effort: Effort | None = None) -> Array:
        spend = effort.spend if effort else lambda *_: None
        spend(rhs.size, 15)
        start, apply = self.inverse(rhs), self.apply
        if apply is None:
            return start

        def preconditioned(vector: Array) -> Array:
            spend(rhs.size, 1)
            return self.inverse(apply(vector))

        operator = LinearOperator((rhs.size, rhs.size), preconditioned, dtype=float)
        solution, failed = gmres(operator, start, rtol=rtol, atol=atol, restart=100, maxiter=3)
        if failed and not np.linalg.norm(operator @ solution - start) < max(rtol**0.5 * np.linalg.norm(start), atol):
            raise Breakdown("the Jacobian is nearly singular, so that GMRES stalled")
        return solution if solution.any() else start


class Problem(ABC):
    """A model as finitely many equations in a vector of values."""

    effort: Effort | None = None
    latest_linear: Linear | None = None  # whose preconditioner may serve again

    @abstractmethod
    def start(self, previous: Approximant | None) -> Array:
        """A vector from a previous solution, with the model's guess for whatever that lacks."""

    @abstractmethod
    def choose_rows(self, u: Array) -> bool:
        """Make the choices that depend on the solution, such as which edges reflect. Return whether any changed."""

    @abstractmethod
    def residual(self, u: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, u: Array) -> Any:
        """The exact Jacobian, as a dense or sparse matrix."""

    def mass(self, u: Array) -> Array:
        """The weights in mass × du/dτ = residual, whose rest point is the solution. Zero marks algebraic rows."""
        return np.zeros_like(u)

    def guarded(self, u: Array) -> Array:
        """The values of the terms that must keep their signs for the equations to keep their meaning."""
        return np.ones(0)

    @abstractmethod
    def by_unknown(self, u: Array) -> dict[str, Array]:
        """The parts of a vector that belong to each unknown."""

    @abstractmethod
    def scale(self, u: Array) -> Array:
        """What each entry's changes are measured against."""

    @abstractmethod
    def approximant(self, u: Array) -> Approximant: ...

    def borrow(self, like: Problem) -> None:
        """Take over what can serve again from the same grid at nearby parameters."""
        self.latest_linear = like.latest_linear

    def choose_rows_like(self, like: Problem, u: Array) -> None:
        """Make the same choices as the same layout at nearby parameters, so that the two can be differenced."""
        self.choose_rows(u)

    def vector_of(self, solved: Approximant) -> Array:
        """The vector behind an approximant that this problem made."""
        return self.start(solved)

    def rounding(self, u: Array, random: np.random.Generator, draws: int) -> list[Array]:
        """Draws of a typical rounding error in each row, if rounding can move the whole solution at once."""
        return []

    def tangent(self, u: Array, change: Array) -> Approximant:
        """How the functions move at fixed states when the vector moves by `change`."""
        return self.approximant(change)

    def linearize(self, u: Array, shift: Array | None = None, reuse: Linear | None = None) -> Linear:
        """The Jacobian less diag(shift). `reuse` offers the preconditioner of a nearby one."""
        matrix = self.jacobian(u)
        if shift is not None:
            matrix = matrix - (sparse.diags_array(shift) if sparse.issparse(matrix) else np.diag(shift))
        return Linear(factorize(matrix))

    def check_start(self, u: Array) -> None:
        """Raise if the equations cannot even be evaluated at the model's guess."""
        return None

    def check_edges(self, u: Array) -> None:
        """Raise if an edge has a missing or superfluous condition."""
        return None

    def leaking_walls(self) -> list[Side]:
        """The soft walls toward which the equations' drift points, as of the last `choose_rows`."""
        return []

    def layers(self) -> dict[Side, float]:
        """The inverse width of the boundary layer at each reflecting wall, in the state's coordinate."""
        return {}
