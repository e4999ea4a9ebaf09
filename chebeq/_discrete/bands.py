"""Assembling a sparse matrix from its bands on a tensor grid."""

from math import prod

import numpy as np
from scipy import sparse

from chebeq._model.program import Array

# (equation, unknown, the neighbour's offset along each axis) → the entry in each node's row
Bands = dict[tuple[int, int, tuple[int, ...]], Array]


def assemble(bands: Bands, grid: tuple[int, ...], blocks: int) -> sparse.csc_array:
    """Entries whose neighbour is off the grid must be zero."""
    size, strides = prod(grid), [prod(grid[k + 1 :]) for k in range(len(grid))]
    rows, columns, values = [], [], []
    for (row, column, offsets), band in bands.items():
        where = np.flatnonzero(band).astype(np.int32)
        rows.append(where + row * size)
        columns.append(where + (column * size + sum(o * stride for o, stride in zip(offsets, strides, strict=True))))
        values.append(band.ravel()[where])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_array(entries, shape=(blocks * size, blocks * size))
