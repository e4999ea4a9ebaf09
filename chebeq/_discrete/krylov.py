"""GMRES (Saad and Schultz, 1986). scipy's spends most of its time in Python loops on systems as small as ours."""

from __future__ import annotations

from collections.abc import Callable
from math import hypot, sqrt

import numpy as np
from scipy.linalg.lapack import dtrtrs

from chebeq._model.program import Array

_RESTART = 150  # vectors kept. A sound preconditioner needs a few dozen, and over a hundred at the tip of a curve
_CYCLES = 3  # after which the iteration has stalled, and the caller had better try another way


def gmres(operator: Callable[[Array], Array], rhs: Array, goal: float, is_patient: bool = True) -> tuple[Array, float]:
    """An approximate solution, and the norm of its residual, which is below `goal` unless the iteration stalled."""
    solution, residual = np.zeros(rhs.size), rhs
    for _ in range(_CYCLES if is_patient else 1):
        change, left = _cycle(operator, residual, goal)
        solution += change
        if not left > goal:
            break
        residual = rhs - operator(solution)
    return solution, left


def _cycle(operator: Callable[[Array], Array], rhs: Array, goal: float) -> tuple[Array | float, float]:
    norm = sqrt(rhs @ rhs)
    if not norm > goal:
        return 0.0, norm
    basis, triangle = np.empty((_RESTART + 1, rhs.size)), np.zeros((_RESTART, _RESTART), order="F")
    basis[0], rotations, projected = rhs / norm, list[tuple[float, float]](), [norm]
    for k in range(_RESTART):
        # Classical Gram-Schmidt, done twice, is as stable as the modified one and needs no loop.
        vector, known = operator(basis[k]), basis[: k + 1]
        first = known @ vector
        vector = vector - first @ known
        second = known @ vector
        vector -= second @ known
        column, length = (first + second).tolist(), sqrt(vector @ vector)
        for i, (cos, sin) in enumerate(rotations):
            column[i], column[i + 1] = cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]
        if not (diagonal := hypot(column[k], length)) > 0:
            return 0.0, np.inf
        cos, sin, column[k] = column[k] / diagonal, length / diagonal, diagonal
        rotations.append((cos, sin))
        triangle[: k + 1, k], projected[k:] = column, [cos * projected[k], -sin * projected[k]]
        if abs(projected[-1]) <= goal:
            break
        basis[k + 1] = vector / length
    size = len(rotations)
    return dtrtrs(triangle[:size, :size], projected[:size])[0] @ basis[:size], abs(projected[-1])
