"""A rough inverse of a sparse matrix that couples several unknowns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import accumulate, islice, pairwise, starmap
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.points import along
from chebeq._discrete.problem import Breakdown, Operator, Tentative, factorize_roughly, followed_by
from chebeq._model.program import Array

Group = Sequence[int]
_LEFT_AFTER_TWO = 0.09  # the most that two sweeps may leave of a trial error, if one unknown at a time is to do
_LEFT_LATER = 0.8  # and each further sweep, while that error is larger than it was at first
_ALIKE = 0.9  # the share of a plane's values that stands for the next one's. With all, a plane alone may be singular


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
    """One Gauss-Seidel sweep over the groups, which is far cheaper than one LU, unless it is seen to fail.

    `part` gives the matrix's rows and columns for some unknowns, in their order, and `sizes` how many each one has.
    `quick_inverse` inverts a group's own part, if it has a better way than a sparse LU.
    """
    everything, starts = range(len(sizes)), np.cumsum([0, *sizes])

    def inverse_of(group: Group) -> Operator:
        return quick_inverse(group) or factorize_roughly(part(group, group))

    if len(groups) == 1:
        return inverse_of(everything)
    try:
        inverses = list(map(inverse_of, groups))
    except Breakdown:
        return inverse_of(everything)
    # A sweep keeps its values in the groups' order, so that those before and after a group lie together.
    order = [k for group in groups for k in group]
    entries = _entries(order, starts)
    cuts = list(pairwise(accumulate(map(len, groups), initial=0)))
    spans = list(starmap(slice, pairwise(accumulate((sum(sizes[k] for k in group) for group in groups), initial=0))))
    before = [part(order[first:stop], order[:first]) if first else None for first, stop in cuts]
    after = [part(order[first:stop], order[stop:]) for first, stop in cuts[:-1]]

    def solve_forward(values: Array) -> Array:
        """In place, with the right side given."""
        for span, block, inverse in zip(spans, before, inverses, strict=True):
            values[span] = inverse(values[span] if block is None else values[span] - block @ values[: span.start])
        return values

    def left_of(error: Array) -> Array:
        rhs = np.zeros(len(error))
        for span, block in zip(spans, after, strict=False):
            rhs[span] = -(block @ error[span.stop :])
        return solve_forward(rhs)

    def sweep(rhs: Array) -> Array:
        values = np.empty(len(rhs))
        values[entries] = solve_forward(rhs[entries])
        return values

    error = (np.repeat(np.cos(np.arange(len(sizes))), sizes) + np.cos(np.arange(starts[-1])))[entries]
    return Tentative(sweep, partial(inverse_of, everything)) if _dies_out(left_of, error) else inverse_of(everything)


def _dies_out(left_of: Operator, error: Array) -> bool:
    """The first sweep may hand a rough error on as a far larger one, whose first fall then proves nothing."""
    sizes = _sizes_left(left_of, error)
    first, _, size = islice(sizes, 3)
    is_falling = size < _LEFT_AFTER_TWO * max(1, first)
    while is_falling and size > 1:  # which it began at
        before, size = size, next(sizes)
        is_falling = size < _LEFT_LATER * before
    return bool(is_falling)


def _sizes_left(left_of: Operator, error: Array) -> Iterator[float]:
    """After each sweep."""
    while True:
        error = left_of(error)
        yield np.sqrt(np.mean(error**2))


def _entries(unknowns: Group, starts: Array) -> Array:
    """Where these unknowns are in the vector."""
    return np.concatenate([np.arange(starts[k], starts[k + 1]) for k in unknowns])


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
    # The sweep keeps its values plane by plane. With each node's unknowns side by side, the factors fill in less.
    nodes = np.lexsort((planes.ravel(), -potential.ravel()))
    order = (nodes[:, None] + np.arange(0, matrix.shape[0], planes.size)).ravel()
    matrix.eliminate_zeros()
    matrix, size = matrix[order][:, order], len(order) // (planes.max() + 1)
    spans = [slice(start, start + size) for start in range(0, len(order), size)]
    steps = [(span, matrix[span, : span.start], factorize_roughly(_own_part(matrix, span, size))) for span in spans]

    def sweep(rhs: Array) -> Array:
        values, result = rhs[order], np.empty(len(rhs))
        for span, before, inverse in steps:
            values[span] = inverse(values[span] - before @ values[: span.start])
        result[order] = values
        return result

    return sweep


def _own_part(matrix: sparse.csr_array, plane: slice, size: int) -> sparse.csr_array:
    """A plane's block. The planes still to come are taken to be much like it, since zero is a poor guess for them."""
    rows = matrix[plane, plane.start :]
    entries = np.where(rows.indices < size, 1, _ALIKE) * rows.data
    block = sparse.csr_array((entries, rows.indices % size, rows.indptr), shape=(size, size))
    block.sum_duplicates()
    return block


def swept_inverse(matrix: Any, sizes: Sequence[int], differential: Collection[int], scale: Array) -> Operator:
    """The same for a matrix that is already assembled. `scale` has the sizes of the vector's entries."""
    scaled, starts = (matrix @ sparse.diags_array(scale)).tocsr(), np.cumsum([0, *sizes])

    def part(rows: Group, columns: Group) -> Any:
        return scaled[_entries(rows, starts)][:, _entries(columns, starts)]

    return followed_by(rough_inverse(groups_of(len(sizes), differential), part, sizes), partial(np.multiply, scale))
