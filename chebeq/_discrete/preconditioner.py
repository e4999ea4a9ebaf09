"""A sparse stand-in for the collocation Jacobian: the same terms under three-point differences on the same nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from chebeq._discrete.bands import band_inverse, dominant_band_inverse
from chebeq._discrete.nodal import Terms
from chebeq._discrete.points import along
from chebeq._discrete.problem import Operator, check_row_sizes
from chebeq._discrete.sweeps import Group, inverse_by_planes, rough_inverse
from chebeq._model.program import Array

# (equation, unknown) → at each node, its own weight and then those of the nodes behind and ahead along each axis.
# A pair with no derivatives has only the first.
Blocks = dict[tuple[int, int], Array]
_LARGEST_BAND = 100_000  # nodes × the band's width, up to which a banded LU with its solves beats a sparse one
_LEAN = 0.4  # the share of the upwinding that would make the equation monotone. More than this slows GMRES


def lean_for(drift: Any, diffusion: Any, inverse_gap: Any, share: float = _LEAN) -> Array:
    """From −1 for a backward difference, through 0 for a central one, to 1 for a forward one."""
    needed = 1 - 2 * diffusion * inverse_gap / (np.abs(drift) + 1e-200)
    return share * np.sign(drift) * np.clip(needed, 0, 1)


class ThreePoint:
    def __init__(self, terms: Terms, nodes: Sequence[Array], signs: Mapping[int, float]) -> None:
        """`signs` orients each differential unknown's equation so that its diffusion is positive."""
        self._grid, self._differential = tuple(map(len, nodes)), list(signs)
        self._unknowns, self._size = 1 + max(row for row, _, _ in terms), prod(self._grid)
        self._blocks: Blocks = {}
        self._drifts = np.zeros((len(nodes), *self._grid))
        for (row, column, orders), coefficient in terms.items():
            if not any(orders):
                self._block(row, column, 1)[0] += coefficient
        for axis, x in enumerate(nodes):
            self._add_axis(terms, axis, x, signs)

    def _block(self, row: int, column: int, bands: int) -> Array:
        old = self._blocks.get((row, column))
        if old is None or len(old) < bands:
            self._blocks[row, column] = np.zeros((bands, *self._grid))
            self._blocks[row, column][:1] += 0 if old is None else old
        return self._blocks[row, column]

    def _add_axis(self, terms: Terms, axis: int, x: Array, signs: Mapping[int, float]) -> None:
        """Cross derivatives are left out. They would double the fill, and the diagonal terms dominate them."""
        dimensions, inverse_gaps = len(self._grid), 1 / (x[1:] - x[:-1])
        back, ahead = (
            along(axis, np.concatenate(own), dimensions) for own in (([0], inverse_gaps), (inverse_gaps, [0]))
        )
        first, second = (tuple(order * (k == axis) for k in range(dimensions)) for order in (1, 2))

        def slope_weights(lean: Array | float) -> tuple[Array, Array]:
            forward = np.where(back == 0, 1, np.where(ahead == 0, 0, (1 + lean) / 2))
            return (forward - 1) * back, forward * ahead

        slopes: dict[int | None, tuple[Array, Array]] = {None: slope_weights(0.0)}
        share = _LEAN if dimensions < 3 else 1.0  # a sweep over planes diverges unless they are monotone
        for k, sign in signs.items():
            drift, diffusion = (sign * terms.get((k, k, orders), 0.0) for orders in (first, second))
            self._drifts[axis] += drift
            slopes[k] = slope_weights(lean_for(drift, diffusion, np.maximum(back, ahead), share))
        curvature = 2 * back * ahead / (back + ahead)
        for (row, column, orders), coefficient in terms.items():
            if orders in (first, second):
                owner = row if row in slopes else column if column in slopes else None
                weights = slopes[owner] if orders == first else (curvature * back, curvature * ahead)
                block = self._block(row, column, 1 + 2 * dimensions)
                for band, weight in enumerate(weights, 1 + 2 * axis):
                    block[band] += (entries := coefficient * weight)
                    block[0] -= entries

    def _matrix(self, rows: Sequence[int], columns: Sequence[int]) -> sparse.csr_array:
        """Row by row, with an entry for every band. Those off the grid are zero, and stand on the diagonal."""
        values, indices, counts = [], [], []
        for row in rows:
            own = [(place, self._blocks[row, k]) for place, k in enumerate(columns) if (row, k) in self._blocks]
            own = own or [(0, np.zeros((1, self._size)))]
            values.append(np.concatenate([block.reshape(-1, self._size) for _, block in own]).T.ravel())
            neighbours = [_neighbours(self._grid)[: len(block)] + place * self._size for place, block in own]
            indices.append(np.concatenate(neighbours).T.ravel())
            counts.append(len(values[-1]) // self._size)
        starts = np.concatenate([[0], np.repeat(counts, self._size).cumsum()]).astype(np.int32)
        entries = np.concatenate(values), np.concatenate(indices), starts
        return sparse.csr_array(entries, shape=(len(rows) * self._size, len(columns) * self._size))

    def inverse(self) -> Operator:
        if len(self._grid) > 2:
            return inverse_by_planes(self._matrix(*[range(self._unknowns)] * 2), list(self._drifts))
        return rough_inverse(self._groups(), self._matrix, [self._size] * self._unknowns, self._quick_inverse)

    def _groups(self) -> list[list[int]]:
        """Algebraic unknowns stand alone as long as each one's equation holds none of those that are left."""
        left, alone = [k for k in range(self._unknowns) if k not in self._differential], list[list[int]]()
        while ready := [k for k in left if [j for j in left if (k, j) in self._blocks] == [k]]:
            left, alone = [k for k in left if k not in ready], alone + [[k] for k in ready]
        return alone + [left] * bool(left) + [[k] for k in self._differential]

    def _quick_inverse(self, group: Group) -> Operator | None:
        block = self._blocks.get((group[0], group[0]))
        if len(group) > 1 or block is None:
            return None
        if len(block) == 1:
            check_row_sizes(diagonal := block.ravel())
            return lambda rhs: rhs / diagonal
        return _banded_inverse(block) if self._size**2 <= _LARGEST_BAND * max(self._grid) else None


def _banded_inverse(block: Array) -> Operator:
    """With the longest axis varying slowest, the band is as wide as the other axes have nodes together."""
    grid, sizes = block.shape[1:], np.abs(block).sum(axis=0)
    check_row_sizes(sizes)
    longest, size = grid.index(max(grid)), sizes.size
    entries = (block / sizes).swapaxes(1, 1 + longest)
    shape, half = entries.shape[1:], size // max(grid)
    strides = [prod(shape[k + 1 :]) for k in range(len(grid))]
    strides[0], strides[longest] = strides[longest], strides[0]
    offsets = [0, *(step * stride for stride in strides for step in (-1, 1))]
    solve = _inverse_of_diagonals(list(zip(offsets, entries.reshape(len(entries), -1), strict=True)), half)

    def inverse(rhs: Array) -> Array:
        turned = (rhs.reshape(grid) / sizes).swapaxes(0, longest)
        return solve(turned.ravel()).reshape(shape).swapaxes(0, longest).ravel()

    return inverse


def _inverse_of_diagonals(diagonals: list[tuple[int, Array]], half: int) -> Operator:
    """Each diagonal has its offset, and its entry in every row."""
    size = len(diagonals[0][1])
    band = np.zeros((size, 3 * half + 1))
    for offset, entries in diagonals:
        band[:, 2 * half + offset] = entries
    if solve := dominant_band_inverse(band, half):
        return solve
    band = np.zeros((size + 2 * half, 3 * half + 1))  # with room for the neighbours that are off the grid
    for offset, entries in diagonals:
        band[half + offset : half + offset + size, 2 * half - offset] = entries
    return band_inverse(band[half:-half], half)


@lru_cache(maxsize=4)
def _neighbours(grid: tuple[int, ...]) -> Array:
    """For each band and node, the neighbour's flat index."""
    own = np.arange(prod(grid), dtype=np.int32).reshape(grid)
    bands = [own]
    for axis, n in enumerate(grid):
        bands += [own.take(np.arange(n) + step, axis, mode="clip") for step in (-1, 1)]
    return np.reshape(bands, (len(bands), -1))
