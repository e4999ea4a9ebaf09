"""What the solvers need from a discretization."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from chebeq._discrete.approximant import Approximant
from chebeq._discrete.krylov import gmres
from chebeq._model.program import Array
from chebeq._model.system import Side

Operator = Callable[[Array], Array]
_MOST_WASTED, _MOST_WORK = 2e7, 6e7  # values × iterations. The second takes ten seconds or more
_LARGE = 20_000  # values. The limits grow with a grid beyond this, which a user may have asked for
_SAME_POINT = 1e-9  # a smaller relative change leaves the Jacobian as it is, and flips only choices that sit on a tie
_ROUGH_PIVOT = 1e-8  # for a preconditioner, which can afford to lose digits


class Breakdown(Exception):
    """A discrete solve failed. The solver tries other ways before the user hears of it."""


class Exhausted(Exception):
    """A solve has used up the work that it may do."""


@dataclass
class Effort:
    """Counts work in values × iterations, so that a hopeless solve ends soon, and at the same point on any machine."""

    spent: float = 0.0  # on attempts that failed, and on the running one
    total: float = 0.0
    allowance: float = 1.0  # the user's `max_work`
    most_growth: float = np.inf  # of the limits with the grid
    stopped_by: str = ""  # the argument whose limit refused a finer grid or further work, if any did

    def spend(self, values: int, iterations: int) -> None:
        self.spent += (values + 500) * iterations
        self.total += (values + 500) * iterations
        growth = min(1 + values / _LARGE, self.most_growth)
        if max(self.spent / _MOST_WASTED, self.total / _MOST_WORK) > self.allowance * growth:
            self.stopped_by = "max_work"
            raise Exhausted


def factorize(matrix: Any, least_pivot: float = 1e-3, is_linked: bool = False) -> Operator:
    """The inverse of a dense or sparse matrix, with its rows scaled first.

    A diagonal entry is the pivot unless it is below `least_pivot` of its column's largest, as other pivots cause fill.
    A matrix that `is_linked` to values elsewhere may have full columns, which only the unsymmetric ordering sets aside.
    """
    if is_sparse := sparse.issparse(matrix):
        matrix = matrix.tocsc(copy=True)
        size = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0])
    else:
        size = np.abs(matrix).sum(axis=1)
    check_row_sizes(size)
    if is_sparse:
        matrix.data /= size[matrix.indices]
        factors = _sparse_lu(matrix, least_pivot, is_linked)
        return lambda rhs: factors.solve(rhs / size)
    lu, pivots, zero_pivot = dgetrf(np.divide(matrix, size[:, None], order="F"), overwrite_a=True)
    if zero_pivot:
        raise Breakdown("the Jacobian is singular")
    # scipy renumbers the pivots in place while it solves, and threads may share a factorization.
    return lambda rhs: dgetrs(lu, pivots.copy(), rhs / size, overwrite_b=True)[0]


def factorize_roughly(matrix: sparse.csr_array) -> Operator:
    """For a preconditioner. It overwrites the matrix. SuperLU solves a third sooner with the transpose's factors."""
    matrix.eliminate_zeros()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    size = np.bincount(rows, np.abs(matrix.data), matrix.shape[0])
    check_row_sizes(size)
    matrix.data /= size[rows]
    factors = _sparse_lu(matrix.T, _ROUGH_PIVOT, is_linked=False)
    return lambda rhs: factors.solve(rhs / size, "T")


def check_row_sizes(sizes: Array) -> None:
    if not np.isfinite(sizes).all():
        raise Breakdown("the Jacobian is not finite")
    if not sizes.all():
        raise Breakdown("the Jacobian is singular")


def _sparse_lu(matrix: sparse.csc_array, least_pivot: float, is_linked: bool) -> Any:
    order = "COLAMD" if is_linked else "MMD_AT_PLUS_A"
    try:
        return splu(matrix, order, least_pivot, 8, 4, {"SymmetricMode": not is_linked})
    except RuntimeError:
        raise Breakdown("the Jacobian is singular") from None


def factorize_linked(matrix: Any, scale: Array) -> Operator:
    """`scale` has the sizes of the unknowns, so that pivoting mixes no large one's rounding into the others."""
    inverse = factorize(matrix @ sparse.diags_array(scale), 1.0, is_linked=True)
    return lambda rhs: scale * inverse(rhs)


@dataclass
class Tentative:
    """A cheap preconditioner, which gives way to a dear one if GMRES is slow with it."""

    inverse: Operator
    dear: Callable[[], Operator] | None

    def __call__(self, rhs: Array) -> Array:
        return self.inverse(rhs)

    def give_way(self) -> None:
        if dear := self.dear:
            self.inverse, self.dear = dear(), None


def followed_by(inverse: Operator, then: Operator) -> Operator:
    """One operator after another. If the first may give way, so may the two."""
    if isinstance(inverse, Tentative) and (dear := inverse.dear):
        return Tentative(followed_by(inverse.inverse, then), lambda: followed_by(dear(), then))
    return lambda rhs: then(inverse(rhs))


@dataclass(frozen=True)
class Linear:
    """A Jacobian, ready to solve. `inverse` is exact if there is no `apply`, and otherwise preconditions it."""

    inverse: Operator
    apply: Operator | None = None
    scale: Array | float = 1.0  # the sizes of the unknowns, if they differ widely
    understatement: float = 1.0  # the factor by which the preconditioned residual may fall short of the error
    step_rtol: float = 0.0  # beyond which a new Newton step gains more than further iterations on this one

    def solve(
        self, rhs: Array, rtol: float = 1e-12, atol: float = 0.0, effort: Effort | None = None, start: Any = None
    ) -> Array:
        """`start` is `inverse(rhs)`, if that is at hand."""
        spend = effort.spend if effort else lambda *_: None
        spend(rhs.size, 15)
        start, apply = self.inverse(rhs) if start is None else start, self.apply
        if apply is None:
            return start

        def preconditioned(vector: Array) -> Array:
            spend(rhs.size, 1)
            return self.inverse(apply(vector * self.scale)) / self.scale

        start = start / self.scale
        norm = float(np.sqrt(start @ start))
        tentative = self.inverse if isinstance(self.inverse, Tentative) and self.inverse.dear else None
        goal = max(rtol * norm, atol / self.understatement)
        solution, left = gmres(preconditioned, start, goal, is_patient=not tentative)
        if tentative and not left <= goal:
            tentative.give_way()
            return self.solve(rhs, rtol, atol, effort)
        if not left <= max(rtol**0.5 * norm, atol):
            raise Breakdown("the Jacobian is nearly singular, so that GMRES stalled")
        return (solution if solution.any() else start) * self.scale


class Problem(ABC):
    """A model as finitely many equations in a vector of values."""

    effort: Effort | None = None
    most_steps = 30  # of Newton's method
    has_tie = False  # whether the latest solve saw its choices flip back and forth, and so kept one set
    latest_linear: Linear | None = None  # whose preconditioner may serve again
    has_borrowed_rows = False  # whether a nearby problem's choices stand in until the first `choose_rows`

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

    def _is_same_point(self, u: Array, other: Array) -> bool:
        return bool((abs(u - other) < _SAME_POINT * self.scale(u)).all())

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
