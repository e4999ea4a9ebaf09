"""Damped Newton iteration, and implicit steps in pseudo-time built on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebeq._discrete.problem import Breakdown, Linear, Problem
from chebeq._model.program import Array

_NOISE = 1e-8  # a step this small that does not lead to a smaller one is rounding, which the error estimate then sees
_HORIZON = 1e7  # in the model's unit of time
_LOG_LIMIT = 35.0  # a positive unknown has run away when its logarithm passes this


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
        if undamped and problem.settle(u):
            rows = residual(u)
        linear, scale = problem.linearize(u, shift, reuse), problem.scale(u)
        rough = linear.inverse(rows) / scale
        estimate = _norm(rough)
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
        damping, rows, correction = _line_search(residual, linear, u, step, scale, estimate, undamped or size <= _NOISE)
        u, progress = u + damping * step, _norm(correction / scale) / estimate
        if size <= _NOISE and not progress < 0.5:
            break
        if damping == 1 and max(size * progress, np.abs(correction / scale).max()) <= enough:
            u = u - correction
            break
        reuse = linear if damping == 1 and progress < 0.2 else None
    else:
        raise Breakdown("Newton's method did not converge")
    problem.latest_linear = linear if shift is None else None
    return u


def _norm(vector: Array) -> float:
    return float(np.sqrt(vector @ vector / vector.size))


def _line_search(
    residual: Callable[[Array], Array], linear: Linear, u: Array, step: Array, scale: Array, size: float, full: bool
) -> tuple[float, Array, Array]:
    for damping in 0.5 ** np.arange(10):
        rows = residual(u + damping * step)
        correction = linear.inverse(rows)
        if _norm(correction / scale) < (1 - damping / 4) * size or (full and np.isfinite(rows).all()):
            return damping, rows, correction
    raise Breakdown("Newton's method stalled")


def settled_newton(
    problem: Problem, u: Array, steps: int = 30, accuracy: Accuracy = FULL, undamped: bool = False
) -> Array:
    """Newton's method, repeated until the choices that depend on the solution agree with it."""
    problem.settle(u)
    for _ in range(12):
        u = newton(problem, u, steps=steps, accuracy=accuracy, undamped=undamped)
        if not problem.settle(u):
            return u
    # Choices that keep flipping sit where the drift or diffusion is zero to rounding, so either one is right.
    return newton(problem, u, steps=steps, accuracy=accuracy, undamped=undamped)


def pseudo_time(problem: Problem, u: Array, positive: frozenset[str] = frozenset()) -> Array:
    """March the time-dependent equations toward their rest point, with growing implicit steps."""
    time, interval, failures = 0.0, 0.1, 0
    for _ in range(300):
        problem.settle(u)
        try:
            new = newton(problem, u, shift=problem.mass(u) / interval, accuracy=Accuracy(1e-6), steps=12)
        except Breakdown:
            interval, failures = interval / 3, failures + 1
            if failures > 40 or interval < 1e-7:
                break
            continue
        change, u, time = new - u, new, time + interval
        if np.abs(change / problem.scale(u)).max() < 1e-3 and interval > 10:
            try:
                return settled_newton(problem, u, steps=10)
            except Breakdown:
                if time > _HORIZON:
                    raise
        for (name, values), moved in zip(
            problem.by_unknown(u).items(), problem.by_unknown(change).values(), strict=True
        ):
            level, pace = float(np.median(values)), float(np.median(moved))
            overflows = name in positive and abs(level) > _LOG_LIMIT and abs(pace) > 0.05 and time > 100
            if level * pace > 0 and (overflows or (time > _HORIZON and abs(pace) > max(1, 0.2 * abs(level)))):
                raise Runaway(name, np.sign(pace))
        interval *= 3 if failures < 5 else 1.3
    raise Breakdown("steps in pseudo-time did not come to rest")
