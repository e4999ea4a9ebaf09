"""Telling when the equations do not pin the unknowns down."""

from __future__ import annotations

import numpy as np

from chebeq._discrete.problem import Breakdown, Problem, factorize
from chebeq._model.program import Array

_LARGEST_CONDITION = 1e13  # sound models stay far below this on a coarse grid
_MOST_VALUES = 1500


class Singular(Breakdown):
    def __init__(self, unknowns: list[str]) -> None:
        super().__init__("the Jacobian is singular")
        self.unknowns = unknowns


def check_regular(problem: Problem, u: Array) -> None:
    """Newton's method would be content with any one of many solutions, and so would the error bar."""
    if u.size > _MOST_VALUES:
        return
    matrix, free = problem.jacobian(u), np.ones(u.size)
    size = np.asarray(abs(matrix).sum(axis=1)).ravel()
    if not np.isfinite(size).all():
        return
    try:
        inverse = factorize(matrix)
        free = np.abs(inverse(size * np.random.default_rng(0).uniform(0.5, 1.5, u.size))) / problem.scale(u)
        if free.max() < _LARGEST_CONDITION:
            return
    except Breakdown:
        pass
    parts = problem.by_unknown(np.nan_to_num(free, nan=np.inf))
    raise Singular([name for name, part in parts.items() if part.max() >= 1e-6 * free.max()] or list(parts))
