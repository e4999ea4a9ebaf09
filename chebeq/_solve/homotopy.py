"""Following a root of a few equations from a point that is no root, by pseudo-arclength continuation.

The path is F(z) = (1 − t) F(start), from t = 0 to t = 1. A solver that only descends cannot tell why it stopped. The
path can: it arrives, or it turns back at a fold, or it runs off to infinity, or it is lost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from chebeq._model.program import Array

Linearized = Callable[[Array], tuple[Array, Array]]  # the equations and their Jacobian

_FIRST_STEP, _SHORTEST_STEP = 0.25, 1e-7  # in the units of z, and of t
_MOST_STEPS, _MOST_CORRECTIONS = 400, 12
_CLOSE = 0.1  # the share of a step that its correction may take. A longer one might land on another branch
_STRAIGHT = 0.97  # the least cosine between the path's directions at the two ends of a step
_ON_PATH = 1e-9  # a correction this small ends Newton's method, whose next one would be at rounding
_TOP = 0.01  # the share of the rest of the way that the step over a fold may rise by
_BACK = -100.0  # a path that has turned is followed to this t, in case it turns again
_FAR = 10.0  # in the units of z. Nearer than this, a path that has stopped rising is taken to be at a fold
_STALLED = 1e-6  # the share of the rest of the way that a runaway would gain by going as far again


class Fate(Enum):
    ARRIVES = auto()
    FOLDS = auto()
    RUNS_OFF = auto()
    LOST = auto()


@dataclass(frozen=True)
class Path:
    fate: Fate  # of the branch that it sets out on
    reached: float  # the t at which that branch ends
    roots: tuple[Array, ...] = ()  # where it gets to t = 1, which after a fold is on another branch


def follow(linearized: Linearized, start: Array, units: Array) -> Path:
    """`units` has the size of a large change in each variable."""
    misfit, jacobian = linearized(start)
    rows = np.abs(jacobian * units).max(axis=1)

    def homotopy(y: Array) -> tuple[Array, Array]:
        values, jacobian = linearized(start + units * y[:-1])
        return (values - (1 - y[-1]) * misfit) / rows, np.column_stack([jacobian * units, misfit]) / rows[:, None]

    y, upward = np.zeros(len(start) + 1), np.eye(len(start) + 1)[-1]
    direction, step, fold = _tangent(homotopy, y, upward), _FIRST_STEP, None
    for _ in range(_MOST_STEPS):
        if direction is None or step < _SHORTEST_STEP or y[-1] < _BACK:
            break
        is_last = y[-1] + step * direction[-1] >= 1
        length = (1 - y[-1]) / direction[-1] if is_last else step
        new = _corrected(homotopy, y + length * direction, upward if is_last else direction, _CLOSE * length)
        turned = None if new is None else _tangent(homotopy, new, direction)
        step = length / 2
        if new is None or turned is None or turned @ direction < _STRAIGHT:
            continue
        if is_last:
            roots = (start + units * new[:-1],)
            return Path(Fate.ARRIVES, 1.0, roots) if fold is None else Path(Fate.FOLDS, fold, roots)
        turns = turned[-1] < 0 <= direction[-1]
        if new[-1] >= 1 or (turns and length * direction[-1] > _TOP * (1 - y[-1])):
            continue  # it may have passed t = 1 on the way
        if turns and fold is None:
            fold = max(y[-1], new[-1])
        distance = np.abs(new[:-1]).max()
        if distance > _FAR and distance * max(abs(direction[-1]), abs(turned[-1])) < _STALLED * (1 - new[-1]):
            return Path(Fate.RUNS_OFF, new[-1]) if fold is None else Path(Fate.FOLDS, fold)
        y, direction, step = new, turned, 2 * length
    return Path(Fate.LOST, y[-1]) if fold is None else Path(Fate.FOLDS, fold)


def _solved(jacobian: Array, last_row: Array, right: Array) -> Array | None:
    try:
        answer = np.linalg.solve(np.vstack([jacobian, last_row]), right)
    except np.linalg.LinAlgError:
        return None
    return answer if np.isfinite(answer).all() else None


def _tangent(homotopy: Linearized, y: Array, previous: Array) -> Array | None:
    """The path's direction, on the side of the previous one."""
    tangent = _solved(homotopy(y)[1], previous, np.eye(len(y))[-1])
    return None if tangent is None else tangent / np.linalg.norm(tangent)


def _corrected(homotopy: Linearized, guess: Array, normal: Array, within: float) -> Array | None:
    """The point of the path on the plane through the guess, if Newton's method finds it within this distance."""
    y = guess
    for _ in range(_MOST_CORRECTIONS):
        values, jacobian = homotopy(y)
        change = _solved(jacobian, normal, np.append(-values, 0))
        if change is None or np.linalg.norm((y := y + change) - guess) > within + _ON_PATH:
            return None
        if np.abs(change).max() < _ON_PATH:
            return y
    return None
