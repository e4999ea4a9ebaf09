"""Damped Newton iteration, and implicit steps in pseudo-time built on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebeq._discrete.problem import Breakdown, Linear, Problem
from chebeq._model.program import Array

_NOISE = 1e-8  # a step this small that does not lead to a smaller one is rounding, which the error estimate then sees
_LARGEST_NOISE = 1e-3  # nor is a step up to this size, if rounding is seen to explain it


class Runaway(Breakdown):
    """An unknown grew without bound in pseudo-time."""

    def __init__(self, unknown: str, direction: float) -> None:
        super().__init__(f"{unknown} runs away")
        self.unknown, self.direction = unknown, direction


@dataclass(frozen=True)
class Accuracy:
    """Newton's method stops when the step that is left is below `floor`, or `share` of its typical first step."""

    floor: float = 1e-13
    share: float = 0.0

    @classmethod
    def for_comparison(cls, tol: float | None) -> Accuracy:
        """For a solution that only checks another. What is left in it can only widen the error bar."""
        return cls(max(1e-13, min(1e-3 * (tol or 0), 1e-9)))


FULL = Accuracy()
# From a coarser solution, the first step is about the difference that the error bar is made of.
REFINING = Accuracy(share=1e-5)


def newton(
    problem: Problem,
    u: Array,
    *,
    shift: Array | None = None,
    accuracy: Accuracy = FULL,
    steps: int = 30,
    undamped: bool = False,
) -> Array:
    """Solve residual(u) = shift × (u − the start).

    Steps are damped on the size of the next Newton step, since the residual's own norm can stall a search.
    Undamped steps, which also redo the upwinding each time, are policy iteration. They suit constraints and controls.
    """
    anchor, enough = u, None

    def residual(v: Array) -> Array:
        return problem.residual(v) if shift is None else problem.residual(v) - shift * (v - anchor)

    rows, reuse = residual(u), problem.latest_linear if shift is None else None
    problem.latest_linear = None  # it is offered again only after a success
    if not np.isfinite(rows).all():
        raise Breakdown("the equations are not finite at the start")
    for _ in range(steps * (3 if undamped else 1)):
        if undamped and problem.choose_rows(u):
            rows = residual(u)
        linear, scale = problem.linearize(u, shift, reuse), problem.scale(u)
        rough = linear.inverse(rows) / scale
        estimate = root_mean_square(rough)
        enough = enough or max(accuracy.floor, accuracy.share * float(np.median(np.abs(rough))))
        step = -linear.solve(
            rows, rtol=min(1e-3, max(estimate, 1e-8)), atol=0.05 * enough * u.size**0.5, effort=problem.effort
        )
        size = np.abs(step / scale).max()
        if not np.isfinite(size):
            raise Breakdown("the Jacobian is singular")
        if size <= enough:
            u = u + step
            break
        is_noise = size <= _NOISE or (size <= _LARGEST_NOISE and _is_rounding(problem, linear, u, size))
        damping, rows, correction = _line_search(residual, linear, u, step, scale, estimate, undamped or is_noise)
        u, progress = u + damping * step, root_mean_square(correction / scale) / estimate
        if is_noise and not progress < 0.5:
            break
        if damping == 1 and max(size * progress, np.abs(correction / scale).max()) <= enough:
            u = u - correction
            break
        reuse = linear if damping == 1 and progress < 0.2 else None
    else:
        raise Breakdown("Newton's method did not converge")
    problem.latest_linear = linear if shift is None else None
    return u


def _is_rounding(problem: Problem, linear: Linear, u: Array, size: float) -> bool:
    """Whether rounding in the equations alone would make a step of about this size."""
    draws = problem.rounding(u, np.random.default_rng(0), 1)
    return any(bool(size < 30 * np.abs(linear.inverse(rows) / problem.scale(u)).max()) for rows in draws)


def root_mean_square(vector: Array) -> float:
    return float(np.sqrt(vector @ vector / vector.size))


def _line_search(
    residual: Callable[[Array], Array], linear: Linear, u: Array, step: Array, scale: Array, size: float, full: bool
) -> tuple[float, Array, Array]:
    for damping in 0.5 ** np.arange(10):
        rows = residual(u + damping * step)
        correction = linear.inverse(rows)
        if root_mean_square(correction / scale) < (1 - damping / 4) * size or (full and np.isfinite(rows).all()):
            return damping, rows, correction
    raise Breakdown("Newton's method stalled")


def converged_newton(
    problem: Problem, u: Array, steps: int = 30, accuracy: Accuracy = FULL, undamped: bool = False
) -> Array:
    """Newton's method, repeated until the choices that depend on the solution agree with it."""
    problem.choose_rows(u)
    for _ in range(12):
        u = newton(problem, u, steps=steps, accuracy=accuracy, undamped=undamped)
        if not problem.choose_rows(u):
            return u
    # Choices that keep flipping sit where the drift or diffusion is zero to rounding, so either one is right.
    return newton(problem, u, steps=steps, accuracy=accuracy, undamped=undamped)
