"""Solving the discrete equations by following them through time until they come to rest."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from chebeq._discrete.problem import Breakdown, Problem
from chebeq._model.program import Array
from chebeq._solve.newton import converged_newton

_AT_REST = 1e-6  # from this close, Newton's method adds the last digits
_MOST_STEPS = 300_000


def _distance_to_rest(problem: Problem, u: Array) -> float:
    with suppress(Breakdown):
        return float(np.abs(problem.linearize(u).solve(problem.residual(u), rtol=1e-3) / problem.scale(u)).max())
    return np.inf


def method_of_lines(problem: Problem, u: Array) -> Array:
    """Integrate with scipy's BDF over longer and longer spans. Algebraic rows relax fast, since BDF takes none."""
    for span in 10.0 ** np.arange(1, 8):
        problem.choose_rows(u)
        mass = problem.mass(u)
        rate = 1 / np.where(mass == 0, -1e-3 * problem.jacobian(u).diagonal(), mass)

        def jacobian(_: float, v: Array, rate: Array = rate) -> Any:
            return sparse.diags_array(rate) @ problem.jacobian(v)

        try:
            path = scipy.integrate.solve_ivp(
                lambda _, v, rate=rate: rate * problem.residual(v), (0, span), u, "BDF", [span], jac=jacobian, atol=1e-6
            )
        except (ValueError, RuntimeError) as error:
            raise Breakdown(f"the method of lines left the equations' range ({error})") from None
        if not path.success:
            raise Breakdown(f"the method of lines failed ({path.message})")
        u = path.y[:, -1]
        if _distance_to_rest(problem, u) < _AT_REST:
            return converged_newton(problem, u)
    raise Breakdown("the method of lines did not come to rest")


def explicit_steps(problem: Problem, u: Array, time_step: float | None) -> Array:
    """Euler steps. A given step multiplies the residual as the model writes it. Otherwise a stable one is chosen."""
    first = None
    for count in range(0, _MOST_STEPS, 200):
        problem.choose_rows(u)
        mass, diagonal = problem.mass(u), problem.jacobian(u).diagonal()
        moving = mass != 0
        if not moving.any():
            raise Breakdown("explicit steps need an equation with a drift or a diffusion")
        stable = 0.9 / np.abs(diagonal[moving] / mass[moving]).max()
        step = np.where(moving, time_step or stable / mass, -0.5 / diagonal)
        for taken in range(count, count + 200):
            change = step * problem.residual(u)
            size = np.abs(change).max()
            first = first or size
            if not size <= 30 * first:
                raise Breakdown(_divergence(taken, time_step, stable / mass[moving]))
            u = u + change
        if _distance_to_rest(problem, u) < _AT_REST:
            return converged_newton(problem, u)
    raise Breakdown(f"explicit steps had not come to rest after {_MOST_STEPS:,} steps")


def _divergence(steps: int, time_step: float | None, stable: Array) -> str:
    cause = "the scheme is not monotone on this grid"
    if time_step and np.any(time_step * stable < 0):
        cause = "the residual rises with the unknown, so these steps run time the wrong way; change time_step's sign"
    elif time_step:
        cause = f"time_step={time_step:g} is too long; about {np.abs(stable).min():.2g} is the most that is stable here"
    return f"explicit steps diverged after {steps} steps: {cause}"
