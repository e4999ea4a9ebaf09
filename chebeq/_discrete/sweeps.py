"""A rough inverse of a sparse matrix that couples several unknowns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.points import along
from chebeq._discrete.problem import ROUGH_PIVOT, Breakdown, Operator, factorize
from chebeq._model.program import Array

Group = Sequence[int]
_TRIAL_SWEEPS, _LEFT_AFTER_TRIAL = 2, 0.3  # of an error, if one unknown at a time is to do


def groups_of(unknowns: int, differential: Collection[int]) -> list[list[int]]:
    """The algebraic unknowns together, and then each of the others."""
    algebraic = [k for k in range(unknowns) if k not in differential]
    return [algebraic] * bool(algebraic) + [[k] for k in differential]


def rough_inverse(
    groups: Sequence[Group],
    part: Callable[[Group, Group], Any],
    sizes: Sequence[int],
    quick_inverse: Callable[[Group], Operator | None] = lambda _: None,
) -> Operator:
    """One Gauss-Seidel sweep over the groups, which is far cheaper than one LU, unless a trial shows it to fail.

    `part` gives the matrix's rows and columns for some unknowns, and `sizes` how many each unknown has.
    `quick_inverse` inverts a group's own part, if it has a better way than a sparse LU.
    """
    everything, starts = range(len(sizes)), np.cumsum([0, *sizes])

    def inverse_of(group: Group) -> Operator:
        if quick := quick_inverse(group):
            return quick
        matrix = part(group, group)
        matrix.eliminate_zeros()
        return factorize(matrix, ROUGH_PIVOT)

    if len(groups) == 1:
        return inverse_of(everything)
    try:
        inverses = list(map(inverse_of, groups))
    except Breakdown:
        return inverse_of(everything)
    rows = [part(group, everything) for group in groups]
    spans = [[slice(starts[k], starts[k + 1]) for k in group] for group in groups]
    indices = [own[0] if len(own) == 1 else np.r_[*own] for own in spans]

    def relax(values: Array, rhs: Array, is_zero: bool) -> Array:
        for step, (index, block, inverse) in enumerate(zip(indices, rows, inverses, strict=True)):
            values[index] += inverse(rhs[index] if is_zero and step == 0 else rhs[index] - block @ values)
        return values

    error = np.repeat(np.cos(np.arange(len(sizes))), sizes) + np.cos(np.arange(starts[-1]))
    error = relax(error, np.zeros(len(error)), False)
    start = max(1, np.sqrt(np.mean(error**2)))  # the first sweep may hand a rough error on as a larger one
    for _ in range(_TRIAL_SWEEPS):
        error = relax(error, np.zeros(len(error)), False)
    if not np.sqrt(np.mean(error**2)) < _LEFT_AFTER_TRIAL**_TRIAL_SWEEPS * start:
        return inverse_of(everything)
    return lambda rhs: relax(np.zeros(len(rhs)), rhs, True)


def inverse_by_planes(matrix: sparse.csr_array, drifts: Sequence[Array]) -> Operator:
    """One Gauss-Seidel sweep over the planes of the two longest axes, for three or more states.

    An LU of all the states at once fills in heavily. Each plane holds every unknown, so coupling does no harm. Values
    depend on where the drift leads, so the sweep starts where it comes to rest. `drifts` has it along each axis.
    """
    grid = drifts[0].shape
    planes, potential = np.zeros(grid, int), np.zeros(grid)
    for k in np.argsort(grid, kind="stable")[:-2]:
        votes = np.sign(np.moveaxis(drifts[k], k, 0)).reshape(grid[k], -1).mean(axis=1)
        potential += along(k, votes.cumsum() - votes / 2, len(grid))
        planes = planes * grid[k] + along(k, np.arange(grid[k]), len(grid))
    numbers, firsts = np.unique(planes, return_index=True)
    owners, steps = np.resize(planes, matrix.shape[0]), []
    matrix.eliminate_zeros()
    for plane in numbers[np.argsort(-potential.flat[firsts], kind="stable")]:
        rows = matrix[index := np.flatnonzero(owners == plane)]
        steps.append((index, rows, factorize(rows[:, index], ROUGH_PIVOT)))

    def sweep(rhs: Array) -> Array:
        values = np.zeros(len(rhs))
        for index, rows, inverse in steps:
            values[index] = inverse(rhs[index] - rows @ values)
        return values

    return sweep


def swept_inverse(matrix: Any, sizes: Sequence[int], differential: Collection[int], scale: Array) -> Operator:
    """The same for a matrix that is already assembled. `scale` has the sizes of the vector's entries."""
    scaled, owners = (matrix @ sparse.diags_array(scale)).tocsr(), np.repeat(np.arange(len(sizes)), sizes)

    def part(rows: Group, columns: Group) -> Any:
        return scaled[np.isin(owners, rows)][:, np.isin(owners, columns)]

    inverse = rough_inverse(groups_of(len(sizes), differential), part, sizes)
    return lambda rhs: scale * inverse(rhs)
