"""Damped Newton iteration, and implicit steps in pseudo-time built on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from chebeq._discrete.problem import Breakdown, Linear, Problem
from chebeq._model.program import Array

_NOISE = 1e-8  # a step this small that does not lead to a smaller one is rounding, which the error estimate then sees
_LARGEST_NOISE = 1e-3  # nor is a step up to this size, if rounding is seen to explain it
_SMALL_STEP, _PATIENCE = 1e-3, 2  # so many steps this small that do not shrink mean that choices are cycling
# A first step up to this size shows a grid's own error, and choices that move the root by this share of it are a tie.
_FROM_COARSER, _TIE = 0.05, 5e-3
_MOST_ROUNDS = 12  # of making the choices again
# On a large grid, slopes make the equations so nonlinear that a step leaves this many times its square.
_LARGE, _RESTLESS = 5000, 30.0
_NEARLY_ENOUGH = 10.0  # times the accuracy asked for. A step that small may stall, since GMRES is inexact
_LAST_STEP = 0.15  # the share of the accuracy asked for that a last step aims to leave, if GMRES is slow
_QUICK = 0.1  # a step that leaves this share of the error is worth repeating with the same factorization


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

    def enough(self, first_step: Array) -> float:
        return max(self.floor, self.share * float(np.median(np.abs(first_step)))) if self.share else self.floor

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
    if reuse and reuse.apply is None and not undamped:
        scale = problem.scale(u)
        correction = reuse.inverse(rows)
        enough = accuracy.enough(correction / scale)
        if np.abs(correction / scale).max() <= _QUICK * enough:  # no more than chord steps may leave
            u, has_converged = u - correction, True
        else:
            u, rows, has_converged = _chord_steps(residual, reuse, u, rows, correction, scale, enough)
        if has_converged:
            problem.latest_linear = reuse
            return u
        reuse = None
    sizes, is_settled, problem.has_tie = list[float](), not undamped, False
    for _ in range(steps * (3 if undamped else 1)):
        if not is_settled and _is_cycling(sizes):
            is_settled, problem.has_tie = True, max(sizes[-_PATIENCE:]) < _TIE * min(sizes[0], _FROM_COARSER)
        if not is_settled and problem.choose_rows(u):
            rows = residual(u)
        linear, scale = problem.linearize(u, shift, reuse), problem.scale(u)
        rough = linear.inverse(rows)
        estimate = root_mean_square(rough / scale)
        enough = enough or accuracy.enough(rough / scale)
        # Nothing is gained by solving far more exactly than the linearization is right.
        rtol = max(min(1e-3, estimate * (_RESTLESS if u.size > _LARGE else 1)), 1e-8, linear.step_rtol)
        if linear.step_rtol:  # iterations are dear, so the last step goes no further than the test below needs
            rtol = max(rtol, _LAST_STEP * enough / max(float(np.abs(rough / scale).max()), enough))
        step = -linear.solve(rows, rtol, 0.05 * enough * u.size**0.5, problem.effort, start=rough)
        sizes.append(size := np.abs(step / scale).max())
        if not np.isfinite(size):
            raise Breakdown("the Jacobian is singular")
        if size <= enough:
            u = u + step
            break
        is_noise = cache(partial(_is_rounding, problem, linear, u, size, enough))  # asked only if need be
        takes_all = (lambda: True) if undamped else is_noise
        damping, rows, correction = _line_search(residual, linear, u, step, scale, estimate, takes_all)
        u, progress = u + damping * step, root_mean_square(correction / scale) / estimate
        if not progress < 0.5 and is_noise():
            break
        if damping == 1 and max(size * progress, np.abs(correction / scale).max()) <= enough:
            u = u - correction
            break
        if damping == 1 and progress < _QUICK and linear.apply is None and not undamped:
            u, rows, has_converged = _chord_steps(residual, linear, u, rows, correction, scale, enough)
            if has_converged:
                break
        reuse = linear if damping == 1 and progress < 0.2 else None
    else:
        raise Breakdown("Newton's method did not converge")
    problem.latest_linear = linear if shift is None else None
    return u


def _is_cycling(sizes: list[float]) -> bool:
    """Whether small steps have stopped getting smaller, as when upwind sides flip back and forth."""
    return len(sizes) > _PATIENCE and min(sizes[:-_PATIENCE]) / 2 < max(sizes[-_PATIENCE:]) < _SMALL_STEP


def _chord_steps(
    residual: Callable[[Array], Array], linear: Linear, u: Array, rows: Array, step: Array, scale: Array, enough: float
) -> tuple[Array, Array, bool]:
    """Steps with an old factorization, while each is far smaller than the last. They cost a residual apiece."""
    size = np.abs(step / scale).max()
    while True:
        moved = u - step
        new_rows = residual(moved)
        step = linear.inverse(new_rows)
        before, size = size, np.abs(step / scale).max()
        if max(size, before) <= enough or (size < _QUICK * before and size * size <= enough * before * _QUICK):
            return moved - step, new_rows, True
        if not size < _QUICK * before:
            return (moved, new_rows, False) if size < before / 2 else (u, rows, False)
        u, rows = moved, new_rows


def _is_rounding(problem: Problem, linear: Linear, u: Array, size: float, enough: float) -> bool:
    """Whether rounding in the equations, or the slack in a linear solve, would make a step of about this size."""
    if size < _NEARLY_ENOUGH * enough:
        return True
    if not _NOISE < size <= _LARGEST_NOISE:
        return bool(size <= _NOISE)
    draws = problem.rounding(u, np.random.default_rng(0), 1)
    return any(bool(size < 30 * np.abs(linear.inverse(rows) / problem.scale(u)).max()) for rows in draws)


def root_mean_square(vector: Array) -> float:
    return float(np.sqrt(vector @ vector / vector.size))


def _line_search(
    residual: Callable[[Array], Array],
    linear: Linear,
    u: Array,
    step: Array,
    scale: Array,
    size: float,
    full: Callable[[], bool],
) -> tuple[float, Array, Array]:
    for damping in 0.5 ** np.arange(10):
        rows = residual(u + damping * step)
        correction = linear.inverse(rows)
        if root_mean_square(correction / scale) < (1 - damping / 4) * size or (np.isfinite(rows).all() and full()):
            return damping, rows, correction
    raise Breakdown("Newton's method stalled")


def converged_newton(
    problem: Problem, u: Array, steps: int = 30, accuracy: Accuracy = FULL, undamped: bool = False
) -> Array:
    """Newton's method, repeated until the choices that depend on the solution agree with it."""
    if not problem.has_borrowed_rows:
        problem.choose_rows(u)
    moves = list[float]()
    while True:
        before, u = u, newton(problem, u, steps=steps, accuracy=accuracy, undamped=undamped)
        moves.append(np.abs((u - before) / problem.scale(u)).max())
        # Choices that keep flipping sit where the drift or diffusion is about zero, so either one is right.
        if problem.has_tie or len(moves) > _MOST_ROUNDS or _is_cycling(moves) or not problem.choose_rows(u):
            return u
        undamped = undamped and moves[-1] > _SMALL_STEP
