"""Many small linear systems, one for each node."""

import numpy as np

from chebeq._model.program import Array

_NEARLY_SINGULAR = 1e-12  # a determinant beside the product of the rows' sizes


def solve_each(matrices: Array, sides: Array) -> Array:
    """By least squares where a matrix is singular. That takes an SVD, which costs twenty times as much as an LU."""
    if matrices.shape[-1] == 1:
        return np.divide(sides, matrices, out=np.zeros(sides.shape), where=matrices != 0)
    is_regular = np.abs(np.linalg.det(matrices)) > _NEARLY_SINGULAR * np.abs(matrices).sum(axis=-1).prod(axis=-1)
    solutions = np.empty(sides.shape)
    solutions[is_regular] = np.linalg.solve(matrices[is_regular], sides[is_regular])
    solutions[~is_regular] = np.linalg.pinv(matrices[~is_regular]) @ sides[~is_regular]
    return solutions
