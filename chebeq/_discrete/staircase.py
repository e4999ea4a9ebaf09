"""The Jacobian on a mesh: a dense block for each segment, and a few entries that tie it to its neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chebeq._discrete.bands import band_inverse
from chebeq._discrete.problem import Operator, check_row_sizes, factorize
from chebeq._model.program import Array

_WIDEST_BAND = 160  # columns on a segment. Wider blocks are splines', which are mostly zero, or too large to pad


class _Numbering(NamedTuple):
    """On the band, each segment has its own copy of every place, and rows that keep the copies equal."""

    columns: Array  # by segment and column, the entry of the vector
    rows: Array  # for each row of the problem, its row on the band
    entries: Array  # for each entry of the vector, a column of the band that holds it
    copies: Array  # the rows that tie a copy to its neighbour's, which are that copy's columns too
    originals: Array  # the neighbours' columns


@dataclass(frozen=True, eq=False)
class Staircase:
    """A segment's columns are its coefficients, by unknown, and then the places that move.

    Only the rows of a segment's first and last nodes, and those of the places, may reach into the next segment.
    """

    blocks: Array  # by segment, node, equation and column
    rows: Array  # for each further stretch of entries, the row that it is added to
    segments: Array  # and the segment that it lies on
    entries: Array  # by stretch and column
    homes: tuple[int, ...]  # for each place, the segment that ends there, or the first if none does

    @property
    def _numbering(self) -> _Numbering:
        return _numbering(*self.blocks.shape[:3], self.homes)

    def matrix(self) -> sparse.csr_array:
        (count, n, equations, width), columns = self.blocks.shape, self._numbering.columns
        values = np.concatenate([self.blocks.swapaxes(1, 2).reshape(-1, width), self.entries])
        rows = np.concatenate([np.arange(count * equations * n), self.rows])
        segments = np.concatenate([np.repeat(np.arange(count), equations * n), self.segments])
        i, j = values.nonzero()
        size = len(self._numbering.rows)
        return sparse.csr_array((values[i, j], (rows[i], columns[segments[i], j])), shape=(size, size))

    def inverse(self, scale: Array) -> Operator:
        """The columns are scaled, so that pivoting cannot mix a large segment's rounding into a small one."""
        (count, n, equations, width), numbering = self.blocks.shape, self._numbering
        if width > _WIDEST_BAND:
            scaled = factorize(self.matrix() @ sparse.diags_array(scale))
            return lambda rows: scale * scaled(rows)
        by_column, rows = scale[numbering.columns], numbering.rows[self.rows]
        blocks = self.blocks.reshape(count, -1, width) * by_column[:, None]
        entries = self.entries * by_column[self.segments]
        sizes = np.bincount(rows, abs(entries).sum(axis=1), count * width).astype(float)
        own_sizes = sizes.reshape(count, width)[:, : n * equations]
        own_sizes += abs(blocks) @ np.ones(width)
        sizes[numbering.copies] = 1
        check_row_sizes(sizes)

        # LAPACK keeps entry (i, j) at band[j, 2 half + i − j], which is number j × step + i of the flat array below.
        half = width - 1 + (equations + len(self.homes)) * (count > 1)
        band, step = np.zeros((count * width, 3 * half + 1)), 3 * half
        flat = band.reshape(-1)[2 * half :]
        strides = tuple(flat.itemsize * own for own in (width * (step + 1), 1, step))
        np.divide(blocks, own_sizes[:, :, None], np.ndarray(blocks.shape, float, flat, strides=strides))
        spots = (self.segments * (width * step) + rows)[:, None] + np.arange(0, width * step, step)
        np.add.at(flat, spots.ravel(), (entries / sizes[rows, None]).ravel())
        flat[numbering.copies * (step + 1)], flat[numbering.originals * step + numbering.copies] = 1, -1
        solve = band_inverse(band, half)

        def inverse(rhs: Array) -> Array:
            ordered = np.zeros(len(sizes))
            ordered[numbering.rows] = rhs
            return scale * solve(ordered / sizes)[numbering.entries]

        return inverse


@lru_cache(maxsize=64)
def _numbering(count: int, n: int, equations: int, homes: tuple[int, ...]) -> _Numbering:
    own, places = n * equations, np.arange(len(homes))
    on_band = np.arange(count * (own + len(homes))).reshape(count, -1)
    columns = np.hstack([np.arange(count * own).reshape(count, own), np.tile(count * own + places, (count, 1))])
    at_home = on_band[list(homes), own + places]
    by_node = on_band[:, :own].reshape(count, n, equations).swapaxes(1, 2)
    toward_home = np.sign(np.array(homes, int) - np.arange(count)[:, None])
    copies = on_band[:, own:][toward_home != 0]
    return _Numbering(
        columns=columns,
        rows=np.concatenate([by_node.ravel(), at_home]),
        entries=np.concatenate([on_band[:, :own].ravel(), at_home]),
        copies=copies,
        originals=copies + toward_home[toward_home != 0] * on_band.shape[1],
    )
