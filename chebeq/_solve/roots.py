"""Solving the discrete equations with `scipy.optimize.root`."""

from __future__ import annotations

import numpy as np
import scipy
from scipy import sparse

from chebeq._discrete.problem import Breakdown, Problem
from chebeq._model.program import Array
from chebeq._solve.newton import converged_newton
from chebeq._solve.quiet import without_warnings

WITH_JACOBIAN = ("hybr", "lm")
MATRIX_FREE = ("krylov", "anderson", "broyden1", "broyden2", "df-sane", "diagbroyden", "linearmixing", "excitingmixing")
_HUGE = 1e30


def scipy_root(problem: Problem, u: Array, method: str = "hybr", evaluations: int = 200) -> Array:
    """scipy's stopping rules do not bound the error, so Newton's method confirms and polishes what it finds."""
    problem.choose_rows(u)
    with without_warnings():
        try:
            result = (_with_jacobian if method in WITH_JACOBIAN else _matrix_free)(problem, u, method, evaluations)
        except (ArithmeticError, ValueError) as error:
            raise Breakdown(f"scipy's {method} failed ({error})") from None
    try:
        return converged_newton(problem, result.x, steps=4)
    except Breakdown:
        raise Breakdown(f"scipy's {method} found no root ({' '.join(str(result.message).split())})") from None


def _finite(rows: Array) -> Array:
    return np.clip(np.nan_to_num(rows, nan=_HUGE), -_HUGE, _HUGE)


def _with_jacobian(problem: Problem, u: Array, method: str, evaluations: int) -> scipy.optimize.OptimizeResult:
    def jacobian(v: Array) -> Array:
        matrix = problem.jacobian(v)
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    size = np.maximum(np.abs(jacobian(u)).sum(axis=1), 1e-300)
    return scipy.optimize.root(
        lambda v: _finite(problem.residual(v) / size),
        u,
        jac=lambda v: _finite(jacobian(v) / size[:, None]),
        method=method,
        options={"maxfev" if method == "hybr" else "maxiter": evaluations, "diag": np.ones(u.size), "xtol": 1e-5},
    )


def _matrix_free(problem: Problem, u: Array, method: str, evaluations: int) -> scipy.optimize.OptimizeResult:
    """These methods see the residual through the first Jacobian's inverse, which makes theirs close to −1."""
    linear = problem.linearize(u)
    options: dict[str, object] = {"maxfev": 5 * evaluations, "fatol": 1e-10}
    if method != "df-sane":
        options = {"maxiter": evaluations, "fatol": 1e-10, "jac_options": {} if method == "krylov" else {"alpha": 1.0}}
    sign = 1.0 if method == "df-sane" else -1.0
    return scipy.optimize.root(
        lambda v: sign * linear.solve(_finite(problem.residual(v)), rtol=1e-9), u, method=method, options=options
    )
