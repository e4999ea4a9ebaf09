"""Sparse matrices on a tensor grid: assembling one from its bands, and inverting it roughly."""

from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtbsv
from scipy.linalg.lapack import dgbtrf, dgbtrs

from chebeq._discrete.problem import Breakdown, Operator, check_row_sizes
from chebeq._model.program import Array

# (equation, unknown, the neighbour's offset along each axis) → the entry in each node's row
Bands = dict[tuple[int, int, tuple[int, ...]], Array]


def assemble(bands: Bands, grid: tuple[int, ...], blocks: int) -> sparse.csc_array:
    """Entries whose neighbour is off the grid must be zero."""
    size, strides = prod(grid), [prod(grid[k + 1 :]) for k in range(len(grid))]
    rows, columns, values = [], [], []
    for (row, column, offsets), band in bands.items():
        if not np.isfinite(band).all():
            raise Breakdown("the Jacobian is not finite")
        where = np.flatnonzero(band).astype(np.int32)
        rows.append(where + row * size)
        columns.append(where + (column * size + sum(o * stride for o, stride in zip(offsets, strides, strict=True))))
        values.append(band.ravel()[where])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_array(entries, shape=(blocks * size, blocks * size))


def line_inverse(bands: Bands, n: int, blocks: int) -> Operator:
    """The inverse for one state. With the unknowns of each node side by side, the matrix has a narrow band."""
    reach = max(abs(offset) for _, _, (offset,) in bands)
    half, sizes = (reach + 1) * blocks - 1, np.zeros((blocks, n))
    for (row, _, _), entries in bands.items():
        sizes[row] += abs(entries)
    check_row_sizes(sizes)
    band = np.zeros((n + 2 * reach, blocks, 3 * half + 1))  # with room for the neighbours that are off the grid
    for (row, column, (offset,)), entries in bands.items():
        diagonal = 2 * half + row - column - offset * blocks
        np.divide(entries, sizes[row], band[reach + offset : reach + offset + n, column, diagonal])
    solve = band_inverse(band[reach : reach + n].reshape(n * blocks, -1), half)
    return lambda rhs: solve((rhs.reshape(blocks, n) / sizes).T.ravel()).reshape(n, blocks).T.ravel()


def band_inverse(band: Array, half: int) -> Operator:
    """The inverse of the matrix whose entry (i, j) is band[j, 2 half + i − j]. It overwrites the band."""
    factors, pivots = _factorized(band, half)
    # scipy renumbers the pivots in place during a solve, and a sweep's threads may share this inverse.
    return lambda rhs: dgbtrs(factors, half, half, rhs, pivots.copy())[0]


def dominant_band_inverse(band: Array, half: int) -> Operator | None:
    """The same if entry (i, j) is band[i, 2 half + j − i], for a matrix whose diagonal mostly leads its rows.

    Its transpose then needs no pivoting, so that the factors are plain bands, and twice as quick to solve with.
    None if it does need some, since a solve with the transpose's factors is then twice as slow.
    """
    factors, pivots = _factorized(band, half)
    if (pivots != np.arange(len(pivots))).any():
        return None
    upper, lower = np.asfortranarray(factors[half : 2 * half + 1]), np.asfortranarray(factors[2 * half :])
    return lambda rhs: dtbsv(half, lower, dtbsv(half, upper, rhs, trans=1), lower=1, trans=1, diag=1, overwrite_x=1)


def _factorized(band: Array, half: int) -> tuple[Array, Array]:
    factors, pivots, zero_pivot = dgbtrf(band.T, half, half, overwrite_ab=True)
    if zero_pivot:
        raise Breakdown("the Jacobian is singular")
    return factors, pivots
